"""Arrays that are read or computed only when sliced."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hpcdeblur.io.stack import check_length
from hpcdeblur.model.types import Array, Sliceable

Box = tuple[slice, ...]

_BAND_PIXELS = 1 << 21
_MAPPED_BYTES = 32 << 20


class LazyArray:
    """NumPy's basic indexing on top of ``read``, which is given a plain slice for each axis."""

    def __init__(self, shape: Sequence[int], dtype: DTypeLike, read: Callable[[Box], Any]) -> None:
        self.shape = tuple(int(n) for n in shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.ndim = len(self.shape)
        self._read = read

    def __getitem__(self, key: Any, /) -> Array:
        parts = list(key) if isinstance(key, tuple) else [key]
        gap = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
        del parts[gap : gap + 1]
        parts[gap:gap] = [slice(None)] * (self.ndim - len(parts))
        box, within = [], []
        for part, length in zip(parts, self.shape, strict=True):
            picked = range(length)[part if isinstance(part, slice) else operator.index(part)]
            span = picked if isinstance(picked, range) else range(picked, picked + 1)
            low, high = sorted((span[0], span[-1])) if span else (0, -1)
            box.append(slice(low, high + 1))
            within.append(slice(None, None, span.step) if isinstance(picked, range) else 0)
        shape = box_shape(tuple(box))
        values = self._read(tuple(box)) if all(shape) else np.empty(shape)
        return np.asarray(values, dtype=self.dtype)[tuple(within)]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype=dtype)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def row_bands(rows: slice, width: int) -> Iterator[slice]:
    """Split rows into bands that are small enough to hold several times over."""
    step = max(1, _BAND_PIXELS // max(width, 1))
    for start in range(rows.start, rows.stop, step):
        yield slice(start, min(start + step, rows.stop))


def in_bands(
    shape: Sequence[int], dtype: DTypeLike, read: Callable[[Box], Array], weight: int = 1
) -> LazyArray:
    """A 2-D array computed a band at a time, so that a large slice needs no large temporaries.

    ``weight`` is the number of values that ``read`` holds for each pixel.
    """

    def read_bands(box: Box) -> Array:
        rows, columns = box
        values = np.empty(box_shape(box), dtype)
        for band in row_bands(rows, weight * values.shape[1]):
            values[band.start - rows.start : band.stop - rows.start] = read((band, columns))
        return values

    return LazyArray(shape, dtype, read_bands)


def pieces(array: Sliceable) -> Iterator[tuple[tuple[Any, ...], Array]]:
    """The index and values of each band of each plane, in storage order."""
    if len(array.shape) == 1:
        yield (slice(None),), np.asarray(array[:])
        return
    *frames, rows, columns = array.shape
    for frame in np.ndindex(*frames):
        for band in row_bands(slice(0, rows), columns):
            key = (*frame, band, slice(0, columns))
            yield key, np.asarray(array[key])


def transposed(array: Sliceable) -> LazyArray:
    """The array with its axes reversed, for files that are stored column by column."""
    return LazyArray(array.shape[::-1], array.dtype, lambda box: array[box[::-1]].T)


def within(array: Sliceable, part: Box) -> LazyArray:
    def read(box: Box) -> Array:
        pairs = zip(box, part, strict=True)
        return array[tuple(slice(s.start + at.start, s.stop + at.start) for s, at in pairs)]

    return LazyArray(box_shape(part), array.dtype, read)


def mirrored(array: LazyArray, axes: Sequence[bool]) -> LazyArray:
    """The array reversed along each axis that is marked."""

    def read(box: Box) -> Array:
        return np.flip(array[mirrored_box(box, array.shape, axes)], tuple(np.flatnonzero(axes)))

    return LazyArray(array.shape, array.dtype, read) if any(axes) else array


def mirrored_box(box: Box, shape: Sequence[int], axes: Sequence[bool]) -> Box:
    spans = zip(box, shape, axes, strict=True)
    return tuple(slice(n - s.stop, n - s.start) if is_so else s for s, n, is_so in spans)


def covers(mask: Sequence[int], shape: Sequence[int]) -> bool:
    """Whether a mask of one shape has a plane for each frame of the other, or one for all."""
    pairs = zip(mask[::-1], shape[::-1], strict=False)
    alike = len(mask) <= len(shape) and tuple(mask[-2:]) == tuple(shape[-2:])
    return alike and all(own in (1, wanted) for own, wanted in pairs)


def broadcast(array: Sliceable, shape: Sequence[int]) -> LazyArray:
    def read(box: Box) -> Array:
        spans = zip(box[-len(array.shape) :], array.shape, strict=True)
        key = tuple(span if n > 1 else slice(0, 1) for span, n in spans)
        return np.broadcast_to(array[key], box_shape(box))

    return LazyArray(shape, array.dtype, read)


def with_shape(array: Sliceable, shape: Sequence[int]) -> LazyArray:
    """The same values under a shape that differs only in its axes of length 1."""

    def read(box: Box) -> Array:
        spans = iter([span for span, n in zip(box, shape, strict=True) if n > 1])
        key = tuple(next(spans) if n > 1 else slice(0, 1) for n in array.shape)
        return array[key].reshape(box_shape(box))

    return LazyArray(shape, array.dtype, read)


def on_disk(path: Path, offset: int, shape: Sequence[int], dtype: DTypeLike) -> LazyArray:
    """An uncompressed C-ordered array that starts at byte ``offset`` of a file."""
    stored = np.dtype(dtype)
    check_length(path, offset + math.prod(shape) * stored.itemsize)
    path = path.absolute()

    def read(box: Box) -> Array:
        # Touched pages count as resident memory until unmapped, so map a slab at a time.
        values = np.empty(box_shape(box), stored.newbyteorder("="))
        axis = next((i for i, n in enumerate(values.shape) if n > 1), 0)
        step = max(1, _MAPPED_BYTES // (math.prod(shape[axis + 1 :]) * stored.itemsize))
        for start in range(0, values.shape[axis], step):
            slab = (*[slice(None)] * axis, slice(start, start + step))
            values[slab] = np.memmap(path, stored, "r", offset, tuple(shape))[box][slab]
        return values

    return LazyArray(shape, stored, read)
