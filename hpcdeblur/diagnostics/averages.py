"""Averages of an image over a region or across a line, read one chunk's part at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hpcdeblur.model.types import Array, Region, Shape, Sliceable

Point = tuple[float, float]
Reader = Callable[[Region], Array]


def chunk_parts(region: Region, chunk: Shape) -> Iterator[Region]:
    """Cut a region along the borders of chunks, row by row."""
    down, across = (
        [
            slice(max(start, part.start), min(start + size, part.stop))
            for start in range(part.start // size * size, part.stop, size)
        ]
        for part, size in zip(region, chunk, strict=True)
    )
    return ((rows, columns) for rows in down for columns in across)


class Area:
    """A rectangle or, given a mask of the whole image, those of its pixels that the mask marks.

    A mask that holds fractions gives each pixel's weight.
    """

    def __init__(self, region: Region, chunk: Shape, mask: Sliceable | None = None) -> None:
        self._parts: list[tuple[Region, Array | None]] = []
        self.pixels, self.is_weighted = 0, False
        #: The range of the mask's values, 0 apart.
        self.lowest, self.highest = math.inf, -math.inf
        for part in chunk_parts(region, chunk):
            if mask is None:
                self._parts.append((part, None))
                self.pixels += math.prod(axis.stop - axis.start for axis in part)
                continue
            values = np.asarray(mask[part])
            inside = (values != 0) & ~np.isnan(values)
            if (marks := values[inside].astype(np.float64)).size:
                self._parts.append((part, np.where(inside, values, values.dtype.type(0))))
                self.pixels += marks.size
                self.is_weighted |= bool((marks != np.round(marks)).any())
                self.lowest = min(self.lowest, marks.min())
                self.highest = max(self.highest, marks.max())

    def average(self, read: Reader) -> Array:
        sums, weight = [], 0.0
        for part, marks in self._parts:
            values, inside = read(part), True if marks is None else marks != 0
            if marks is not None and self.is_weighted:
                values = np.multiply(values, marks, dtype=np.float64)
                weight += np.sum(marks, dtype=np.float64)
            sums.append(np.sum(values, dtype=np.float64, where=inside))
        return np.asarray(np.sum(sums) / (weight or self.pixels))


@dataclass(frozen=True)
class Line:
    """Points one pixel apart from ``start`` towards ``end``, each a (row, column).

    A point's value is the average of ``width`` bilinear samples, one pixel apart across the line.
    """

    start: Point
    end: Point
    width: int
    chunk: Shape

    @property
    def points(self) -> int:
        return math.floor(math.dist(self.start, self.end) + 1e-9) + 1

    @property
    def direction(self) -> Array:
        return np.subtract(self.end, self.start) / math.dist(self.start, self.end)

    def at(self, distance: float | Array) -> Array:
        """The row and column at this distance from the start, along a last axis."""
        return np.add(self.start, np.multiply.outer(distance, self.direction))

    def fits(self, shape: tuple[int, ...]) -> bool:
        corners = self._across(np.array([0.0, self.points - 1.0]), np.array([0, self.width - 1.0]))
        return bool(((corners >= 0) & (corners <= np.subtract(shape, 1))).all())

    def average(self, read: Reader) -> Array:
        """Pixels that are NaN are left out, and a point with no others is NaN."""
        total, weight = np.zeros((2, self.points))
        for part, rows, columns, matrix in self._parts:
            values = read(part)[rows, columns].astype(np.float64)
            total += matrix @ np.nan_to_num(values)
            weight += matrix @ np.isfinite(values)
        return total / np.where(weight > 0, weight, np.nan)

    def _across(self, distances: Array, lanes: Array) -> Array:
        offsets = np.outer(lanes - (self.width - 1) / 2, self.direction[::-1] * (1, -1))
        # Rounding keeps a sample that lies on a pixel from touching the next.
        return np.round(self.at(distances)[:, None] + offsets, 9)

    @cached_property
    def _parts(self) -> list[tuple[Region, Array, Array, sparse.csr_array]]:
        """For each chunk: the box to read, the pixels in it, and their weights at each point."""
        samples = self._across(np.arange(self.points), np.arange(self.width))[:, :, None]
        pixels = np.floor(samples).astype(int) + np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
        weights = np.prod(1 - np.abs(samples - pixels), axis=-1)
        used = weights > 0
        points, pixels, weights = np.nonzero(used)[0], pixels[used], weights[used]
        _, chunks = np.unique(pixels // self.chunk, axis=0, return_inverse=True)
        parts = []
        for chunk in range(chunks.max() + 1):
            own = np.flatnonzero(chunks == chunk)
            (top, left), (bottom, right) = pixels[own].min(axis=0), pixels[own].max(axis=0)
            box = slice(int(top), int(bottom) + 1), slice(int(left), int(right) + 1)
            entries = weights[own], (points[own], np.arange(len(own)))
            matrix = sparse.csr_array(entries, shape=(self.points, len(own)))
            parts.append((box, pixels[own, 0] - top, pixels[own, 1] - left, matrix))
        return parts
