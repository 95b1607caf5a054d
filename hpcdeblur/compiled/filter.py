"""Transform, multiply and transform back, for one real float32 image.

The image lies in *panels* of 16 columns, and the second 8 of each ride as the imaginary part of
the first. After the transform down the panels, 8 frequencies at a time are separated again,
transposed, transformed along the rows, multiplied and brought back while they are in the cache.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from hpcdeblur.compiled import kernel
from hpcdeblur.compiled.lanes import LANES, WIDTH, Integer, Memory, pointer, traced, transposed
from hpcdeblur.compiled.transform import back, forward, plan


class PanelFilter:
    """``response`` is laid out as ``rfft2`` does on the torus, which must be one that it takes."""

    def __init__(self, response: Any, torus: tuple[int, int]) -> None:
        down, across = plan(torus[0]), plan(torus[1])
        assert down is not None and across is not None
        self._torus, places = torus, _places(torus[0])
        parts = 2 if np.iscomplexobj(response) else 1
        packed = _aligned(len(places) * torus[1] * parts)
        values = np.ascontiguousarray(response, np.complex64 if parts == 2 else np.float32)
        values = values.view(np.float32).reshape(*response.shape, parts)
        _pack(values, down.frequencies[places[:, 0]], across.frequencies, packed)
        self._tables = packed, places, *down[:2], *across[:2]

    @staticmethod
    def takes(torus: tuple[int, int]) -> bool:
        return all(plan(length) is not None for length in torus)

    def __call__(self, image: Any, keep: tuple[slice, slice]) -> Any:
        """Filter the image, padded with zeros to the torus, and return the part ``keep``."""
        rows, columns = (range(n)[part] for n, part in zip(self._torus, keep, strict=True))
        if image.shape[0] > self._torus[0] or image.shape[1] > self._torus[1]:
            raise ValueError("The image is larger than the torus.")
        width = -(-self._torus[1] // WIDTH) * WIDTH
        work = _aligned(width * (self._torus[0] + WIDTH))
        image = np.require(image, np.float32, ["C", "W"])
        out = np.empty((len(rows), len(columns)), np.float32)
        _filter(image, out, rows.start, columns.start, work, *self._tables)
        return out


def _aligned(size: int) -> Any:
    """A vector that straddles two cache lines takes twice as long to move."""
    values = np.empty(size + LANES, np.float32)
    return values[-values.__array_interface__["data"][0] // 4 % LANES :][:size]


@lru_cache(256)
def _places(length: int) -> Any:
    """Where each frequency up to the middle lies, and its negative. Repeats fill a batch."""
    found = plan(length)
    assert found is not None
    own = np.flatnonzero(found.frequencies <= length // 2)
    own = np.pad(own, (0, -len(own) % LANES), "edge")
    return np.stack([own, np.argsort(found.frequencies)[-found.frequencies[own]]], axis=1)


@kernel
def _pack(response: Any, down: Any, across: Any, packed: Any) -> None:
    """Order the response as `_filter` meets it, with the factors that the transforms leave out."""
    rows, half, parts = response.shape
    scale, at = np.float32(0.5 / (rows * len(across))), 0
    for batch in range(0, len(down), LANES):
        for column in across:
            for part in range(parts):
                for row in down[batch : batch + LANES]:
                    if column < half:
                        packed[at] = scale * response[row, column, part]
                    else:
                        value = scale * response[-row, len(across) - column, part]
                        packed[at] = -value if part else value
                    at += 1


@traced
def _move(source: Memory, at: Integer, target: Memory, to: Integer, count: Integer) -> None:
    """Copy up to one row of a panel."""
    with count.when(WIDTH):
        target[to] = source[at]
    with count.unless(WIDTH), count.count_from(0) as n:
        target.copy_float(to + n, source, at + n)


@traced
def _separate(work: Memory, own: Integer, other: Integer, line: Memory, at: Integer) -> None:
    """From a frequency and its negative, twice the spectra of the two halves of a panel."""
    first, second = work[own], work[other].conjugate()
    line[at], line[at + LANES * WIDTH] = first + second, (first - second).turned(-1)


@traced
def _merge(work: Memory, own: Integer, other: Integer, line: Memory, at: Integer) -> None:
    first, second = line[at], line[at + LANES * WIDTH].turned(1)
    work[other], work[own] = (first - second).conjugate(), first + second


@traced
def _transpose(line: Memory, squares: Integer) -> None:
    with squares.count_from(0) as square:
        places = [(square * LANES + row) * WIDTH for row in range(LANES)]
        for at, value in zip(places, transposed([line[at] for at in places]), strict=True):
            line[at] = value


@traced
def _multiply(
    line: Memory, count: Integer, response: Memory, start: Integer, parts: Integer
) -> None:
    with parts.when(1), count.count_from(0) as n:
        line[n * WIDTH] *= response.vector(start + n * LANES)
    with parts.when(2), count.count_from(0) as n:
        value, factor = line[n * WIDTH], response[start + n * WIDTH]
        line[n * WIDTH] = value * factor.real + value.turned(1) * factor.imaginary


@kernel
def _filter(
    image: Any,
    out: Any,
    top: int,
    left: int,
    space: Any,
    packed: Any,
    places: Any,
    down: Any,
    down_roots: Any,
    across: Any,
    across_roots: Any,
) -> None:
    rows, columns = len(down_roots), len(across_roots)
    panels, panel = -(-columns // WIDTH), WIDTH * rows
    work, line = pointer(space), pointer(space[panels * panel :])

    (height, width), pixels = image.shape, pointer(image)
    for number in range(panels):
        start, count = number * panel, min(width - number * WIDTH, WIDTH)
        for at in range(start + (WIDTH * height if count == WIDTH else 0), start + panel):
            work[at] = 0
        for row in range(height):
            _move(pixels, row * width + number * WIDTH, work, start + WIDTH * row, count)
        forward(work, start, down, down_roots)

    parts = len(packed) // (len(places) * columns)
    for batch in range(0, len(places), LANES):
        for number in range(panels):
            for lane in range(LANES):
                own, other = places[batch + lane, 0], places[batch + lane, 1]
                start, at = number * panel, WIDTH * (number * WIDTH + lane)
                _separate(work, start + WIDTH * own, start + WIDTH * other, line, at)
        _transpose(line, 2 * panels)
        forward(line, np.intp(0), across, across_roots)
        _multiply(line, columns, pointer(packed), batch * columns * parts, parts)
        back(line, np.intp(0), across, across_roots)
        _transpose(line, 2 * panels)
        for number in range(panels):
            for lane in range(LANES):
                own, other = places[batch + lane, 0], places[batch + lane, 1]
                start, at = number * panel, WIDTH * (number * WIDTH + lane)
                _merge(work, start + WIDTH * own, start + WIDTH * other, line, at)

    (height, width), pixels = out.shape, pointer(out)
    for number in range(left // WIDTH, -(-(left + width) // WIDTH)):
        start, column = number * panel, number * WIDTH - left
        back(work, start, down, down_roots)
        low, high = max(-column, 0), min(width - column, WIDTH)
        for row in range(height):
            at = start + WIDTH * (top + row) + low
            _move(work, at, pixels, row * width + column + low, high - low)
