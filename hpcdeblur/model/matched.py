"""Matched filters: how far a blurred spot of each size stands out of a residual."""

import math
from collections.abc import Iterable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.neighbours import running_median
from hpcdeblur.model.regions import grow, whole
from hpcdeblur.model.types import Array, Operator, Region

#: The spots are Gaussians with these SDs, in widths of the PSF. Any size up to six widths is
#: matched by one of them to within 8%.
SCALES = 0.0, 1.5, 4.0
_TRUNCATE, _GROUND = 3.0, 5.0
#: No PSF is exact, so a misfit of this share of a feature's height is no evidence.
_PSF_ERROR = 0.1
#: A pixel that expects fewer counts is weighed as if it expected these, or it would drown the rest.
_LEAST_COUNTS = 1e-3


class Match(NamedTuple):
    """For the spot of unit flux about each pixel of the scene."""

    #: The spot's SD in pixels, before the blur.
    size: float
    #: Its flux in the residual, in SDs of that flux.
    significance: Array
    #: The precision of that flux.
    precision: Array
    #: The significance in another residual with the same noise.
    of: Operator


def spread(light: Array, size: float) -> Array:
    """Turn each point of light into a spot of this size."""
    return ndimage.gaussian_filter(light, size, mode="constant", radius=_radius(size))


def ground(image: Array, width: float, size: float = 0.0) -> Array:
    """A median so wide that a spot of this size, under a PSF of this width, is no part of it."""
    return running_median(image, 2 * round(_GROUND * math.hypot(size, width)) + 1)


def lenient(weights: Array, detail: Array) -> Array:
    """The noise's precisions, lowered where the blurred scene has this much detail."""
    return weights / (1 + weights * np.square(_PSF_ERROR * detail))


def reach(blur: Blur) -> int:
    """How far the filters look, beyond the PSF's own reach."""
    return _radius(SCALES[-1] * blur.kernel.width) + round(_GROUND * blur.kernel.width) + 1


def match_spots(
    blur: Blur, residual: Array, weights: Array | None = None, width: float | None = None
) -> Iterator[Match]:
    """For a residual whose noise is independent, with these precisions or else with 1.

    A part of an image whose PSF varies takes the whole one's ``width``, so that parts agree.
    """
    weights = np.ones_like(residual) if weights is None else weights
    for size, spot, scene in _spots(blur, width):
        precision = _above_rounding(spot.squared_adjoint(weights)[scene])
        of = partial(_standard_flux, spot, scene, weights, precision)
        yield Match(size, of(residual), precision, of)


def significance(
    blur: Blur, residual: Array, weights: Array | None = None, width: float | None = None
) -> Array:
    """On the scene's pixels, the strongest of the matches, with its sign."""
    return _strongest(match.significance for match in match_spots(blur, residual, weights, width))


def count_significance(
    blur: Blur, residual: Array, expected: Array, exposure: Array, width: float | None = None
) -> Array:
    """The same for photon counts. A pixel without data has no exposure.

    Notes
    -----
    A sum over few photons is skewed, and its own SD would make every chance pair a source. So it
    is taken as a multiple of one Poisson count with the same skewness, and given as the signed
    root of that count's deviance.
    """
    gain = exposure / np.maximum(expected, _LEAST_COUNTS)

    def match(spot: Blur, scene: Region) -> Array:
        variance = _above_rounding(spot.squared_adjoint(exposure * gain)[scene])
        third = spot.map(lambda psf: psf**3).adjoint(exposure * gain**2)[scene]
        score = spot.adjoint(gain * residual)[scene] / np.sqrt(variance)
        # That count over its mean, less 1. Near 0 the deviance would be all rounding.
        excess = np.maximum(score * np.maximum(third, 0) / variance**1.5, -1)
        excess[np.abs(excess) < 1e-5] = 1e-5
        return score * np.sqrt(2 * (special.xlog1py(1 + excess, excess) - excess)) / np.abs(excess)

    return _strongest(match(spot, scene) for _, spot, scene in _spots(blur, width))


def _standard_flux(
    spot: Blur, scene: Region, weights: Array, precision: Array, residual: Array
) -> Array:
    return spot.adjoint(weights * residual)[scene] / np.sqrt(precision)


def _spots(blur: Blur, width: float | None) -> Iterator[tuple[float, Blur, Region]]:
    """Each size, the blur whose PSF is that spot's image, and where ``blur``'s scene is in its own.

    No boundary folds a spot: its light outside the frame is simply not seen.
    """
    unbounded = blur.part(whole(blur.data_shape))
    for scale in SCALES:
        size = scale * (width or blur.kernel.width)
        radius = _radius(size)
        spot = unbounded.map(partial(np.pad, pad_width=radius)).map(partial(spread, size=size))
        scene = grow(whole(spot.shape), (-radius, -radius)) if blur.boundary.is_open else spot.frame
        yield size, spot, scene


def _radius(size: float) -> int:
    return int(_TRUNCATE * size + 0.5)


def _above_rounding(variance: Array) -> Array:
    """A transform's rounding must not make evidence where there are no data."""
    least = 1e3 * float(np.finfo(variance.dtype).eps) * float(variance.max())
    return np.maximum(variance, 0) + max(least, 1e-30)


def _strongest(maps: Iterable[Array]) -> Array:
    return reduce(lambda best, other: np.where(np.abs(other) > np.abs(best), other, best), maps)
