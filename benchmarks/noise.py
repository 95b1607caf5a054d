"""The noise that is found with nothing told, in simulated frames and in real ones.

    python benchmarks/noise.py DATA_DIR [PART ...] [--reports FOLDER]

The parts are simulated, outliers, real and levin, and all take about ten minutes. DATA_DIR holds
set12/*.png, formats/Levin09_kernels_v73.mat, levin2009/*.mat, hubble/ and neutron_stepwedge/.
"""

import argparse
import itertools
import logging
import time
from pathlib import Path

import h5py
import numpy as np
from evaluation.detectors import CORRELATIONS, STARS, correlated_noise, expose, star_field, tracks
from evaluation.quality import psnr
from scipy import ndimage, signal
from scipy.io import loadmat
from speed.measure import table

import hpcdeblur
from hpcdeblur.campaign.pools import local_pool
from hpcdeblur.io import load_observation, open_image
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel, normalise_psf
from hpcdeblur.model.shapes import disc, gaussian, moffat
from hpcdeblur.noise import choose_noise
from hpcdeblur.options import ModelOptions

#: The peak in counts, the gain, the read noise and the offset.
CAMERAS = (300, 1, 2, 0), (3000, 4, 10, 100), (30_000, 2, 5, 2000), (1000, 0.5, 8, -50)
#: Between the shots the water's level changed above these rows, and a clamp moved below them.
UNCHANGED = np.s_[208:656]


def photographs(data):
    return [open_image(path)[:, :][:300, :300] / 255 for path in sorted(data.glob("set12/*.png"))]


def shakes(data):
    with h5py.File(data / "formats" / "Levin09_kernels_v73.mat") as file:
        return [normalise_psf(file[each][()].T) for each in file["kernels"][()].ravel()]


def blurs(data):
    psfs = {
        "Gaussian, σ = 0.6": gaussian(0.6),
        "Gaussian, σ = 1.2": gaussian(1.2),
        "Gaussian, σ = 2.5": gaussian(2.5),
        "Moffat, FWHM 3": moffat(3),
        "Disc, radius 4": disc(4),
        "Camera shake": shakes(data)[0],
    }
    return {name: normalise_psf(psf) for name, psf in psfs.items()}


def fit(image, psf):
    """The noise model, and each pixel's SD."""
    options = ModelOptions()
    found = choose_noise(options).fit(
        load_observation(image), Blur(Kernel(psf), image.shape), options
    )
    return found.noise, found.maps.get("sd", found.noise.sd)


def simulated(data, sample):
    rng, scenes = np.random.default_rng(0), photographs(data)

    def rows():
        for name, psf in blurs(data).items():
            shares, errors, constant = [], [], 0
            for index, scene in enumerate(scenes):
                light, (peak, *camera) = signal.fftconvolve(scene, psf, "valid"), CAMERAS[index % 4]
                image, sd = expose(rng, peak * light, *camera)
                shares.append(np.mean(np.abs(fit(image, psf)[1] / sd - 1) < 0.1))
                noise = correlated_noise(rng, light.shape, list(CORRELATIONS)[index % 3])
                found, _ = fit(light + (0.01, 0.03)[index % 2] * noise, psf)
                errors.append(np.abs(np.subtract(getattr(found, "correlation", 0) or 0, 0.3)).max())
                white = rng.normal(0, (0.003, 0.01, 0.03)[index % 3], light.shape)
                constant += fit(light + white, psf)[0].name == "constant"
            right = np.greater_equal(shares, 0.9).sum(), np.less(errors, 0.05).sum()
            yield name, right[0], f"{min(shares):.0%}", right[1], f"{max(errors):.2f}", constant

    header = "PSF|Map right|Worst share|Correlation right|Worst error|White is constant"
    table(f"Simulated frames, of {len(scenes)}", header, rows())

    def quick():
        for path, psf in zip(sorted(data.glob("set12/*.png")), itertools.cycle(shakes(data))):
            light = signal.fftconvolve(open_image(path)[:, :] / 255, psf, "valid")
            yield fit(light + rng.normal(0, 0.01, light.shape), psf)[0].name == "constant"

    def costs():
        psf = normalise_psf(gaussian(1.5))
        for side in 256, 1024, 4096:
            scene = np.pad(scenes[0], (0, side), "symmetric")[:side, :side]
            light, seconds = ndimage.gaussian_filter(scene, 1.5), []
            for image in light + rng.normal(0, 0.01, light.shape), expose(rng, 3000 * light)[0]:
                start = time.process_time()
                fit(image, psf)
                seconds.append(f"{time.process_time() - start:.1f}")
            yield side, *seconds

    table("Set12 under camera shake", "Called constant", [[sum(quick())]])
    table("CPU seconds of the fit", "Side|White noise|Camera noise", costs())


def outliers(data, sample):
    rng, scene = np.random.default_rng(1), photographs(data)[0]

    def moved():
        for name, psf in list(blurs(data).items())[1:]:
            image, sd = expose(rng, 3000 * signal.fftconvolve(scene, psf, "valid"))
            hits, shares = tracks(rng, image.shape, 30), []
            for prior in "smooth", "local":
                clean = sample(image, psf, prior=prior, samples=8)
                run = sample(image + sd * hits, psf, prior=prior, samples=1)
                shares.append(np.mean((np.abs(run.mean - clean.mean) < 3 * clean.sd)[hits > 0]))
            found = np.isinf(run.field("noise_map")[:])[hits > 0].mean()
            yield name, *(f"{share:.1%}" for share in (found, *shares))

    def stars():
        for (name, profile), count in itertools.product(STARS.items(), (100, 1000)):
            light, psf = star_field(rng, 400, count, profile)
            image, sd = expose(rng, light)
            _, found = fit(image, psf)
            yield name, count, np.isinf(found).sum(), f"{np.mean(np.abs(found / sd - 1) < 0.1):.0%}"

    table("Tracks' pixels", "PSF|Left out|Moved under 3 SDs, smooth|The same, local", moved())
    table("Stars with a FWHM of 2.5", "Profile|Stars|Outliers|Map within 10%", stars())


def real(data, sample, reports=None):
    hubble, runs = data / "hubble", {}

    def wedge(seconds):
        raw, flat, dark = (
            data / "neutron_stepwedge" / f"exp{seconds}s_{name}.tif" for name in ("h2o", "ob", "dc")
        )
        return raw, "gaussian:1.5", {"flat": flat, "dark": dark, "samples": 8}

    galaxy = "abell_2744_dwarf_galaxy_f105w.fits.gz", "f105w_psf.fits.gz"
    cases = {
        "Saturn": (hubble / "saturn.fits", hubble / "saturn_psf.fits", {"samples": 8}),
        "Galaxy": (*(hubble / name for name in galaxy), {"psf_centre": "peak", "samples": 8}),
        "Wedge, 10 s": wedge(10),
        "Wedge, 60 s": wedge(60),
    }

    def spreads():
        for name, (image, psf, options) in cases.items():
            run = runs[name] = sample(image, psf, **options)
            if reports:
                run.report(reports / f"{name}.html", overwrite=True)
            image, residual, sd = (
                run.field(each)[:] for each in ("input", "residual", "noise_map")
            )
            known = np.isfinite(residual) & np.isfinite(sd)
            ranked = (residual / sd)[known][np.argsort((image - residual)[known])]
            dark, *_, bright = (each.std() for each in np.array_split(ranked, 5))
            numbers = f"{dark:.2f}", f"{bright:.2f}", f"{max(dark, bright) / min(dark, bright):.2f}"
            yield name, *numbers, np.isinf(sd).sum(), run.settings["noise_record"]["reason"]

    table("Standardised residual", "Image|Darkest fifth|Brightest|Ratio|Outliers|Why", spreads())
    table(
        "The wedge's difference over its predicted SD",
        "Means of|Dark|Bright",
        repeats(runs["Wedge, 10 s"], runs["Wedge, 60 s"]),
    )


def repeats(*runs):
    means = np.array([run.mean[UNCHANGED] for run in runs])
    errors = [run.samples[:][:, UNCHANGED] - run.mean[UNCHANGED] for run in runs]
    scale = means[0].sum() / means[1].sum()
    for side in 1, 8, 32:
        first, second = binned(means, side)
        variances = [np.mean(binned(each, side) ** 2, axis=0) for each in errors]
        if side == 1:
            variances = [run.sd[UNCHANGED] ** 2 for run in runs]
        squares, predicted = (first - scale * second) ** 2, variances[0] + scale**2 * variances[1]
        parts = second < 0.5, second > 0.9
        yield (
            f"{side}×{side}",
            *(f"{np.sqrt(squares[p].sum() / predicted[p].sum()):.2f}" for p in parts),
        )


def binned(images, side):
    count, rows, columns = images.shape
    whole = images[:, : rows // side * side, : columns // side * side]
    return whole.reshape(count, rows // side, side, -1, side).mean(axis=(2, 4))


def levin_score(image, truth):
    """Levin's own: without a margin of 15, and at the best shift in quarter pixels within ±5."""
    inside, quarters = np.s_[15:-15, 15:-15], np.arange(4) / 4
    parts = (ndimage.shift(image, by, order=1) for by in itertools.product(quarters, repeat=2))
    whole = list(itertools.product(range(-5, 5), repeat=2))
    return max(
        psnr(np.roll(p, by, (0, 1))[inside], truth[inside], 1) for p in parts for by in whole
    )


def levin(data, sample):
    def rows():
        scores = []
        for path in sorted(data.glob("levin2009/*.mat")):
            shot, scores = loadmat(path), [*scores, []]
            for prior, noise in itertools.product(("smooth", "local"), ("constant", None)):
                # These files hold a correlation kernel.
                psf = shot["f"][::-1, ::-1]
                run = sample(shot["y"], psf, prior=prior, noise_model=noise, samples=1)
                scores[-1].append(levin_score(run.mean, shot["x"]))
            yield path.stem, f"{run.status['noise_sd']:.4f}", *(f"{s:.2f}" for s in scores[-1])
        yield "Average", "", *(f"{score:.2f}" for score in np.mean(scores, axis=0))

    header = "File|Noise SD|Smooth, constant|Smooth, chosen|Local, constant|Local, chosen"
    table("Levin's photographs, dB", header, rows())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simulated, outliers, real, levin)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, metavar="DATA_DIR")
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(parts))
    parser.add_argument("--reports", type=Path, help="a folder for the real images' reports")
    arguments = parser.parse_args()
    logging.getLogger("hpcdeblur").setLevel(logging.ERROR)
    with local_pool(1) as pool:

        def sample(image, psf, **options):
            return hpcdeblur.sample(image, psf, client=pool.client, **options)

        for name in arguments.parts:
            parts[name](arguments.data, sample, *[arguments.reports] * (name == "real"))
