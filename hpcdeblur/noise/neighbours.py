"""What the pixels around a pixel say about it: medians, windows, and a value where it has none."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from hpcdeblur.model.types import Array

#: Rows and columns, as `numpy.nonzero` gives them.
Points = tuple[Array, ...]

_FILL_WEIGHTS = np.array([1, 3, 1, 3, 0, 3, 1, 3, 1.0])
_FILL_STEPS = 2


def windows(values: Array, points: Points, radius: int) -> Array:
    """The square about each point, as a row."""
    side = 2 * radius + 1
    if not len(points[0]):
        return np.empty((0, side * side))
    squares = sliding_window_view(np.pad(values, radius, "reflect"), (side, side))
    return squares[points].reshape(-1, side * side)


def row_quantile(rows: Array, share: float) -> Array:
    """NaNs are left out. numpy.nanquantile is slow, and warns if a row has nothing else."""
    count = np.count_nonzero(~np.isnan(rows), axis=1)
    return np.sort(rows)[np.arange(len(rows)), np.rint(share * (count - 1)).astype(int)]


def background(values: Array) -> Array:
    """The image less whatever is up to four pixels wide. Edges and corners stay."""
    return running_median(running_median(values, 0), 1)


def running_median(values: Array, axis: int) -> Array:
    """Of every second pixel among nine, by comparisons alone, which is fast."""
    padded = np.pad(values.swapaxes(0, axis), ((4, 4), (0, 0)), "reflect")
    a, b, c, d, e = (padded[i : i + values.shape[axis]] for i in range(0, 10, 2))
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e)).swapaxes(0, axis)


def fill(values: Array) -> tuple[Array, Array]:
    """The image with each NaN replaced from nearby, and the variance of the error in that.

    The variance is infinite more than two pixels from any data.
    """
    filled, missing = values.copy(), np.isnan(values)
    doubt = np.where(missing, np.inf, 0)
    for _ in range(_FILL_STEPS if missing.any() else 0):
        points = np.nonzero(missing & ndimage.maximum_filter(~missing, 3))
        near = windows(filled, points, 1)
        weights = _FILL_WEIGHTS * ~np.isnan(near)
        filled[points] = np.nansum(weights * near, axis=1) / weights.sum(axis=1)
        doubt[points] = np.nanmean((windows(values, points, 2) - filled[points][:, None]) ** 2, 1)
        missing[points] = False
    if missing.all():
        return np.zeros(values.shape), doubt
    if missing.any():
        nearest = ndimage.distance_transform_edt(
            missing, return_distances=False, return_indices=True
        )
        filled = filled[tuple(nearest)]
    return filled, doubt
