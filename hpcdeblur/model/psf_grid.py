"""PSFs that are known at the nodes of a grid, and interpolated between them."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array, Region


class PsfGrid:
    """An immutable grid that compares by value. It is bilinear, and constant beyond its nodes.

    ``values[r, c]`` is the PSF at the image's pixel ``(rows[r], columns[c])``. Those increase.
    """

    def __init__(self, values: ArrayLike, rows: ArrayLike, columns: ArrayLike) -> None:
        arrays = [np.array(each, np.float64, order="C") for each in (values, rows, columns)]
        for each in arrays:
            each.flags.writeable = False
        self.values, self.rows, self.columns = arrays
        assert self.values.shape[:-2] == (len(self.rows), len(self.columns))
        self._key = (self.values.shape, *(each.tobytes() for each in arrays))

    @classmethod
    def of_cells(cls, values: Array, image_shape: tuple[int, ...]) -> Self:
        """With the nodes at the centres of equal cells."""
        return cls(values, *cell_centres(values.shape[:2], image_shape))

    @cached_property
    def kernels(self) -> list[list[Kernel]]:
        return [[Kernel(values) for values in row] for row in self.values]

    def at(self, row: float, column: float) -> Array:
        down, across = _shares(self.rows, [row])[:, 0], _shares(self.columns, [column])[:, 0]
        return np.einsum("r,c,rckl->kl", down, across, self.values)

    def weights(self, image_shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Each row of nodes' share of every row of pixels, and the same for the columns."""
        down, across = (np.arange(length) for length in image_shape)
        return _shares(self.rows, down), _shares(self.columns, across)

    def part(self, region: Region) -> "PsfGrid":
        """The nodes that a region needs, counted from its first pixel."""
        down, across = _needed(self.rows, region[0]), _needed(self.columns, region[1])
        rows, columns = self.rows[down] - region[0].start, self.columns[across] - region[1].start
        return PsfGrid(self.values[down, across], rows, columns)

    def map(self, change: Callable[[Array], Array]) -> "PsfGrid":
        values = [[change(values) for values in row] for row in self.values]
        return PsfGrid(values, self.rows, self.columns)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PsfGrid) and self._key == other._key


def cell_centres(counts: tuple[int, ...], image_shape: tuple[int, ...]) -> tuple[Array, Array]:
    rows, columns = (
        (np.arange(count) + 0.5) * length / count - 0.5
        for count, length in zip(counts, image_shape, strict=True)
    )
    return rows, columns


def _shares(nodes: Array, positions: ArrayLike) -> Array:
    return np.array([np.interp(positions, nodes, own) for own in np.eye(len(nodes))])  # type: ignore[arg-type]


def _needed(nodes: Array, pixels: slice) -> slice:
    first = np.searchsorted(nodes, pixels.start, "right") - 1
    return slice(max(int(first), 0), int(np.searchsorted(nodes, pixels.stop - 1)) + 1)
