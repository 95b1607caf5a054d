"""Conjugate gradients for a posterior whose increment weights span orders of magnitude.

No circulant matrix is close to such an ``H``. The preconditioner adds two terms: the circulant
inverse at the mean weights, which is right for smooth errors, and the inverse of the diagonal,
which is right for pixels that an edge has cut loose or that the data barely see.
"""

import math
from dataclasses import replace

import numpy as np

from hpcdeblur.model import fourier
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.posterior import Posterior
from hpcdeblur.model.prior import Prior
from hpcdeblur.model.regions import whole
from hpcdeblur.model.types import Array, Shape
from hpcdeblur.solvers.cg import Operator, SolveInfo, conjugate_gradients
from hpcdeblur.solvers.spectral import spectrum

# Where both terms are right they count twice, so the diagonal is damped.
_DIAGONAL_SHARE = 0.7


def solve_weighted(
    posterior: Posterior,
    rhs: Array,
    free: Array | None = None,
    *,
    tolerance: float = 0.0,
    relative: float = 0.0,
    max_iterations: int = 2000,
) -> tuple[Array, SolveInfo]:
    """Solve ``H x = rhs`` for the pixels where ``free`` is true, the others held at zero.

    ``tolerance`` and ``relative`` mean what they do in `hpcdeblur.solvers.block.solve`.
    """
    return conjugate_gradients(
        posterior.apply,
        rhs,
        restricted(preconditioner(posterior, rhs.dtype), free),
        absolute=tolerance * math.sqrt(rhs.size),
        relative=relative,
        max_iterations=max_iterations,
    )


def restricted(precondition: Operator, free: Array | None) -> Operator:
    """A preconditioner that keeps every search direction, and so the solution, on ``free``."""
    return precondition if free is None else lambda residual: precondition(residual * free) * free


def preconditioner(posterior: Posterior, dtype: np.dtype) -> Operator:
    """A symmetric positive definite approximation of ``H⁻¹``."""
    blur, weights = posterior.blur, posterior.data_weights
    stiffness = posterior.prior_precision * prior_diagonal(posterior.prior, blur.shape)
    squared = replace(blur, kernel=Kernel(blur.kernel.values**2))
    seen = squared.adjoint(np.ones(blur.data_shape, dtype) if weights is None else weights)
    diagonal = posterior.noise_precision * np.maximum(seen, 0) + stiffness
    typical = 1.0 if weights is None else float(weights.mean()) or 1.0
    smooth = float(stiffness.mean()) / 4
    jacobi = (_DIAGONAL_SHARE / np.maximum(diagonal, 1e-6 * diagonal.mean())).astype(dtype)

    torus = blur.shape if blur.boundary == "periodic" else fourier.fast_shape(blur.shape)
    basis = spectrum(blur.kernel, torus, True)
    inverse = (1 / basis.eigenvalues(posterior.noise_precision * typical, smooth)).astype(dtype)

    def precondition(residual: Array) -> Array:
        result = jacobi * residual
        result += fourier.filtered(residual, inverse, torus, whole(blur.shape))
        return result

    return precondition


def prior_diagonal(prior: Prior, shape: Shape) -> Array:
    """The diagonal of ``L``: the sum of the weights that touch each pixel."""
    total = np.zeros(shape, np.float32)
    all_weights = prior.weights or [np.ones_like(part) for part in prior.increments(total)]
    for weights, (down, across) in zip(all_weights, prior.steps, strict=True):
        if prior.edges == "periodic":
            total += weights + np.roll(weights, (down, across), (0, 1))
            continue
        if prior.edges == "free":
            weights = np.pad(weights, [(down, down), (abs(across), abs(across))])
        for top, left in (0, max(-across, 0)), (down, max(across, 0)):
            total += weights[top : top + shape[0], left : left + shape[1]]
    return total
