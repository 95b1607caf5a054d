"""Matched filters: how far a blurred spot of each size stands out of a residual."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.types import Array

#: The spots are Gaussians with these SDs, in widths of the PSF. Any size up to six widths is
#: matched by one of them to within 6%.
SCALES = (0.0, 1.5, 4.0)
_TRUNCATE = 3.0


class Match(NamedTuple):
    """For the spot of unit flux about each pixel of the scene."""

    #: The spot's SD in pixels, before the blur.
    size: float
    #: Its flux in the residual, in SDs of that flux.
    significance: Array
    #: The precision of that flux.
    precision: Array


def reach(blur: Blur) -> int:
    """How far the filters look, beyond the PSF's own reach."""
    return int(_TRUNCATE * SCALES[-1] * blur.kernel.width + 0.5)


def match_spots(blur: Blur, residual: Array, weights: Array | None = None) -> Iterator[Match]:
    """For a residual whose noise is independent, with these precisions or else with 1."""
    weights = np.ones_like(residual) if weights is None else weights
    pull, seen = blur.adjoint(weights * residual), np.maximum(blur.squared_adjoint(weights), 0)
    psf = np.pad(blur.kernel.values, reach(blur))
    # A transform's rounding must not make evidence where there are no data.
    least = max(1e-4 * float(seen.max()), 1e-30)

    def spread(values: Array, sd: float) -> Array:
        return ndimage.gaussian_filter(values, sd, mode="constant", truncate=_TRUNCATE)

    for scale in SCALES:
        size = scale * blur.kernel.width
        # The square of a Gaussian is one that is √2 times narrower.
        share = float(np.square(spread(psf, size)).sum() / np.square(psf).sum())
        precision = share * (spread(seen, size / 2**0.5) + least)
        yield Match(size, spread(pull, size) / np.sqrt(precision), precision)


def significance(blur: Blur, residual: Array, weights: Array | None = None) -> Array:
    """On the scene's pixels, the strongest of the matches, with its sign."""
    each = np.array([match.significance for match in match_spots(blur, residual, weights)])
    return np.take_along_axis(each, np.abs(each).argmax(axis=0)[None], 0)[0]
