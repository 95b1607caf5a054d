"""A coarse-grid correction for large areas that carry little or no data.

There ``H`` is the bare Laplacian, whose smooth modes are far softer than a preconditioner built
for full data expects. They are solved for on a coarse grid, with ``AᵀW A`` lumped to its row sums.
"""

import math
import weakref

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.types import Array, Region
from hpcdeblur.solvers.cg import Operator

_MAX_NODES = 60_000


# By the identity of the weights, for as long as they live: a block asks again in every sweep.
_latest: dict[int, tuple[tuple, Operator | None]] = {}


def hole_correction(
    blur: Blur, weights: Array | None, window: Region, typical: float, ratio: float
) -> Operator | None:
    """A positive semi-definite term to add to the preconditioner, or None if there is no hole.

    The precision is ``Aᵀ (weights / typical) A + ratio · L``.
    """
    if weights is None:
        return None
    key, arguments = id(weights), (blur, window, typical, ratio)
    if key not in _latest:
        weakref.finalize(weights, _latest.pop, key, None)
    if key not in _latest or _latest[key][0] != arguments:
        _latest[key] = arguments, _build(blur, weights, window, typical, ratio)
    return _latest[key][1]


def _build(
    blur: Blur, weights: Array, window: Region, typical: float, ratio: float
) -> Operator | None:
    kernel = blur.kernel.values
    poor = weights < 0.1 * typical
    # A gap narrower than the PSF is seen through its neighbours, and needs no help.
    width = max(2, int(math.sqrt(1 / np.square(kernel).sum()) / 2))
    if poor.sum() < width**2 or not ndimage.minimum_filter(poor, width).any():
        return None
    coverage = np.maximum(blur.adjoint(weights.astype(np.float64))[window], 0)
    hole = coverage < 0.7 * typical
    spacing = max(1, width // 2, math.ceil(math.sqrt(hole.sum() / _MAX_NODES)))
    down, across = (_interpolation(size, spacing) for size in hole.shape)
    nodes = np.flatnonzero(down.T @ hole.astype(np.float32) @ across)
    if not nodes.size:
        return None
    ends = [(p.start > 0, p.stop < n) for p, n in zip(window, blur.shape, strict=True)]
    roughness = sparse.kron(_stiffness(down, ends[0]), across.T @ across)
    roughness += sparse.kron(down.T @ down, _stiffness(across, ends[1]))
    mass = sparse.diags_array((down.T @ coverage @ across).ravel())
    matrix = mass / typical + ratio * roughness
    factor = splu(
        sparse.csr_array(matrix)[nodes][:, nodes].tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        options={"SymmetricMode": True, "DiagPivotThresh": 0},
    )

    def correct(residual: Array) -> Array:
        coarse = np.zeros((down.shape[1], across.shape[1]))
        coarse.flat[nodes] = factor.solve((down.T @ residual @ across).ravel()[nodes])
        return (down @ (coarse @ across.T)).astype(residual.dtype)

    return correct


def _interpolation(size: int, spacing: int) -> sparse.csr_array:
    """Linear interpolation from evenly spread nodes, the first and last on the end pixels."""
    count = math.ceil((size - 1) / spacing) + 1
    distance = np.abs(np.linspace(0, count - 1, size)[:, None] - np.arange(count))
    return sparse.csr_array(np.maximum(1 - distance, 0))


def _stiffness(basis: sparse.csr_array, pinned: tuple[bool, bool]) -> sparse.csr_array:
    size = basis.shape[0]
    steps = sparse.eye_array(size + 1, size) - sparse.eye_array(size + 1, size, k=-1)
    differences = sparse.csr_array(steps)[1 - pinned[0] : size + pinned[1]] @ basis
    return differences.T @ differences
