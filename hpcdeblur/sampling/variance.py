"""Each pixel's variance from few draws, with much less grain than their sample variance has.

Notes
-----
Given its neighbours, a pixel has the variance ``1 / H_ii``. Only the variance of its conditional
mean then needs to be estimated from the draws (Sidén, Lindgren, Bolin and Villani, 2018).

The logarithm of that estimate has an error of known size. So it is fitted locally by a straight
line in ``log H_ii``, and whatever the fit leaves beyond that error is put back (Lee, 1980).
As the draws grow in number, the result tends to the plain estimate.
"""

from functools import partial

import numpy as np
from scipy import ndimage, special

from hpcdeblur.model.types import Array

_RADIUS = 4
#: How far around a pixel `denoise` looks.
REACH = 2 * _RADIUS

_average = partial(ndimage.gaussian_filter, sigma=1.5, radius=_RADIUS)
# Where the guide hardly varies, the line's slope stays near this.
_USUAL_SLOPE, _STEADY = 0.5, 0.02
#: A misfit counts as real above this multiple of the Monte Carlo variance.
_EVIDENCE = 1.5
_TINY = 1e-30


def denoise(variance: Array, count: int, conditional: Array | None = None) -> Array:
    """The variance, from an estimate with ``count`` degrees of freedom.

    If the ``conditional`` variances are given, the estimate is that of the conditional means.
    """
    half = count / 2
    logs = np.log(np.maximum(variance, _TINY)) + (np.log(half) - special.digamma(half))
    fit = _average(logs)
    if conditional is not None:
        guide = np.log(conditional, dtype=np.float64)
        level = _average(guide)
        covariance, spread = _average(guide * logs) - level * fit, _average(guide**2) - level**2
        fit += (covariance + _STEADY * _USUAL_SLOPE) / (spread + _STEADY) * (guide - level)
    misfit, chance = logs - fit, _EVIDENCE * special.polygamma(1, half)
    fit += misfit * (1 - chance / np.maximum(_average(misfit**2), chance))
    return np.exp(fit) + (0 if conditional is None else conditional)


def error_share(squares: Array, alternating: Array, count: int, conditional: Array | None) -> float:
    """The denoised SD's RMS Monte Carlo error, as a share of the sample SD's.

    It is measured by comparing the even draws with the odd. ``alternating`` is the sum of the
    former's squares less the latter's.
    """
    even, odd = (
        denoise((squares + sign * alternating) / (2 * part), part, conditional)
        for sign, part in ((1, count - count // 2), (-1, count // 2))
    )
    # Logs of plain variances would differ with the SD √(8 / count).
    return float(np.sqrt(np.mean(np.log(even / odd) ** 2) * count / 8))
