"""Gaussian smoothing, which the fit of a prior does hundreds of times for each tile."""

import numpy as np
from scipy import ndimage

from hpcdeblur.model.types import LEAST_COMPILED, Array


def smooth(image: Array, sigma: float, truncate: float = 4.0) -> Array:
    """As ``ndimage.gaussian_filter``, and quicker for a large image in single precision."""
    if image.dtype != np.float32 or image.size < LEAST_COMPILED:
        return ndimage.gaussian_filter(image, sigma, truncate=truncate)
    from hpcdeblur.compiled.smoothing import correlate_both_ways

    radius = int(truncate * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    rows, columns = (np.pad(np.arange(n), radius, "symmetric") for n in image.shape)
    taps = (taps / taps.sum()).astype(np.float32)
    return correlate_both_ways(np.ascontiguousarray(image), taps[radius:], rows, columns)
