"""Simulated raw frames, as a detector gives them: a slotted steel plate, and a field of stars."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array

#: The side of the radiograph's frame in mm, and steel's attenuation per mm at about 200 keV.
FRAME_MM, STEEL_PER_MM = 25.6, 0.115
#: The side of a pixel of the star field, in arcseconds.
STAR_PIXEL = 0.25

_PLATE_MM, _PLATE_FWHM, _PLATE_RADIUS = 10.0, 5.0, 40
#: The middle, the width and the steel that is left under each slot, in mm.
_SLOTS = (6.43, 2.0, 6.0), (12.77, 1.0, 6.0), (18.95, 0.6, 6.0)
_HOLE_DIAMETERS = 2.0, 1.4, 1.0, 0.7, 0.5
_OPEN_PHOTONS, _COUNTS_PER_PHOTON, _DARK_COUNTS, _READ_NOISE = 20_000, 2.0, 400.0, 5.0
_CALIBRATION_FRAMES, _SHARE_OF_HITS = 8, 3e-4
_SKY, _STARS_PER_PIXEL, _STAR_FWHM, _STAR_RADIUS = 100.0, 1 / 800, 3.5, 24
#: Each pixel is the average of so many points a side, so that no edge lies on the grid.
_POINTS = 5


class Radiograph(NamedTuple):
    """Frames in counts, of which ``flat`` and ``dark`` are stacks. The truth is a transmission."""

    shot: Array
    flat: Array
    dark: Array
    edge: Array
    psf: Array
    truth: Array


class StarField(NamedTuple):
    """The image in electrons, and a row, a column and a flux for each star."""

    image: Array
    psf: Array
    stars: Array


def plate_radiograph(size: int, seed: int = 0) -> Radiograph:
    """A shot of the plate, and one of an opaque edge, on one uneven detector in an uneven beam."""
    rng = np.random.default_rng(seed)
    blur = Blur(Kernel(_moffat(_PLATE_FWHM, _PLATE_RADIUS)), (size, size))
    down, across = (np.indices((size, size)) + 0.5) / size
    beam = _OPEN_PHOTONS * (1 - 0.6 * ((down - 0.45) ** 2 + (across - 0.55) ** 2))
    gain = _COUNTS_PER_PHOTON * rng.normal(1, 0.02, (size, size)) * rng.normal(1, 0.02, size)
    offset = rng.normal(_DARK_COUNTS, 20, size)

    def expose(transmission: Array | float) -> Array:
        counts = gain * rng.poisson(beam * transmission) + rng.normal(
            offset, _READ_NOISE, gain.shape
        )
        hits = rng.random(gain.shape) < _SHARE_OF_HITS
        counts[hits] += rng.uniform(3000, 12_000, hits.sum())
        return np.rint(counts).astype(np.uint16)

    scene, edge = (_averaged(shape, blur) for shape in (_plate, _tilted_edge))
    shot, edge = (expose(np.maximum(blur.forward(each), 0)) for each in (scene, edge))
    flat, dark = (np.stack([expose(t) for _ in range(_CALIBRATION_FRAMES)]) for t in (1.0, 0.0))
    truth = scene[blur.frame].astype(np.float32)
    return Radiograph(shot, flat, dark, edge, blur.kernel.values, truth)


def star_field(size: int, seed: int = 0) -> StarField:
    """Stars anywhere on a level sky, most of them faint. The first two are a close pair."""
    rng = np.random.default_rng(seed)
    count = max(round(_STARS_PER_PIXEL * size**2), 2)
    stars = np.column_stack(
        [rng.uniform(-0.5, size - 0.5, (count, 2)), 10 ** (3.3 + 2.2 * rng.random(count) ** 1.5)]
    )
    stars[:2] = (size / 2 - 0.2, size / 2 - 2.1, 40_000), (size / 2 + 0.3, size / 2 + 1.8, 20_000)
    # A margin takes the light that falls outside the frame.
    light, side = np.full((size + 2 * _STAR_RADIUS,) * 2, _SKY), 2 * _STAR_RADIUS + 1
    for row, column, flux in stars:
        top, left = round(row), round(column)
        star = _moffat(_STAR_FWHM, _STAR_RADIUS, row - top, column - left)
        light[top : top + side, left : left + side] += flux * star
    expected = light[_STAR_RADIUS:-_STAR_RADIUS, _STAR_RADIUS:-_STAR_RADIUS]
    image = rng.normal(rng.poisson(expected), _READ_NOISE).astype(np.float32)
    return StarField(image, _moffat(_STAR_FWHM, _STAR_RADIUS), stars)


def _plate(down: Array, across: Array) -> Array:
    """Transmission through a plate with three slots and a row of holes, at positions in mm."""
    steel = _PLATE_MM * ((abs(down - 12.83) < 10.5) & (abs(across - 12.76) < 10.5))
    for middle, width, left in _SLOTS:
        steel[(abs(across - middle) < width / 2) & (abs(down - 9.5) < 5)] = left
    for place, diameter in enumerate(_HOLE_DIAMETERS):
        steel[np.hypot(down - 19, across - 5.8 - 3.6 * place) < diameter / 2] = 0
    return np.exp(-STEEL_PER_MM * steel)


def _tilted_edge(down: Array, across: Array) -> Array:
    return 1.0 * (across - FRAME_MM / 2 > math.tan(math.radians(5)) * (down - FRAME_MM / 2))


def _averaged(shape: Callable[[Array, Array], Array], blur: Blur) -> Array:
    """The average over each pixel of the scene, which reaches beyond the frame."""
    size = blur.data_shape[0]
    rows, columns = (np.arange(-before, size + after) for before, after in blur.margins)
    points, pixel = (np.arange(_POINTS) + 0.5) / _POINTS, FRAME_MM / size
    total = np.zeros((len(rows), len(columns)))
    for down in points:
        for across in points:
            total += shape(pixel * (rows[:, None] + down), pixel * (columns + across))
    return total / _POINTS**2


def _moffat(fwhm: float, radius: int, down: float = 0.0, across: float = 0.0) -> Array:
    """A point of unit flux as the pixels see it, when it lies this far from the middle one."""
    side, beta = 2 * radius + 1, 3
    points = (np.arange(side * _POINTS) + 0.5) / _POINTS - side / 2
    squares = np.add.outer((points - down) ** 2, (points - across) ** 2)
    fine = (1 + (2 ** (1 / beta) - 1) * squares / (fwhm / 2) ** 2) ** -beta
    return fine.reshape(side, _POINTS, side, _POINTS).sum(axis=(1, 3)) / fine.sum()
