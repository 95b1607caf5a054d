"""Conjugate gradients for a posterior whose increment weights span orders of magnitude.

No circulant matrix is close to such an ``H``. The preconditioner adds two terms: the circulant
inverse at the mean weights, which is right for smooth errors, and the inverse of the diagonal,
which is right for pixels that an edge has cut loose or that the data barely see.
"""

import math
from functools import partial

import numpy as np

from hpcdeblur.model import fourier
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.regions import extent, whole
from hpcdeblur.model.types import Array, Operator, Region
from hpcdeblur.solvers.blend import blended
from hpcdeblur.solvers.cg import SolveInfo, conjugate_gradients
from hpcdeblur.solvers.spectral import spectrum

# Where both terms are right they count twice, so the diagonal is damped.
_DIAGONAL_SHARE = 0.7


def solve_weighted(
    operator: PrecisionOperator,
    rhs: Array,
    window: Region,
    tolerance: float,
    relative: float,
    steps: int,
) -> tuple[Array, SolveInfo]:
    """See `hpcdeblur.solvers.solve.solve`."""
    padded, free = np.zeros(operator.blur.shape, rhs.dtype), np.zeros(operator.blur.shape, bool)
    padded[window], free[window] = rhs, True
    precondition = blended(partial(_preconditioner, dtype=rhs.dtype), operator, whole(padded.shape))
    solution, info = conjugate_gradients(
        operator.apply,
        padded,
        restricted(precondition, None if free.all() else free),
        absolute=tolerance * math.sqrt(rhs.size),
        relative=relative,
        max_iterations=steps,
    )
    return solution[window], info


def restricted(precondition: Operator, free: Array | None) -> Operator:
    """A preconditioner that keeps every search direction, and so the solution, on ``free``."""
    return precondition if free is None else lambda residual: precondition(residual * free) * free


def _preconditioner(operator: PrecisionOperator, window: Region, dtype: np.dtype) -> Operator:
    """A symmetric positive definite approximation of ``H⁻¹``."""
    blur, weights = operator.blur, operator.data_weights
    stiffness = operator.prior_precision * operator.prior.diagonal(blur.shape)
    diagonal = operator.diagonal(dtype)
    typical = 1.0 if weights is None else float(weights.mean()) or 1.0
    smooth = float(stiffness.mean()) / 4
    jacobi = (_DIAGONAL_SHARE / np.maximum(diagonal, 1e-6 * diagonal.mean()))[window].astype(dtype)

    torus = blur.shape if blur.boundary.wraps else fourier.fast_shape(extent(window))
    basis = spectrum(blur.kernel, torus, True)
    inverse = (1 / basis.eigenvalues(operator.noise_precision * typical, smooth)).astype(dtype)
    circulant = fourier.Filter(inverse, torus)

    def precondition(residual: Array) -> Array:
        result = jacobi * residual
        result += circulant(residual)
        return result

    return precondition
