"""How often the intervals hold the mean of a long, thin line. See docs/error-bars.md.

python benchmarks/thin_lines.py
"""

import itertools
import logging

import numpy as np
from scipy import ndimage
from speed.measure import table

import hpcdeblur
from hpcdeblur.campaign.pools import local_pool
from hpcdeblur.model.shapes import gaussian, moffat

#: By their FWHM in pixels.
PSFS = {3.8: gaussian(1.6), 5.9: gaussian(2.5), 4.0: moffat(4.0)}
WIDTHS, SPACING, ROWS = (1, 2, 3, 4, 5, 7, 10), 32, 48
CLASSES = {"Under 0.7": (0, 0.7), "0.7 to 1.4": (0.7, 1.4), "Over 1.4": (1.4, np.inf)}


def lines(rng):
    """Bright and dark, and starting anywhere in a pixel."""
    fine = np.ones(8 * SPACING * len(WIDTHS))
    for n, width in enumerate(WIDTHS):
        start = 8 * (SPACING * n + 12) + rng.integers(-4, 4)
        fine[start : start + 8 * width] += rng.choice([-1, 1]) * rng.uniform(0.15, 0.5)
    return np.tile(fine.reshape(-1, 8).mean(axis=1), (ROWS, 1))


def trial(rng, fwhm, noise_sd, client):
    scene, psf = lines(rng), PSFS[fwhm]
    image = ndimage.convolve(scene, psf / psf.sum()) + rng.normal(0, noise_sd, scene.shape)
    run = hpcdeblur.sample(image, psf, seed=int(rng.integers(1000)), client=client)
    for n, width in enumerate(WIDTHS):
        region = np.s_[:, SPACING * n + 12 : SPACING * n + 12 + width]
        found, truth = run.region_mean(region), scene[region].mean()
        yield width / fwhm, found.lower < truth < found.upper, found.sd / abs(truth - 1)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    rng, cases = np.random.default_rng(100), itertools.product(PSFS, 2 * (0.004, 0.015))
    with local_pool(1) as pool:
        found = np.array([row for case in cases for row in trial(rng, *case, pool.client)])
    rows = []
    for name, (low, high) in CLASSES.items():
        _, held, sds = found[(found[:, 0] > low) & (found[:, 0] <= high)].T
        rows.append((name, len(held), f"{held.mean():.0%}", f"{np.median(sds):.1%}"))
    table("Lines", "Width over FWHM|Lines|90% intervals hold|Median SD, of the contrast", rows)
