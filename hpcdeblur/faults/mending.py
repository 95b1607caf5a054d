"""A tile without its hits and small gaps, whose power would swamp that of fine detail."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from hpcdeblur.model.types import Array

#: A hit is so many SDs of the noise from the median of its 3×3 square,
_HIT_SDS = 5.0
#: and so many of that square's interquartile ranges, which no star of SD over 0.8 pixels is.
_HIT_RANGES = 3.0
#: It also stands out beside the scene in a square of this side.
_NEAR = 15
_MEDIAN_TO_SD = 1.4826
_LAPLACIAN = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]])
_PASSES, _SWEEPS = 3, 12


def mended(values: Array, least_sd: float | Array) -> Array:
    """Hits and lone NaNs are filled in smoothly. Larger gaps stay NaN."""
    gaps = np.isnan(values)
    filled = values
    if gaps.any():
        nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
        filled = values[tuple(nearest)]
    bad = gaps
    # Hits that lie together hide each other at first.
    for _ in range(_PASSES):
        squares = sliding_window_view(np.pad(filled, 1, "reflect"), (3, 3))
        squares = squares.reshape(*values.shape, 9)
        low, median, high = np.moveaxis(np.sort(squares)[..., 2:7:2], -1, 0)
        departure = np.abs(filled - median)
        sd = np.fmax(_MEDIAN_TO_SD * np.median(departure[~bad]), least_sd)
        contrast = ndimage.maximum_filter(low, _NEAR) - ndimage.minimum_filter(high, _NEAR)
        # Single photons around a spot are its noise, which would not stay white without them.
        hits = (departure > _HIT_SDS * sd) & (departure > contrast / 2)
        # Three hits in one square widen its range, but not the scene's.
        is_lone = departure > _HIT_RANGES * np.minimum(high - low, contrast)
        hits[hits] = is_lone[hits] | _is_off_slope(squares[hits])
        bad = bad | hits
        filled = np.where(bad, median, filled)
        if not hits.any():
            break
    result = _smoothed_at(filled, bad)
    result[ndimage.binary_opening(gaps, np.ones((2, 2)))] = np.nan
    return result


def _is_off_slope(squares: Array) -> Array:
    """A slope widens a square's range, but not that of the means of opposite neighbours."""
    means = (squares[:, :4] + squares[:, :4:-1]) / 2
    return np.abs(means - squares[:, 4:5]).min(axis=1) > _HIT_RANGES * np.ptp(means, axis=1)


def _smoothed_at(values: Array, where: Array) -> Array:
    """Damped Jacobi sweeps towards a thin plate. On a slope, a median is itself a small hit."""
    plate = ndimage.convolve(np.pad(_LAPLACIAN, 1), _LAPLACIAN, mode="constant")
    padded = np.pad(values, 2, "edge")
    rows, columns = np.nonzero(where)
    squares = sliding_window_view(padded, plate.shape)
    for _ in range(_SWEEPS):
        padded[rows + 2, columns + 2] -= np.tensordot(squares[rows, columns], plate) / 40
    return padded[2:-2, 2:-2]
