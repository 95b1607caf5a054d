"""Simulated fields of few photons, and the fluxes to measure in them."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from hpcdeblur.model.kernel import normalise_psf
from hpcdeblur.model.shapes import moffat

#: The shares of the light that are sky, clouds and sources.
SHARES = 0.5, 0.2, 0.3
PIXELS_A_SOURCE = 1000
APERTURE, EMPTY_SIDE = 7, 10


def field_psf():
    wide = moffat(3.5, 3.0)
    middle = len(wide) // 2
    return normalise_psf(wide[middle - 8 : middle + 9, middle - 8 : middle + 9])


@dataclass
class Field:
    counts: np.ndarray
    psf: np.ndarray
    truth: np.ndarray
    #: Squares around the sources, and squares that hold none.
    sources: list
    empty: list


def simulate(level, side, seed, between_pixels=False):
    """Sky, three clouds and sources of 1 to 30 times the least flux, at this mean count.

    A source lies on one pixel, or anywhere ``between_pixels`` and is then shared among four.
    """
    rng, psf = np.random.default_rng(seed), field_psf()
    margin, size = len(psf) // 2, side + len(psf) - 1
    rows, columns = np.indices((size, size))
    clouds = np.zeros((size, size))
    for width in 4, 9, 20:
        row, column = rng.uniform(0.2, 0.8, 2) * size
        clouds += np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * width**2)) / width
    points, count = np.zeros((size, size)), side**2 // PIXELS_A_SOURCE
    places = rng.uniform(margin + APERTURE, margin + side - APERTURE, (count, 2))
    places = places if between_pixels else np.rint(places)
    for (row, column), flux in zip(places, 1 / rng.uniform(1 / 30, 1, count), strict=True):
        shares = np.maximum(1 - abs(rows - row), 0) * np.maximum(1 - abs(columns - column), 0)
        points += flux * shares
    layers = np.ones((size, size)), clouds, points
    scene = level * sum(s * each / each.mean() for s, each in zip(SHARES, layers, strict=True))

    frame, half = np.s_[margin:-margin, margin:-margin], APERTURE // 2
    corners = np.rint(places).astype(int) - margin - half
    sources = [np.s_[i : i + APERTURE, j : j + APERTURE] for i, j in corners]
    starts = range(0, side - EMPTY_SIDE + 1, 2 * EMPTY_SIDE)
    squares = [np.s_[i : i + EMPTY_SIDE, j : j + EMPTY_SIDE] for i in starts for j in starts]
    empty = [square for square in squares if not points[frame][square].any()]
    counts = rng.poisson(signal.fftconvolve(scene, psf, "valid"))
    return Field(counts, psf, scene[frame], sources, empty)


def best_richardson_lucy(field, most=1500):
    """The least RMS error of any iteration, with the scene free beyond the frame."""
    psf, margin = field.psf, len(field.psf) // 2
    seen = signal.fftconvolve(np.ones(field.counts.shape), psf[::-1, ::-1])
    scene, errors = np.full(seen.shape, field.counts.mean()), []
    while len(errors) < most and (not errors or len(errors) < 1.3 * np.argmin(errors) + 10):
        ratio = field.counts / np.maximum(signal.fftconvolve(scene, psf, "valid"), 1e-12)
        scene *= np.maximum(signal.fftconvolve(ratio, psf[::-1, ::-1]), 0) / seen
        errors.append(np.sqrt(np.mean((scene[margin:-margin, margin:-margin] - field.truth) ** 2)))
    return min(errors)
