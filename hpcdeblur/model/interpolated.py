"""Convolution with a PSF that is interpolated between nodes (Nagy and O'Leary, 1998).

Notes
-----
``A x = Σ w_n · (a_n ∗ x)``. The weights lie on the data and sum to 1 there, so a flat scene stays
flat. The image is cut at the nodes, and each piece is filtered with the few PSFs that it needs.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpcdeblur.model.fourier import Filter
from hpcdeblur.model.kernel import Kernel, convolution
from hpcdeblur.model.psf_grid import PsfGrid
from hpcdeblur.model.regions import whole
from hpcdeblur.model.types import Array, Shape

if TYPE_CHECKING:
    from hpcdeblur.compiled.cell import Cell

#: Few lengths, so that pieces share their nodes' filters.
_LENGTHS = sorted(base << power for base in (16, 20, 24, 28) for power in range(12))
#: Larger pieces would leave the processor's cache.
_USUAL_LENGTH = 384
#: What a call costs, as if its piece were this much longer.
_OVERHEAD = 32


class _Piece(NamedTuple):
    """Along one axis: the data, the scene that they see, and the nodes' weights on the data."""

    data: slice
    scene: slice
    torus: int
    nodes: list[int]
    weights: Array


class InterpolatedFilter:
    """From a scene with its margins to the data, and back."""

    def __init__(
        self, kernels: Sequence[Sequence[Kernel]], weights: Sequence[Array], nodes: Sequence[Array]
    ) -> None:
        self._kernels, (height, width) = kernels, kernels[0][0].shape
        self._axes = list(map(_pieces, weights, nodes, (height, width)))
        self._last = height - 1, width - 1
        self._shape = weights[0].shape[1], weights[1].shape[1]

    @classmethod
    def of(cls, grid: PsfGrid, data_shape: Shape) -> "InterpolatedFilter":
        return cls(grid.kernels, grid.weights(data_shape), (grid.rows, grid.columns))

    @classmethod
    def squared(cls, grid: PsfGrid, data_shape: Shape) -> "InterpolatedFilter":
        """The matrix of the squares of its entries.

        The square of a sum over nodes is a sum over pairs of neighbours, taken by their midpoints.
        """
        (count_down, count_across), weights = grid.values.shape[:2], []
        for own in grid.weights(data_shape):
            halves = np.arange(2 * len(own) - 1)
            weights.append(own[halves // 2] * own[(halves + 1) // 2])

        def product(row: int, column: int) -> Kernel:
            corners = grid.values[row // 2 : (row + 3) // 2, column // 2 : (column + 3) // 2]
            return Kernel((corners * corners[::-1, ::-1]).sum(axis=(0, 1)))

        rows, columns = range(2 * count_down - 1), range(2 * count_across - 1)
        kernels = [[product(row, column) for column in columns] for row in rows]
        return cls(kernels, weights, (grid.rows, grid.columns))

    def forward(self, scene: Array) -> Array:
        image = np.empty(self._shape, scene.dtype)
        for down, across in itertools.product(*self._axes):
            filters = [
                convolution(kernel, (down.torus, across.torus), scene.dtype, self._last)
                for kernel in self._kernels_of(down, across)
            ]
            source = np.ascontiguousarray(scene[down.scene, across.scene])
            image[down.data, across.data] = _blend(filters, down.weights, across.weights, source)
        return image

    def adjoint(self, image: Array) -> Array:
        scene = np.zeros(np.add(self._shape, self._last), image.dtype)
        for down, across in itertools.product(*self._axes):
            filters = [
                convolution(kernel.flipped, (down.torus, across.torus), image.dtype, (0, 0))
                for kernel in self._kernels_of(down, across)
            ]
            source = np.ascontiguousarray(image[down.data, across.data])
            part = scene[down.scene, across.scene]
            part += _share_out(filters, down.weights, across.weights, source, part.shape)
        return scene

    def _kernels_of(self, down: _Piece, across: _Piece) -> list[Kernel]:
        return [self._kernels[row][column] for row in down.nodes for column in across.nodes]


def _blend(filters: Sequence[Filter], down: Array, across: Array, scene: Array) -> Array:
    """The weighted sum of the filtered scenes. The filters go row by row."""
    if compiled := _cell(filters, down, across):
        return compiled.blend(scene)
    image = np.zeros((down.shape[1], across.shape[1]), scene.dtype)
    for apply, weights in zip(filters, _products(down, across, scene.dtype), strict=True):
        image += weights * apply(scene, whole(image.shape))
    return image


def _share_out(
    filters: Sequence[Filter], down: Array, across: Array, image: Array, shape: Shape
) -> Array:
    """The sum of the filtered shares of the image."""
    if compiled := _cell(filters, down, across):
        return compiled.share_out(image, shape)
    scene = np.zeros(shape, image.dtype)
    for apply, weights in zip(filters, _products(down, across, image.dtype), strict=True):
        scene += apply(weights * image, whole(shape))
    return scene


def _products(down: Array, across: Array, dtype: np.dtype) -> Iterator[Array]:
    return itertools.starmap(np.outer, itertools.product(down.astype(dtype), across.astype(dtype)))


def _cell(filters: Sequence[Filter], down: Array, across: Array) -> "Cell | None":
    """Between four nodes, a compiled kernel lets their filters share a transform."""
    if (len(down), len(across)) != (2, 2) or filters[0].compiled is None:
        return None
    from hpcdeblur.compiled.cell import Cell

    return Cell([each.compiled for each in filters], down, across)


def _pieces(weights: Array, nodes: Array, width: int) -> list[_Piece]:
    """Cut at the nodes, unless those lie so close that one piece for all of them costs less."""
    length = weights.shape[1]
    cuts = np.unique(np.clip([0, *np.ceil(nodes), length], 0, length)).astype(int).tolist()
    return min(
        (_pieces_between(each, weights, width) for each in (cuts, [0, length])),
        key=lambda pieces: sum(len(p.weights) * (p.torus + _OVERHEAD) for p in pieces),
    )


def _pieces_between(cuts: list[int], weights: Array, width: int) -> list[_Piece]:
    longest, pieces = max(_USUAL_LENGTH, 4 * width) - width + 1, []
    for start, stop in itertools.pairwise(cuts):
        size = math.ceil((stop - start) / math.ceil((stop - start) / longest))
        torus = next(each for each in _LENGTHS if each >= size + width - 1)
        for first in range(start, stop, size):
            data = slice(first, min(first + size, stop))
            nodes = np.flatnonzero(weights[:, data].any(axis=1)).tolist()
            pieces.append(
                _Piece(
                    data, slice(first, data.stop + width - 1), torus, nodes, weights[nodes, data]
                )
            )
    return pieces
