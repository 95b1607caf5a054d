"""How far the posterior ties pixels together, which decides how much blocks must overlap.

A smooth PSF has a short reach. A disc or a streak erases narrow bands of frequencies, and the
ripples that it leaves undecided run on for hundreds of pixels.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from hpcdeblur.model.fourier import laplacian_response
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array, Shape

_FARTHEST = 256
_PIXEL_CORRELATION, _RIPPLE_CORRELATION = 0.03, 0.1


def overlap_for_draws(kernel: Kernel, ratio: float) -> Shape:
    """On each axis, the overlap at which a seam's pixels forget their last draw in one sweep."""
    # A stiff prior ties pixels together over about √(δ/λ).
    least = math.ceil(3 * math.sqrt(ratio))
    # What two windows hold fixed lies two overlaps apart.
    rows, columns = (max(least, typical // 2) for typical, _ in _distances(kernel, ratio))
    return rows, columns


def overlap_for_mean(kernel: Kernel, ratio: float) -> Shape:
    """The same for the slowest ripple, which a pixel hardly shows but the mean must wait for."""
    rows, columns = (
        max(least, slowest)
        for least, (_, slowest) in zip(
            overlap_for_draws(kernel, ratio), _distances(kernel, ratio), strict=True
        )
    )
    return rows, columns


@lru_cache(16)
def _distances(kernel: Kernel, ratio: float) -> list[tuple[int, int]]:
    """On each axis, where the correlation has faded for a typical and for the slowest wave.

    Far from the border, each wave along a seam is a stationary process across it.
    """
    distances = []
    for values in kernel.values, kernel.values.T:
        torus = max(4 * _FARTHEST, values.shape[0]), max(256, values.shape[1])
        precision = np.abs(fft.rfft2(values, torus)) ** 2 + ratio * laplacian_response(torus)
        covariance = np.abs(fft.ifft(1 / precision, axis=0)[:_FARTHEST])
        correlation = covariance / covariance[0]
        typical = np.sqrt(np.mean(correlation**2, axis=1))
        slowest = correlation.max(axis=1)
        distances.append(
            (_faded(typical, _PIXEL_CORRELATION), _faded(slowest, _RIPPLE_CORRELATION))
        )
    return distances


def _faded(correlation: Array, level: float) -> int:
    return int(np.flatnonzero(correlation > level)[-1]) + 1
