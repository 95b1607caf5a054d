"""Saturation that no header declares: more pixels at the highest value than noise would leave."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from hpcdeblur.calibration.tiles import informative_tiles
from hpcdeblur.faults.steps import rounding_step
from hpcdeblur.io.lazy import pieces
from hpcdeblur.model.types import Array, Sliceable

#: What is less likely than this is not chance.
_CHANCE = 1e-6
#: So many of the next highest values show how many pixels the highest should have.
_NEXT_VALUES = 8
_SAMPLE_SIDE, _SAMPLE_PIXELS = 64, 1 << 17


class Ceiling(NamedTuple):
    value: float
    pixels: int


def find_ceiling(raw: Sliceable) -> Ceiling | None:
    """Reads the whole image once, since a saturated spot may be small. NaN is no data."""
    values, counts, touching = _highest(raw)
    if len(values) <= _NEXT_VALUES:
        return None
    top, pixels = float(values[-1]), int(counts[-1])
    # Hot pixels may share a value too, but touch only by chance.
    if not _is_beyond_chance(touching, 2 * pixels**2 / math.prod(raw.shape)):
        return None
    sample = np.array(
        [t.values for t in informative_tiles(raw, None, _SAMPLE_SIDE, _SAMPLE_PIXELS)]
    )
    step = rounding_step(np.append(sample, values))
    # Noise thins a histogram out towards its end, so the top holds no more than a step below it.
    if not _is_beyond_chance(pixels - 1, counts[:-1].sum() * step / (top - values[0])):
        return None
    is_noisy = sample.size and _has_noise(np.where(sample == top, np.nan, sample), step)
    return Ceiling(top, pixels) if is_noisy else None


def _is_beyond_chance(count: int, expected: float) -> bool:
    # Twice the expected count allows for its own error. A pair or two are never enough.
    return count > 2 and special.pdtrc(count - 1, 2 * expected) < _CHANCE


def _highest(raw: Sliceable) -> tuple[Array, Array, int]:
    """The highest values in order, their counts, and the pairs of neighbours at the very top."""
    values: Array = np.empty(0)
    counts, touching = np.zeros_like(values), 0
    for _, band in pieces(raw):
        # Rows' maxima are values too, and rule out most of a band without sorting it.
        known = np.union1d(values, np.fmax.reduce(band, axis=1))
        known = known[np.isfinite(known)]
        least = known[-_NEXT_VALUES - 1] if len(known) > _NEXT_VALUES else -np.inf
        new, times = np.unique(band[band >= least], return_counts=True)
        if not new.size:
            continue
        if not values.size or new[-1] >= values[-1]:
            top = band == new[-1]
            touching *= bool(values.size and new[-1] == values[-1])
            touching += int((top[1:] & top[:-1]).sum() + (top[:, 1:] & top[:, :-1]).sum())
        values, where = np.unique(np.append(values, new), return_inverse=True)
        counts = np.bincount(where, np.append(counts, times))[-_NEXT_VALUES - 1 :]
        values = values[-_NEXT_VALUES - 1 :]
    return values, counts, touching


def _has_noise(tiles: Array, step: float) -> bool:
    """A noise-free image has plateaus of its own.

    Third differences of white noise change sign at 77% of pixels, and those of a blurred scene at
    well under half. Rounding alone seldom makes one of more than two steps.
    """
    for axis in 1, 2:
        third = np.moveaxis(np.diff(tiles, 3, axis), axis, 0)
        sign = np.sign(third) * (np.abs(third) > 2.5 * step)
        varies = np.abs(third[1:]) + np.abs(third[:-1]) > step / 2
        if 2 * np.count_nonzero(sign[1:] * sign[:-1] < 0) <= np.count_nonzero(varies):
            return False
    return True
