"""The figures of docs/methods/psf-measurement.md: resampling, models, stars and a PSF's draws.

    python benchmarks/psf_measurement.py PART... [--data DATA_DIR] [--trials 120]

The parts are scale, psfex, stars, grid, photutils and intervals, which takes a quarter of an hour.
The part picture redraws the guide's figure.
scale and psfex need DATA_DIR, which holds set12/*.png and psf_field/*psfex.fits.
"""

import argparse
import logging
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from evaluation import stars
from evaluation.quality import psnr
from evaluation.stars import StarField, relative_error
from scipy import signal
from speed.measure import table

import hpcdeblur
from hpcdeblur.campaign.pools import local_pool
from hpcdeblur.io import load_psf, read_array

SHAPES = {
    "Gaussian, FWHM 1.2": stars.gaussian(1.2),
    "Gaussian, FWHM 3": stars.gaussian(3),
    "Gaussian, FWHM 8": stars.gaussian(8),
    "Moffat, FWHM 2": stars.moffat(2),
    "Moffat, FWHM 4, elongated": stars.moffat(4, stretch=1.4),
    "Coma, FWHM 3": stars.coma(3),
    "Airy, FWHM 2.5": stars.airy(2.5),
}


def on_finer_pixels(light, half, scale, is_even):
    """Each pixel holds its light. With an even side, the centre lies between four of them."""
    count = round(half * scale)
    values = stars.on_pixels(lambda y, x: light(y / scale, x / scale), count, [-is_even / 2] * 2)
    return values[:-1, :-1] if is_even else values


def at_centres(light, half, scale, is_even):
    """The same, but ignoring the pixels' width, as a formula that is simply evaluated does."""
    count = round(half * scale)
    offsets = (np.arange(-count, count + 1 - is_even) + is_even / 2) / scale
    return light(offsets[:, None], offsets)


def scale(arguments):
    """The worst loss in dB against the PSF on the image's own pixels."""
    paths = sorted(arguments.data.glob("set12/*.png"))[:4]
    names = "Moffat, FWHM 4, elongated", "Coma, FWHM 3", "Airy, FWHM 2.5"
    shapes = {
        "Gaussian, FWHM 2": partial(on_finer_pixels, stars.gaussian(2)),
        **{name: partial(on_finer_pixels, SHAPES[name]) for name in names},
        "Gaussian, FWHM 3.5, at centres": partial(at_centres, stars.gaussian(3.5)),
    }
    scales, rng = (0.75, 1.5, 3, 4), np.random.default_rng(0)

    def losses(sampled, scene):
        native = sampled(12, 1, 0)
        image = signal.fftconvolve(scene, native / native.sum(), "valid")
        image += rng.normal(0, 0.01, image.shape)

        def quality(psf, factor):
            restored = hpcdeblur.restore(image, psf, psf_scale=factor, method="tikhonov")
            return psnr(restored.image, scene[12:-12, 12:-12], 1)

        worst = [min(quality(sampled(12.5, f, even), f) for even in (0, 1)) for f in scales]
        return quality(native, 1) - np.array(worst)

    def row(name):
        found = [losses(shapes[name], read_array(path) / 255) for path in paths]
        return name, *(f"{loss:.3f}" for loss in np.max(found, axis=0))

    header = "PSF|" + "|".join(map(str, scales))
    table("Loss in dB, by PSF pixels to an image pixel", header, map(row, shapes))


def psfex(arguments):
    """Against the quadratic, written out as in PSFEx's manual, on a whole detector of DECam."""
    from astropy.io import fits

    [path], shape = arguments.data.glob("psf_field/*psfex.fits"), (4094, 2046)
    data, header = fits.getdata(path, header=True)
    grid = load_psf(path, shape)

    def error(row, column):
        x = (column + 1 - header["POLZERO1"]) / header["POLSCAL1"]
        y = (row + 1 - header["POLZERO2"]) / header["POLSCAL2"]
        exact = np.tensordot([1, x, x * x, y, x * y, y * y], data["PSF_MASK"][0].astype(float), 1)
        return relative_error(grid.at(row, column), exact / exact.sum())

    rows, columns = (np.linspace(0, length - 1, 49) for length in shape)
    errors = np.array([[error(row, column) for column in columns] for row in rows])
    row = grid.values.shape, f"{errors[::48, ::48].max():.1e}", f"{errors.max():.2%}"
    table("A PSFEx model", "Grid|Worst corner|Worst anywhere", [row])


def spread(found):
    """The draws' RMS distance from the PSF, over its norm."""
    psf = np.pad(found.psf, (found.draws.shape[1] - len(found.psf)) // 2)
    return np.linalg.norm(found.draws - psf) / np.linalg.norm(psf) / len(found.draws) ** 0.5


def star_fields(arguments):
    def cells(field, flawed):
        found = [
            hpcdeblur.estimate_psf(field.image(np.random.default_rng(seed), flawed))
            for seed in range(arguments.fields)
        ]
        errors = [relative_error(each.psf, field.psf()) for each in found]
        spreads = [spread(each) for each in found]
        return f"{np.mean(errors):.1%}", f"{max(errors):.1%}", f"{np.mean(spreads):.1%}"

    fields = {name: StarField(lambda *_, a=light: a, half=50) for name, light in SHAPES.items()}
    rows = ((name, *cells(field, False), *cells(field, True)) for name, field in fields.items())
    header = "PSF|Mean|Worst|Draws|Flawed: mean|Worst|Draws"
    table("Relative error from 100 stars", header, rows)


def grid(arguments):
    field = StarField(lambda row, column: stars.gaussian(2.355 * (1 + 1.5 * column)))
    truths = [field.psf((row + 0.5) / 3, (column + 0.5) / 3) for row, column in np.ndindex(3, 3)]

    def row(flawed):
        errors = []
        for seed in range(arguments.fields):
            image = field.image(np.random.default_rng(seed), flawed)
            psfs = hpcdeblur.estimate_psf(image, psf_grid="3x3").psf
            errors += map(relative_error, psfs.reshape(9, *psfs.shape[2:]), truths)
        return "flawed" if flawed else "clean", f"{np.mean(errors):.1%}", f"{max(errors):.1%}"

    table("A 3×3 grid, with an SD from 1 to 2.5", "Field|Mean|Worst cell", map(row, (False, True)))


def photutils(arguments):
    """photutils' EPSFBuilder, given the same stars at their fitted places, and the true sky."""
    from astropy.nddata import NDData
    from astropy.table import Table
    from photutils.psf import EPSFBuilder, extract_stars

    def row(name):
        field = StarField(lambda *_: SHAPES[name], half=50)
        image = field.image(np.random.default_rng(0))
        times = [time.process_time()]
        found = hpcdeblur.estimate_psf(image, target="stars")
        times.append(time.process_time())
        places = Table(found.stars, names=("y", "x"))
        side = max(len(found.psf), 11)
        with warnings.catch_warnings(action="ignore"):
            cutouts = extract_stars(NDData(image - field.sky), places, size=side)
            theirs = load_psf(EPSFBuilder(oversampling=2, progress_bar=False)(cutouts))
        times.append(time.process_time())
        errors = (relative_error(psf, field.psf()) for psf in (found.psf, theirs))
        return name, *(f"{e:.1%} in {t:.0f} s" for e, t in zip(errors, np.diff(times), strict=True))

    names = "Gaussian, FWHM 1.2", "Gaussian, FWHM 3", "Moffat, FWHM 2"
    table("Relative error and CPU time", "PSF|hpcdeblur psf|EPSFBuilder", map(row, names))


def edge_shot(light, rng, side=64, noise_sd=0.03):
    """A tilted edge, blurred by the pixel-averaged PSF."""
    fine = np.arange(-480, 481) / 8
    line = np.convolve(light(fine[:, None], fine).sum(axis=0), [0.5, *[1] * 7, 0.5], "same")
    angle, (rows, columns) = np.radians(rng.uniform(2, 8)), np.indices((side, side)) - side / 2
    distances = rows * np.sin(angle) + columns * np.cos(angle) + rng.uniform(-2, 2)
    response = np.interp(distances, fine, (np.cumsum(line) - line / 2) / line.sum())
    return response + rng.normal(0, noise_sd, response.shape)


def trial(seed, client, prior):
    """For the true PSF, the measured one, and that with its draws: the interval about the truth.

    The scene is plain ground with a few steps, and a wire 3 pixels wide. The wire's contrast is
    its mean less that of a strip on each side, which is 3 pixels wide and 4 away. Its area is the
    same for the sum over all 11 pixels between the strips.
    """
    rng, side, half = np.random.default_rng(seed), 64, 40
    fwhm = rng.uniform(2.5, 4.5)
    light = stars.moffat(fwhm, rng.uniform(2, 4)) if seed % 2 else stars.gaussian(fwhm)
    found = hpcdeblur.estimate_psf(edge_shot(light, rng), target="edge")
    scene, psf = np.ones((side + 2 * half,) * 2), stars.on_pixels(light, half)
    for row in rng.integers(half, half + side, 3):
        scene[row:] += rng.normal(0, 0.2)
    scene[:, half + 31 : half + 34] -= (contrast := rng.uniform(0.2, 0.6))
    image = signal.fftconvolve(scene, psf, "valid") + rng.normal(0, 0.005, (side, side))
    weights = np.zeros((side, 2))
    weights[24:27] = weights[38:41] = 1 / 6, 11 / 18
    weights[31:34, 0] = weights[27:38, 1] = -1 / 3
    options = {"prior": prior, "samples": 59, "keep_every": 1, "seed": seed, "client": client}

    def interval(psf, error=None):
        run = hpcdeblur.sample(image, psf, psf_error=error, **options)
        # These order statistics of 59 draws hold a further one exactly 9 times in 10.
        return np.sort(run.samples[:].mean(axis=1) @ weights, axis=0)[[2, -3]].T / contrast - 1

    return interval(psf), interval(found), interval(found, found)


def intervals(arguments):
    with local_pool(1) as pool:
        seeds = range(arguments.trials)
        bounds = np.array([trial(seed, pool.client, arguments.prior) for seed in seeds])
    for n, quantity in enumerate(("contrast", "area")):
        _coverage_table(f"a wire's {quantity}, in {arguments.trials} trials", bounds[:, :, n])


def _coverage_table(title, bounds):
    held = (bounds[..., 0] < 0) & (bounds[..., 1] > 0)
    columns = (
        *(held[part].mean(axis=0) for part in (np.s_[:], np.s_[::2], np.s_[1::2])),
        np.median(np.diff(bounds)[..., 0], axis=0) / 2,
        np.sqrt(np.mean(bounds.mean(axis=2) ** 2, axis=0)),
    )
    names = "True", "Measured", "Measured, with its draws"
    rows = ((name, *(f"{c[i]:.1%}" for c in columns)) for i, name in enumerate(names))
    header = "PSF|Hold the truth|Gaussian PSFs|Moffat PSFs|Median half-width|RMS error"
    table(f"90% intervals for {title}", header, rows)


def picture(arguments):
    field = StarField(lambda row, column: stars.moffat(2.2 + column, stretch=1 + 0.6 * row))
    path = Path(__file__).parents[1] / "docs/images/psf_stars.png"
    image = field.image(np.random.default_rng(0), flawed=True)
    hpcdeblur.estimate_psf(image, psf_grid="3x3", figure=path, overwrite=True)


PARTS = {
    "picture": picture,
    "scale": scale,
    "psfex": psfex,
    "stars": star_fields,
    "grid": grid,
    "photutils": photutils,
    "intervals": intervals,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--data", type=Path, metavar="DATA_DIR")
    parser.add_argument("--trials", type=int, default=60, help="for intervals")
    parser.add_argument("--prior", help="for intervals")
    parser.add_argument("--fields", type=int, default=4, help="for stars and grid")
    arguments = parser.parse_args()
    if arguments.data is None and {"scale", "psfex"} & set(arguments.parts):
        parser.error("scale and psfex need --data")
    logging.disable(logging.WARNING)
    for part in arguments.parts:
        PARTS[part](arguments)
