"""A preconditioner for a `Field`, whose weights and whose data's weights may both span decades.

It adds three approximate inverses. The first is circulant, at the typical ratio of the prior's
weights to the data's, and is scaled on both sides for the local noise and stiffness. The second is
the prior's alone, for pixels outside the frame or in a hole. The third is the diagonal's.
"""

from dataclasses import replace

import numpy as np

from hpcdeblur.model import fourier
from hpcdeblur.model.field import Field
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.types import Array, Region
from hpcdeblur.solvers.cg import Operator
from hpcdeblur.solvers.spectral import spectrum

# Where two terms are right they count twice, so the diagonal is damped.
_DIAGONAL_SHARE = 0.2
#: A pixel is unseen below these shares of the usual data's weight and of its own prior's weight.
_OF_DATA, _OF_PRIOR = 0.2, 0.025
#: Added to the Laplacian's eigenvalues, since unseen pixels are held by seen ones a little way off.
_ANCHOR = 0.25
_TINY = 1e-12


def scaled_preconditioner(
    operator: PrecisionOperator[Field], window: Region, dtype: np.dtype
) -> Operator:
    """A symmetric positive definite approximation of ``H⁻¹``, for use on the window."""
    blur, field, factor = operator.blur, operator.prior, operator.prior_precision
    power = float(np.square(blur.kernel.values).sum())
    seen, noise = _data_precision(operator, power)
    links = factor * field.laplacian.diagonal(blur.shape)
    pixels = 0.0 if field.pixel_weights is None else factor * field.pixel_weights
    diagonal = np.maximum(seen + links + pixels, _TINY * noise)
    smooth = float(np.exp(np.log(links / noise + _TINY).mean())) / 4
    white = float(np.mean(pixels / noise))

    torus = blur.shape if blur.boundary.wraps else fourier.fast_shape(blur.shape)
    basis = spectrum(blur.kernel, torus, True)
    squares = np.minimum(1 / noise, (power + white + 4 * smooth) / diagonal)
    terms = [(squares, basis.eigenvalues(1.0, smooth) + white)]
    unseen = np.maximum(1 - seen / (_OF_DATA * power * noise), 0)
    held = links + (seen + pixels) / _OF_PRIOR + _TINY * noise
    if (unseen * links / held)[window].max() > 0.5:
        terms.append((4 * unseen / held, basis.roughness + _ANCHOR))
    filters = [
        (np.sqrt(a).astype(dtype), fourier.Filter((1 / b).astype(dtype), torus)) for a, b in terms
    ]
    jacobi = (_DIAGONAL_SHARE / diagonal).astype(dtype)

    def precondition(residual: Array) -> Array:
        result = jacobi * residual
        for scale, circulant in filters:
            result += scale * circulant(scale * residual)
        return result

    return precondition


def _data_precision(operator: PrecisionOperator, power: float) -> tuple[Array, Array | float]:
    """The diagonal of ``λ Aᵀ W A``, and ``λ W`` averaged over the data that see each pixel."""
    blur, weights, unit = operator.blur, operator.data_weights, operator.noise_precision
    squared = replace(blur, kernel=Kernel(blur.kernel.values**2))
    known = np.ones(blur.data_shape, bool) if weights is None else weights > 0
    cover = np.maximum(squared.adjoint(known.astype(np.float32)), 0)
    if weights is None:
        return unit * cover, unit
    # Single precision would lose the small weights of bright pixels in rounding.
    seen = np.maximum(squared.adjoint(weights.astype(np.float64)), 0).astype(np.float32)
    local = np.divide(seen, cover, out=np.ones_like(seen), where=cover > 0.01 * power)
    return unit * seen, unit * np.maximum(local, _TINY)
