"""A coarse-grid correction for large areas that carry little or no data.

There ``H`` is the bare Laplacian, whose smooth modes are far softer than a preconditioner built
for full data expects. They are solved for on a coarse grid.
"""

import math
import threading
import weakref

import numpy as np
from scipy import ndimage, sparse

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.types import Array, Operator, Region
from hpcdeblur.solvers.sparse_factor import SparseFactor

_MAX_NODES = 60_000
_MAX_ENTRIES = 3_000_000
_MAX_VERSIONS = 3


# By the identity of the weights, for as long as they live: a block asks again in every sweep.
_built: dict[int, dict[tuple, Operator | None]] = {}
_lock = threading.Lock()


def coarse_correction(
    blur: Blur, weights: Array | None, window: Region, typical: float, ratio: float
) -> Operator | None:
    """A positive semi-definite term to add to the preconditioner, or None if there is no hole.

    The precision is ``Aᵀ (weights / typical) A + ratio · L``.
    """
    if weights is None:
        return None
    with _lock:
        if id(weights) not in _built:
            _built[id(weights)] = {}
            weakref.finalize(weights, _built.pop, id(weights), None)
        known, key = _built[id(weights)], (blur, str(window), typical, ratio)
        if key not in known:
            # Chains share the weights, but each may be at a ratio of its own.
            if len(known) >= _MAX_VERSIONS:
                known.clear()
            known[key] = _build(blur, weights, window, typical, ratio)
        return known[key]


def _build(
    blur: Blur, weights: Array, window: Region, typical: float, ratio: float
) -> Operator | None:
    kernel = blur.kernel.values
    poor = weights < 0.1 * typical
    # A gap narrower than the PSF is seen through its neighbours, and needs no help.
    width = max(2, int(math.sqrt(1 / np.square(kernel).sum()) / 2))
    if poor.sum() < width**2 or not ndimage.minimum_filter(poor, width).any():
        return None
    coverage = np.maximum(blur.adjoint(weights.astype(np.float64))[window], 0) / typical
    hole = coverage < 0.7
    spacing = max(width // 2, math.ceil(math.sqrt(hole.sum() / _MAX_NODES)), 1)
    spacing += spacing % 2 if spacing > 1 else 0
    down, across = (_interpolation(size, spacing) for size in hole.shape)
    nodes = np.flatnonzero(down.T @ hole.astype(np.float32) @ across)
    if not nodes.size:
        return None
    ends = [(p.start > 0, p.stop < n) for p, n in zip(window, blur.shape, strict=True)]
    roughness = sparse.kron(_stiffness(down, ends[0]), across.T @ across)
    roughness += sparse.kron(down.T @ down, _stiffness(across, ends[1]))
    seen = down.T @ coverage @ across
    data = _data_term(blur, weights / typical, window, spacing, nodes, seen)
    matrix = data + ratio * sparse.csr_array(roughness)[nodes][:, nodes]
    factor = SparseFactor(matrix)

    def correct(residual: Array) -> Array:
        coarse = np.zeros((down.shape[1], across.shape[1]))
        coarse.flat[nodes] = factor.solve((down.T @ residual @ across).ravel()[nodes])
        return (down @ (coarse @ across.T)).astype(residual.dtype)

    return correct


def _data_term(
    blur: Blur, weights: Array, window: Region, spacing: int, nodes: Array, seen: Array
) -> sparse.sparray:
    """``AᵀW A`` between the nodes' tent functions, summed over cells of half a spacing.

    Where that would be too large, or the border is not a plain cut, it is lumped to its row sums
    ``seen``. That is too stiff along a hole's rim, and takes about five times the iterations.
    """
    cell, tent = max(spacing // 2, 1), 1 - np.abs(np.arange(1 - spacing, spacing)) / spacing
    blurred = np.pad(blur.kernel.values, spacing - 1)
    for axis in 0, 1:
        blurred = ndimage.convolve1d(blurred, tent, axis, mode="constant")
    # Datum i sees the tent of node n through blurred[i + shift − n · spacing].
    shifts = [
        k - 2 + spacing - p.start + cell // 2
        for k, p in zip(blur.kernel.shape, window, strict=True)
    ]
    stamp = blurred[shifts[0] % cell :: cell, shifts[1] % cell :: cell]
    rim = np.flatnonzero(seen.flat[nodes] > 1e-9)
    if not blur.boundary.is_open or rim.size * stamp.size > _MAX_ENTRIES:
        return sparse.diags_array(seen.flat[nodes])
    for axis in 0, 1:
        weights = np.add.reduceat(weights, np.arange(0, weights.shape[axis], cell), axis)
    # A border of empty cells takes whatever falls outside the data.
    roots = np.pad(np.sqrt(weights), 1)
    rows, columns = (
        np.clip((at * (spacing // cell) - shift // cell)[:, None] + within.ravel() + 1, 0, n - 1)
        for at, shift, within, n in zip(
            np.unravel_index(nodes[rim], seen.shape),
            shifts,
            np.indices(stamp.shape),
            roots.shape,
            strict=True,
        )
    )
    entries = (roots[rows, columns] * stamp.ravel()).ravel()
    places = np.repeat(rim, stamp.size), (rows * roots.shape[1] + columns).ravel()
    images = sparse.csr_array((entries, places), shape=(len(nodes), roots.size))
    images.eliminate_zeros()
    # A trace of the lumped term keeps the sum definite whatever the cells miss.
    return images @ images.T + sparse.diags_array(1e-6 * seen.flat[nodes])


def _interpolation(size: int, spacing: int) -> sparse.csr_array:
    """Linear interpolation from nodes this far apart, the first of them on the first pixel."""
    count = math.ceil((size - 1) / spacing) + 1
    distance = np.abs(np.arange(size)[:, None] / spacing - np.arange(count))
    return sparse.csr_array(np.maximum(1 - distance, 0))


def _stiffness(basis: sparse.csr_array, pinned: tuple[bool, bool]) -> sparse.csr_array:
    size = basis.shape[0]
    steps = sparse.eye_array(size + 1, size) - sparse.eye_array(size + 1, size, k=-1)
    differences = sparse.csr_array(steps)[1 - pinned[0] : size + pinned[1]] @ basis
    return differences.T @ differences
