"""Convolution with a PSF that is interpolated between nodes (Nagy and O'Leary, 1998).

Notes
-----
``A x = Σ w_n · (a_n ∗ x)``. The weights lie on the data and sum to 1 there, so a flat scene stays
flat. The image is cut at the nodes, and each piece is filtered with the few PSFs that it needs.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcdeblur.model.kernel import Kernel, convolution
from hpcdeblur.model.psf_grid import PsfGrid
from hpcdeblur.model.regions import extent, whole
from hpcdeblur.model.types import Array, Region, Shape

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
    weights: dict[int, Array]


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
        for data, seen, torus, rows in self._cells():
            source, keep = np.ascontiguousarray(scene[seen]), whole(extent(data))
            image[data] = _weighted_sum(
                (
                    down,
                    _weighted_sum(
                        (across, convolution(kernel, torus, scene.dtype, self._last)(source, keep))
                        for across, kernel in row
                    ),
                )
                for down, row in rows
            )
        return image

    def adjoint(self, image: Array) -> Array:
        scene = np.zeros(np.add(self._shape, self._last), image.dtype)
        for data, seen, torus, rows in self._cells():
            part, keep = scene[seen], whole(extent(seen))
            for down, row in rows:
                weighted = np.multiply(image[data], down, dtype=image.dtype)
                for across, kernel in row:
                    spread = convolution(kernel.flipped, torus, image.dtype, (0, 0))
                    part += spread(np.multiply(weighted, across, dtype=image.dtype), keep)
        return scene

    def _cells(self) -> Iterator[tuple[Region, Region, Shape, list]]:
        for down, across in itertools.product(*self._axes):
            rows = [
                (share[:, None], [(w, self._kernels[r][c]) for c, w in across.weights.items()])
                for r, share in down.weights.items()
            ]
            torus = down.torus, across.torus
            yield (down.data, across.data), (down.scene, across.scene), torus, rows


def _weighted_sum(terms: Iterator[tuple[Array, Array]]) -> Array:
    """Overwrites the images."""
    weights, total = next(terms)
    total *= weights.astype(total.dtype)
    for weights, image in terms:
        image *= weights.astype(image.dtype)
        total += image
    return total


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
            own = {node: shares[data] for node, shares in enumerate(weights) if shares[data].any()}
            pieces.append(_Piece(data, slice(first, data.stop + width - 1), torus, own))
    return pieces
