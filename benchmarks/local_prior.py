"""The local prior's figures in docs/methods/local-prior.md. Nothing is given but the PSF.

    python benchmarks/local_prior.py DATA_DIR PART... [--draws 20] [--pictures FOLDER]

The parts are quick, set12, levin, flat, stars and real. DATA_DIR holds set12/*.png,
formats/Levin09_kernels_v73.mat and levin2009/*.mat (Levin, Weiss, Durand and Freeman, 2009), and
for the real images hubble/ and neutron_stepwedge/.
"""

import argparse
import logging
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from evaluation.phantoms import shapes
from evaluation.quality import psnr
from matplotlib.image import imsave
from PIL import Image
from scipy import ndimage, signal, stats
from scipy.io import loadmat
from speed.measure import table

import hpcdeblur
from hpcdeblur.campaign.pools import local_pool
from hpcdeblur.model.scenes import calibration_target, reference_psf
from hpcdeblur.model.shapes import gaussian, moffat

PSNR = partial(psnr, peak=1)
COVERAGE = "50%|90%|99%|90%, edges|90%, 8×8 means"
# How far each of Levin's kernels moves the truth.
SHIFTS = {"1": (0, 1), "2": (0, -1), "3": (1, 1), "4": (-2, 3)}


def observe(scene, psf, noise_sd, seed):
    image = signal.fftconvolve(scene, psf / psf.sum(), "valid")
    inside = tuple(
        slice((k - 1) // 2, n - k // 2) for k, n in zip(psf.shape, scene.shape, strict=True)
    )
    return image + np.random.default_rng(seed).normal(0, noise_sd, image.shape), scene[inside]


def block_means(values):
    rows, columns = (n // 8 for n in values.shape[-2:])
    blocks = values[..., : 8 * rows, : 8 * columns].reshape(-1, rows, 8, columns, 8)
    return blocks.mean(axis=(2, 4))


def covered(errors, deviations, level=0.9):
    """By the spread of the draws about the known mean, with Student's allowance for few draws."""
    spread = np.sqrt(np.mean(np.square(deviations), axis=0))
    return np.abs(errors) < stats.t.ppf(0.5 + level / 2, len(deviations)) * spread


def coverage(run, truth, inside=np.s_[:, :]):
    """The columns of `COVERAGE`. At an edge the truth spans over 0.15 in 3×3 pixels."""
    mean, truth = run.mean[inside], truth[inside]
    sizes = np.abs(mean - truth) / run.sd[inside]
    held = [sizes < stats.norm.ppf(0.5 + level / 2) for level in (0.5, 0.9, 0.99)]
    held.append(held[1][ndimage.morphological_gradient(truth, 3) > 0.15])
    held.append(covered(*map(block_means, (mean - truth, run.samples[:][:, *inside] - mean))))
    return [share.mean() for share in held]


def both_priors(sample, save, name, image, psf):
    """The smooth prior's mean, and the default run."""
    smooth = sample(image, psf, prior="smooth", noise_model="constant", samples=1).mean
    run = sample(image, psf)
    save(name, [image, smooth, run.mean, run.sd / run.sd.max()])
    return smooth, run


def tabulate(title, results):
    def cells(values):
        return *(f"{v:.2f}" for v in values[:2]), *(f"{v:.1%}" for v in values[2:])

    def rows():
        found = []
        for name, values in results:
            found.append(values)
            yield name, *cells(values)
        yield "Average", *cells(np.mean(found, axis=0))

    table(title, f"Image|`smooth`, dB|`local`, dB|{COVERAGE}", rows())


def compare(title, cases, sample, save):
    def measure(name, image, psf, truth):
        smooth, run = both_priors(sample, save, name, image, psf)
        return name, (PSNR(smooth, truth), PSNR(run.mean, truth), *coverage(run, truth))

    tabulate(title, (measure(*case) for case in cases))


def set12_files(data):
    with h5py.File(data / "formats" / "Levin09_kernels_v73.mat") as file:
        kernels = [file[reference][()].T for reference in file["kernels"][()].ravel()]
    return [np.asarray(Image.open(p)) / 255 for p in sorted(data.glob("set12/*.png"))], kernels


def quick(data, sample, save):
    def cases():
        scenes, kernels = set12_files(data)
        for i, scene in enumerate(scenes):
            image, truth = observe(scene, kernels[i % 8], 0.01, i)
            yield f"Set12 {i + 1}", image, kernels[i % 8], truth

    compare("The quick set", cases(), sample, save)


def set12(data, sample, save):
    """By ``restore``, whose image is the run's mean."""

    def rows():
        scenes, kernels = set12_files(data)
        for noise_sd in 0.01, 0.03:
            found = np.empty((len(kernels), len(scenes)))
            for k, i in np.ndindex(found.shape):
                image, truth = observe(scenes[i], kernels[k], noise_sd, (k, i))
                found[k, i] = psnr(hpcdeblur.restore(image, kernels[k]).image, truth, 1)
            yield noise_sd, *(f"{v:.2f}" for v in (*found.mean(axis=1), found.mean()))

    table("Set12, dB", "Noise SD|Kernel 1|2|3|4|5|6|7|8|Average", rows())


def levin(data, sample, save):
    """Levin's score drops 15 pixels on each side, and takes the best shift in quarter steps."""
    inside, shifts = np.s_[15:-15, 15:-15], np.array(list(np.ndindex(17, 17))) / 4 - 2

    def his_score(mean, truth):
        return max(PSNR(ndimage.shift(mean, s, order=1)[inside], truth[inside]) for s in shifts)

    def measure(path):
        shot = loadmat(path)
        truth = np.roll(shot["x"], SHIFTS[path.stem[-1]], (0, 1))
        # These files hold a correlation kernel.
        smooth, run = both_priors(sample, save, path.stem, shot["y"], shot["f"][::-1, ::-1])
        return his_score(smooth, truth), his_score(run.mean, truth), *coverage(run, truth, inside)

    found = ((path.stem, measure(path)) for path in sorted(data.glob("levin2009/*.mat")))
    tabulate("Camera shake", found)


def flat(data, sample, save):
    def cases():
        for blur, psf in ("Gaussian", gaussian(2.0)), ("Moffat", reference_psf()):
            size = 255 + len(psf)
            scenes = {f"Shapes {seed}": shapes(size, seed) for seed in (1, 2, 3)}
            for name, scene in ({"Target": calibration_target(size)} | scenes).items():
                image, truth = observe(scene, psf, 0.01, 0)
                yield f"{name}, {blur}", image, psf, truth

    compare("Flat parts", cases(), sample, save)


def star_field(seed, jitter):
    """Counts of 60 stars on a sky of 100, each up to ``jitter`` from its pixel's centre."""
    rng, psf = np.random.default_rng(seed), moffat(2.8)
    reach, expected = len(psf) // 2, np.full(np.add((256, 256), len(psf) - 1), 100.0)
    pixels, fluxes = rng.integers(8, 248, (60, 2)), 10 ** rng.uniform(3, 6, 60)
    for (i, j), flux in zip(pixels, fluxes, strict=True):
        offsets = np.indices(psf.shape) - reach - rng.uniform(-jitter, jitter, (2, 1, 1))
        star = (1 + np.square(offsets / 1.4).sum(axis=0) * (2**0.4 - 1)) ** -2.5
        expected[i : i + len(psf), j : j + len(psf)] += flux * star / star.sum()
    return rng.poisson(expected[reach:-reach, reach:-reach]).astype(float), psf, pixels, fluxes


def stars(data, sample, save):
    def measure(seed, jitter):
        image, psf, pixels, fluxes = star_field(seed, jitter)
        run, found = sample(image, psf), []
        deviations, empty = run.samples[:] - run.mean, np.ones(image.shape, bool)
        empty[*pixels.T] = False
        for (i, j), flux in zip(pixels, fluxes, strict=True):
            if np.sum(np.abs(pixels - (i, j)).max(axis=1) < 8) == 1:
                near = np.s_[i - 6 : i + 7, j - 6 : j + 7]
                light, draws = run.mean[near] - 100, deviations[:, *near][:, 3:-3, 3:-3]
                held = covered(light[3:-3, 3:-3].sum() - flux, draws.sum(axis=(1, 2)))
                error = abs(light[3:-3, 3:-3].sum() / flux - 1)
                found.append((light[5:-5, 5:-5].sum() / flux, -light.min() / flux, held, error))
        sky = ndimage.distance_transform_edt(empty) > 15
        core, ring, held, error = np.transpose(found)
        save(f"Stars {seed}", [np.arcsinh((v - 100) / 10) / 9 + 0.3 for v in (image, run.mean)])
        grain = f"{run.mean[sky].std() / image[sky].std():.2f}"
        shares = f"{np.median(core):.0%}", f"{ring.max():.2%}", f"{held.mean():.0%}"
        return len(found), grain, *shares, f"{np.median(error):.1%}"

    fields = [("On pixel centres", n, 0) for n in (21, 22)] + [
        ("Anywhere", n, 0.5) for n in (23, 24)
    ]
    header = "Stars|Isolated|Sky's grain|Flux in 3×3|Deepest ring|90%, 7×7 fluxes|Flux error"
    table("Star fields", header, ((name, *measure(*rest)) for name, *rest in fields))


def real(data, sample, save):
    """Grain is the robust SD of what a 3×3 mean leaves, in a box without detail."""
    hubble, wedge = data / "hubble", str(data / "neutron_stepwedge" / "exp10s_{}.tif")
    galaxy = str(hubble / "abell_2744_dwarf_galaxy_f105w{}.fits.gz")
    cases = {
        "Galaxy, sky": (galaxy.format(""), hubble / "f105w_psf.fits.gz", np.s_[10:60, 60:110], {}),
        "Saturn, disc": (
            hubble / "saturn.fits",
            hubble / "saturn_psf.fits",
            np.s_[230:280, 230:280],
            {},
        ),
        "Wedge, open beam": (
            wedge.format("h2o"),
            "gaussian:1.5",
            np.s_[40:140, 600:900],
            {"flat": wedge.format("ob"), "dark": wedge.format("dc")},
        ),
    }

    def grain(values):
        detail = values - ndimage.uniform_filter(np.nan_to_num(values, nan=np.nanmedian(values)), 3)
        return stats.median_abs_deviation(detail, None, scale="normal", nan_policy="omit")

    def rows():
        for name, (image, psf, box, options) in cases.items():
            run = sample(image, psf, samples=2, **options)
            images = run.field("input")[:], run.mean
            low, high = np.nanpercentile(images[0], [1, 99.9])
            save(name, [np.sqrt(np.maximum(v - low, 0) / (high - low)) / 1.2 for v in images])
            yield name, *(f"{grain(v[box]):.2g}" for v in images)

    table("Real images", "Image|Grain of the data|Of the mean", rows())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quick, set12, levin, flat, stars, real)}
    parser = argparse.ArgumentParser()
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--pictures", type=Path)
    given = parser.parse_args()
    logging.disable(logging.WARNING)

    def save(name, images):
        if given.pictures:
            imsave(given.pictures / f"{name}.png", np.hstack(images), cmap="gray", vmin=0, vmax=1)

    with local_pool(1) as pool:
        sample = partial(hpcdeblur.sample, samples=given.draws, client=pool.client)
        for name in given.parts:
            parts[name](given.data, sample, save)
