"""What the pixels around a pixel say about it: a median, and a value where it has none."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from hpcdeblur.model.types import Array

_FILL_WEIGHTS = np.array([1, 3, 1, 3, 0, 3, 1, 3, 1.0])
_FILL_STEPS = 2


def _windows(values: Array, points: tuple[Array, ...], radius: int) -> Array:
    """The square about each point, as a row."""
    side = 2 * radius + 1
    if not len(points[0]):
        return np.empty((0, side * side))
    squares = sliding_window_view(np.pad(values, radius, "reflect"), (side, side))
    return squares[points].reshape(-1, side * side)


def median_along(image: Array, length: int) -> Array:
    """The running median of each row. SciPy is quick only on a single line."""
    half = length // 2
    lines = np.pad(image, [(0, 0), (half, half)], "reflect")
    return ndimage.median_filter(lines.ravel(), length).reshape(lines.shape)[:, half:-half]


def running_median(image: Array, side: int) -> Array:
    """The median along rows and then along columns."""
    return np.ascontiguousarray(median_along(median_along(image, side).T, side).T)


def fill(values: Array) -> tuple[Array, Array]:
    """The image with each NaN replaced from nearby, and the variance of the error in that.

    The variance is infinite more than two pixels from any data.
    """
    filled, missing = values.copy(), np.isnan(values)
    doubt = np.where(missing, np.inf, 0)
    for _ in range(_FILL_STEPS if missing.any() else 0):
        points = np.nonzero(missing & ndimage.maximum_filter(~missing, 3))
        near = _windows(filled, points, 1)
        weights = _FILL_WEIGHTS * ~np.isnan(near)
        filled[points] = np.nansum(weights * near, axis=1) / weights.sum(axis=1)
        doubt[points] = np.nanmean((_windows(values, points, 2) - filled[points][:, None]) ** 2, 1)
        missing[points] = False
    if missing.all():
        return np.zeros(values.shape), doubt
    if missing.any():
        nearest = ndimage.distance_transform_edt(
            missing, return_distances=False, return_indices=True
        )
        filled = filled[tuple(nearest)]
    return filled, doubt
