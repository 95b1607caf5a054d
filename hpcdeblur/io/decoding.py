"""From stored numbers to measurements: NaN where a file declares a gap, then its calibration."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcdeblur.io.lazy import Box, LazyArray
from hpcdeblur.io.stack import Saturation, Stack
from hpcdeblur.model.types import Array, Sliceable

log = logging.getLogger(__name__)

#: Given the values in a box, and the box, says which of them are empty.
GapFinder = Callable[[Array, Box], Any]


def with_gaps(stack: Stack, label: object, declaration: str, find: GapFinder) -> Stack:
    """NaN for the pixels that ``find`` picks, with a note when the first is met."""
    stored = stack.values
    if stored.dtype.kind not in "biuf":
        return stack
    everything = tuple(slice(0, n) for n in stored.shape)
    if isinstance(stored, np.ndarray) and not np.any(find(stored, everything)):
        return stack
    dtype, note = np.result_type(stored.dtype, np.float32), gap_note(label, declaration)

    def read(box: Box) -> Array:
        values = np.asarray(stored[box])
        empty = find(values, box)
        if np.any(empty):
            note()
        return np.where(empty, np.nan, values.astype(dtype, copy=False))

    return replace(
        stack,
        values=LazyArray(stored.shape, dtype, read),
        unmasked=stored if stack.unmasked is None else stack.unmasked,
        ceiling=stack.highest,
    )


def gap_note(label: object, declaration: str) -> Callable[[], None]:
    """A function that logs the note once, however often it is called."""
    text = "Pixels of %s are declared empty by %s, so they carry no data."
    return cache(lambda: log.info(text, label, declaration))


@np.errstate(over="ignore")
def equals_any(values: Array, marks: Iterable[float]) -> Array:
    """Python's numbers compare in the array's own precision, to which a writer rounded them."""
    found = np.zeros(values.shape, bool)
    for mark in marks:
        found |= np.isnan(values) if mark != mark else values == mark
    return found


def rescaled(stack: Stack, scale: ArrayLike, offset: ArrayLike) -> Stack:
    """``stored · scale + offset`` in float64. Either may be an array that broadcasts."""
    shape = stack.values.shape
    factor, shift = np.asarray(scale, np.float64), np.asarray(offset, np.float64)
    if stack.values.dtype.kind not in "iuf" or ((factor == 1).all() and not shift.any()):
        return stack

    def convert(stored: Sliceable) -> LazyArray:
        factors, shifts = np.broadcast_to(factor, shape), np.broadcast_to(shift, shape)
        return LazyArray(shape, np.float64, lambda box: stored[box] * factors[box] + shifts[box])

    if not (factor.min() > 0 and np.ptp(factor) == np.ptp(shift) == 0):
        return converted(stack, convert)

    def scaled(level: float) -> float:
        return float(level * factor.flat[0] + shift.flat[0])

    ceiling, limit = stack.highest, stack.saturation
    result = converted(stack, convert, None if ceiling is None else scaled(ceiling))
    return replace(result, saturation=limit and limit._replace(level=scaled(limit.level)))


def looked_up(stack: Stack, table: Array, first: int = 0) -> Stack:
    """Each value replaced by its row of ``table``, whose first is for the value ``first``.

    A table with columns adds a last axis.
    """

    def convert(indices: Sliceable) -> LazyArray:
        has_gaps, axes = indices.dtype.kind == "f", len(indices.shape)
        rows = table.astype(np.result_type(table, np.float32)) if has_gaps else table

        def read(box: Box) -> Array:
            stored = indices[box[:axes]]
            positions = np.nan_to_num(stored).astype(np.intp) - first
            values = rows[:, *box[axes:]].take(positions, 0, mode="clip")
            if has_gaps:
                values[np.isnan(stored)] = np.nan
            return values

        return LazyArray((*indices.shape, *table.shape[1:]), rows.dtype, read)

    rises = table.ndim == 1 and (table[1:] >= table[:-1]).all()
    return converted(stack, convert, float(table[-1]) if rises else None)


def converted(
    stack: Stack, convert: Callable[[Sliceable], Sliceable], ceiling: float | None = None
) -> Stack:
    """Convert the values both with their gaps and without."""
    unmasked = None if stack.unmasked is None else convert(stack.unmasked)
    values = convert(stack.values)
    return replace(stack, values=values, unmasked=unmasked, ceiling=ceiling, saturation=None)


def with_saturation(stack: Stack, level: Any, declaration: str, **doubts: bool) -> Stack:
    """Headers put text, 0 or a negative number where they know no level."""
    try:
        [value] = np.ravel(level).astype(np.float64).tolist()
    except (TypeError, ValueError):
        return stack
    if isinstance(level, bool) or not 0 < value < np.inf:
        return stack
    return replace(stack, saturation=Saturation(value, declaration, **doubts))


def guarded(values: Sliceable, check: Callable[[Box], None]) -> LazyArray:
    """Call ``check`` before each read, so that only the parts that are used need be there."""

    def read(box: Box) -> Array:
        check(box)
        return values[box]

    return LazyArray(values.shape, values.dtype, read)
