"""What the whole default command costs, from the noise's fit to the last draw."""

import shutil

import numpy as np
from evaluation.detectors import expose
from scipy.io import loadmat

import hpcdeblur
from hpcdeblur.model.scenes import radiograph, reference_psf
from hpcdeblur.priors.local import Local
from speed.measure import GIVEN, table, timed, timed_run

NOTHING_GIVEN = dict.fromkeys(GIVEN)


def large(folder, size):
    """The largest frame takes few draws, and the rest are added at its time for one."""

    def rows():
        for side, samples in (size // 2, None), (size, None), (2 * size, 3):
            run = timed_run(_frame(folder, side), samples=samples, **NOTHING_GIVEN)
            result = hpcdeblur.open_run(run.store)
            rest = run.wall - result.status["samples_done"] * run.sweep
            whole = rest + Local.default_samples * run.sweep
            seconds = f"{rest:.0f}", f"{run.sweep:.2f}", f"{whole:.0f}"
            costs = f"{run.in_pairs(whole):.0f}", f"{result.traces['iterations'].mean():.0f}"
            memory = (f"{n / 1e9:.2f}" for n in (run.driver_bytes, run.total_bytes))
            yield f"{side}²", *seconds, *costs, *memory, f"{run.unit * 1e3:.2f}"

    header = "Image|Fit and mean, s|A draw, s|All, s|P|Iterations|Driver, GB|All, GB|P, ms"
    table("Photon noise and 0.5% bad pixels", header, rows())


def _frame(folder, side):
    rng, paths = np.random.default_rng(0), (folder / "image.npy", folder / "psf.npy")
    image = expose(rng, 200 + 5000 * radiograph(side, reference_psf(), 0.0)[0])[0]
    image[rng.random(image.shape) < 0.005] = np.nan
    np.save(paths[0], image.astype(np.float32))
    np.save(paths[1], reference_psf())
    return paths


def small(folder, _size, data=None):
    def cases():
        if data is None:
            return
        for path in sorted(data.glob("levin2009/*.mat")):
            # These files hold a correlation kernel.
            np.save(folder / "psf.npy", loadmat(path)["f"][::-1, ::-1])
            yield path.stem, (f"{path}:y", folder / "psf.npy"), {}
        yield "Saturn", (data / "hubble/saturn.fits", data / "hubble/saturn_psf.fits"), {}
        galaxy = "abell_2744_dwarf_galaxy_f105w.fits.gz", "f105w_psf.fits.gz"
        yield "Galaxy", [data / "hubble" / name for name in galaxy], {"psf_centre": "peak"}

    def rows():
        # The first call also compiles the kernels, unless they are cached.
        for name in "The demo, first", "The demo":
            shutil.rmtree(folder / "demo", ignore_errors=True)
            pair, wall, *_ = timed(["demo", "-o", folder / "demo"])
            yield name, f"{wall:.1f}", f"{wall / pair:.0f}", "", ""
        for name, files, options in cases():
            run = timed_run(files, store=folder / "run.zarr", **options, **NOTHING_GIVEN)
            result = hpcdeblur.open_run(run.store)
            facts = (
                f"{result.traces['iterations'].mean():.0f}",
                len(result.status["diagnostics"]["warnings"]),
            )
            yield name, f"{run.wall:.1f}", f"{run.wall / run.unit:.0f}", *facts

    table("Small jobs", "Image|Seconds|P of wall time|Iterations|Warnings", rows())
