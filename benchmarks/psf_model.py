"""The figures of docs/methods/psf-model.md: a PSF that varies, and one that is uncertain.

    python benchmarks/psf_model.py DATA_DIR PART... [--pictures FOLDER] [--size 4096]

The parts are gain, methods, cost and error. DATA_DIR holds set12/*.png.
"""

import argparse
import logging
import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from evaluation.quality import psnr
from matplotlib.image import imsave
from PIL import Image
from scipy import signal
from speed.measure import GIVEN, table, timed_run

import hpcdeblur
from hpcdeblur.campaign.pools import local_pool
from hpcdeblur.model.scenes import calibration_target

NOISE_SD, REACH = 0.01, 10
NARROW, WIDE = 1.0, 2.5
PSNR = partial(psnr, peak=1)


def gaussian(sd):
    line = np.exp(-0.5 * (np.arange(-REACH, REACH + 1) / sd) ** 2)
    return np.outer(line, line) / line.sum() ** 2


def width(down, across):
    """The PSF's SD, at shares of the way down and across the frame."""
    return NARROW + (WIDE - NARROW) * (0.2 * down + 0.8 * across)


def stack(count):
    centres = (np.arange(count) + 0.5) / count
    return np.array([gaussian(width(down, across)) for down in centres for across in centres])


def observe(scene, seed=0):
    """Blurred with the Gaussian of each pixel's own width, to within 0.05, and not by the grid."""
    truth = scene[REACH:-REACH, REACH:-REACH]
    down, across = ((np.arange(n) + 0.5) / n for n in truth.shape)
    widths, image = width(down[:, None], across), np.zeros(truth.shape)
    for sd in np.linspace(NARROW, WIDE, 31):
        share = np.maximum(1 - np.abs(widths - sd) / 0.05, 0)
        image += share * signal.fftconvolve(scene, gaussian(sd), "valid")
    return image + np.random.default_rng(seed).normal(0, NOISE_SD, image.shape), truth


def photographs(data):
    for path in sorted(data.glob("set12/*.png")):
        yield path.stem, np.asarray(Image.open(path), float) / 255


def covered(run, truth):
    return np.mean(np.abs(run.mean - truth) < 1.645 * run.sd)


def gain(options, sample):
    def measure(name, scene):
        image, truth = observe(scene)
        single, grid = sample(image, stack(1)[0]), sample(image, stack(3), psf_grid="3x3")
        if options.pictures:
            panels = [image, single.mean, grid.mean, 0.5 + 4 * (grid.mean - truth), 10 * grid.sd]
            picture = np.hstack(panels)
            imsave(options.pictures / f"{name}.png", picture, vmin=0, vmax=1, cmap="gray")
        scores = [PSNR(each, truth) for each in (image, single.mean, grid.mean)]
        return *scores, scores[2] - scores[1], *(100 * covered(r, truth) for r in (single, grid))

    def rows():
        found = []
        for name, scene in photographs(options.data):
            found.append(measure(name, scene))
            yield name, *(f"{value:.2f}" for value in found[-1])
        yield "Mean", *(f"{value:.2f}" for value in np.mean(found, axis=0))

    header = "Image|Input, dB|Central PSF|3×3 grid|Gain|Covered, central, %|Covered, grid, %"
    table("The default run", header, rows())


def methods(options, _sample):
    cases = [observe(scene) for _, scene in list(photographs(options.data))[:3]]

    def score(psf, **given):
        results = ((hpcdeblur.restore(image, psf, **given).image, truth) for image, truth in cases)
        return f"{np.mean([PSNR(*pair) for pair in results]):.2f}"

    names = "local", "tikhonov", "tv", "poisson", "rhea", "cowpath", "depa"
    rows = (
        (name, score(stack(1)[0], method=name), score(stack(3), method=name, psf_grid="3x3"))
        for name in names
    )
    table("restore, on the first three photographs", "Method|Central PSF, dB|3×3 grid", rows)


def cost(options, _sample):
    """Whole commands, side by side. Under the smooth prior they make only ten draws."""
    folder = Path(tempfile.mkdtemp())
    np.save(folder / "image.npy", observe(calibration_target(options.size + 2 * REACH))[0])
    np.save(folder / "single.npy", stack(1)[0])
    np.save(folder / "grid.npy", stack(8))

    def rows():
        for name, given in ("Default", {}), ("Smooth", {"prior": "smooth", "samples": 10}):
            given = dict.fromkeys(GIVEN) | given
            single = timed_run((folder / "image.npy", folder / "single.npy"), **given)
            grid = timed_run((folder / "image.npy", folder / "grid.npy"), psf_grid="8x8", **given)
            for what in "wall", "sweep":
                first, second = getattr(single, what), getattr(grid, what)
                yield name, what, f"{first:.1f}", f"{second:.1f}", f"{second / first:.1f}"

    try:
        table(f"{options.size}² pixels", "Prior|Of|One PSF, s|8×8 grid, s|Ratio", rows())
    finally:
        shutil.rmtree(folder)


def error(options, sample):
    """The true width is off by a normal 10%, which is a relative error of 14%."""
    rng, found = np.random.default_rng(1), []
    for _, scene in photographs(options.data):
        for start in 0, 108:
            part = scene[start : start + 148, start : start + 148]
            psf = gaussian(1.6 * (1 + rng.normal(0, 0.1)))
            image = signal.fftconvolve(part, psf, "valid")
            image += rng.normal(0, NOISE_SD / 2, image.shape)
            truth = part[REACH:-REACH, REACH:-REACH]
            runs = [sample(image, gaussian(1.6), psf_error=share) for share in (None, 0.14)]
            runs.append(sample(image, psf))
            found.append([(covered(run, truth), squares_covered(run, truth)) for run in runs])
    rows = zip(
        ("Wrong", "Wrong, with --psf-error 0.14", "True"), np.mean(found, axis=0), strict=True
    )
    shown = ((name, *(f"{share:.0%}" for share in shares)) for name, shares in rows)
    table("90% intervals under a wrong width", "PSF|Pixels|4×4 means", shown)


def squares_covered(run, truth):
    def means(values):
        return values.reshape(-1, 32, 4, 32, 4).mean(axis=(2, 4))

    spread = np.sqrt(np.mean(means(run.samples[:] - run.mean) ** 2, axis=0))
    return np.mean(np.abs(means(run.mean - truth)) < 1.68 * spread)


def main():
    parts = {part.__name__: part for part in (gain, methods, cost, error)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--pictures", type=Path)
    parser.add_argument("--size", type=int, default=4096)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with local_pool(1) as pool:
        for name in options.parts:
            parts[name](options, partial(hpcdeblur.sample, client=pool.client))


if __name__ == "__main__":
    main()
