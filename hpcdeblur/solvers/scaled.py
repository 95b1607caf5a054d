"""A preconditioner for a `Field` with a term on the pixels, whose weights may span decades.

It adds three kinds of approximate inverse. The first is circulant, and is scaled on both sides for
the local noise and stiffness. Where the prior's weights span a wide range there are two of these,
one for loose areas and one for stiff, blended smoothly. The second is the prior's alone, for pixels
outside the frame or in a hole. The third is the diagonal's.
"""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from hpcdeblur.model import fourier
from hpcdeblur.model.field import Field
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.regions import extent
from hpcdeblur.model.types import Array, Operator, Region
from hpcdeblur.solvers.spectral import spectrum

# Where two terms are right they count twice, so the diagonal is damped.
_DIAGONAL_SHARE = 0.15
#: Where the two circulants stand among the prior's weights, and the most that scaling adds to one.
_PERCENTILES, _MOST_GAIN = (0.5, 80), 2
#: A pixel is unseen below these shares of the usual data's weight and of its own prior's weight.
_OF_DATA, _OF_PRIOR = 0.08, 0.005
#: Added to the Laplacian's eigenvalues, since unseen pixels are held by seen ones a little way off.
_ANCHOR = 0.18
_TINY = 1e-12


def scaled_preconditioner(operator: PrecisionOperator[Field], window: Region) -> Operator:
    """A symmetric positive definite approximation of ``H⁻¹`` on the window, in float32."""
    blur, field, factor, dtype = operator.blur, operator.prior, operator.prior_precision, np.float32
    power = float(np.square(blur.kernel.values).sum())
    seen, noise = _data_precision(operator, power)
    links = factor * field.laplacian.diagonal(blur.shape)
    assert field.pixel_weights is not None
    pixels = factor * field.pixel_weights
    diagonal = np.maximum(seen + links + pixels, _TINY * noise)

    torus = blur.shape if blur.boundary.wraps else fourier.fast_shape(extent(window))
    basis, terms = spectrum(blur.kernel, torus, True), []
    for share, smooth, white in _levels(links / (4 * noise), pixels / noise, blur.kernel.width):
        squares = share * np.minimum(_MOST_GAIN / noise, (power + white + 4 * smooth) / diagonal)
        terms.append((squares, basis.eigenvalues(1.0, smooth) + white))
    unseen = np.maximum(1 - seen / (_OF_DATA * power * noise), 0)
    held = links + (seen + pixels) / _OF_PRIOR + _TINY * noise
    if (unseen * links / held)[window].max() > 0.5:
        terms.append((8 * unseen / held, basis.roughness + _ANCHOR))
    filters = [
        (np.sqrt(a[window]).astype(dtype), fourier.Filter((1 / b).astype(dtype), torus))
        for a, b in terms
    ]
    jacobi = (_DIAGONAL_SHARE / diagonal[window]).astype(dtype)

    def precondition(residual: Array) -> Array:
        result = jacobi * residual
        for scale, circulant in filters:
            result += scale * circulant(scale * residual)
        return result

    return precondition


def _levels(links: Array, pixels: Array, width: float) -> list[tuple[Any, float, float]]:
    """Each circulant's share of every pixel, and its weights on the increments and the pixels."""
    logs = np.log(links + _TINY)
    # A term on the pixels that outweighs the increments' makes their range harmless.
    if np.median(pixels[::5, ::5]) > np.median(links[::5, ::5]):
        return [(1.0, float(np.exp(logs.mean())), float(pixels.mean()))]
    # Shares that change within a PSF's width would mix frequencies that the data tell apart.
    side = 2 * round(2 * width) + 1
    logs = ndimage.uniform_filter(ndimage.uniform_filter(logs, side), side // 2 | 1)
    loose, stiff = np.percentile(logs[::3, ::3], _PERCENTILES).tolist()
    share = np.clip((logs - loose) / max(stiff - loose, 1.0), 0, 1)
    return [
        (part, math.exp(level), float(np.average(pixels, weights=part + _TINY)))
        for part, level in ((1 - share, loose), (share, stiff))
    ]


def _data_precision(operator: PrecisionOperator, power: float) -> tuple[Array, Array | float]:
    """The diagonal of ``λ Aᵀ W A``, and ``λ W`` averaged over the data that see each pixel."""
    blur, weights, unit = operator.blur, operator.data_weights, operator.noise_precision
    known = np.ones(blur.data_shape, bool) if weights is None else weights > 0
    cover = np.maximum(blur.squared_adjoint(known.astype(np.float32)), 0)
    if weights is None:
        return unit * cover, unit
    # Single precision would lose the small weights of bright pixels in rounding.
    seen = np.maximum(blur.squared_adjoint(weights.astype(np.float64)), 0).astype(np.float32)
    local = np.divide(seen, cover, out=np.ones_like(seen), where=cover > 0.01 * power)
    return unit * seen, unit * np.maximum(local, _TINY)
