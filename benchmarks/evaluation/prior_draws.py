"""Draws from the prior on weighted increments."""

import math

import numpy as np
from scipy import fft

from hpcdeblur.errors import SolverError
from hpcdeblur.model.boundary import Boundary
from hpcdeblur.model.fourier import laplacian_response, second_difference
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.types import Array, Shape
from hpcdeblur.solvers.cg import Operator, conjugate_gradients


def draw_prior(
    prior: Laplacian, shape: Shape, prior_precision: float, rng: np.random.Generator
) -> Array:
    """A scene with the density ``exp(−δ/2 · xᵀ L x)``, and mean 0 if the edges leave that open.

    ``Dᵀ √W z`` has the covariance ``L`` for white ``z``, so solving with ``L`` gives ``L⁻¹``.
    """
    noise = [rng.standard_normal(part.shape) for part in prior.increments(np.zeros(shape))]
    if prior.weights is not None:
        noise = [part * np.sqrt(w) for part, w in zip(noise, prior.weights, strict=True)]
    scene, info = conjugate_gradients(
        prior.apply,
        prior.add_adjoint(noise, np.zeros(shape)),
        _unweighted_inverse(prior.boundary, shape),
        relative=1e-8,
        max_iterations=20_000,
    )
    if not info.converged:
        raise SolverError(
            "The prior's weights span too wide a range to draw from. Raise the least."
        )
    return scene / math.sqrt(prior_precision)


def _unweighted_inverse(boundary: Boundary, shape: Shape) -> Operator:
    """The pseudo-inverse of ``L`` without weights, in the basis that makes it diagonal."""
    if boundary.wraps:
        eigenvalues = laplacian_response(shape)
    else:
        pinned = boundary.is_dark
        rows, columns = ((np.arange(n) + pinned) / (2 * (n + pinned)) for n in shape)
        eigenvalues = second_difference(rows)[:, None] + second_difference(columns)
    eigenvalues[eigenvalues == 0] = np.inf
    if boundary.wraps:
        return lambda image: fft.irfft2(fft.rfft2(image) / eigenvalues, shape)
    if boundary.is_dark:
        return lambda image: fft.idstn(fft.dstn(image, 1) / eigenvalues, 1)
    return lambda image: fft.idctn(fft.dctn(image) / eigenvalues)
