"""Moving an image into panels, and its frequencies between those and lines. See `filter`."""

from typing import Any

import numpy as np

from hpcdeblur.compiled import inner_kernel
from hpcdeblur.compiled.lanes import LANES, WIDTH, Integer, Memory, pointer, traced, transposed


def aligned(size: int) -> Any:
    """A vector that straddles two cache lines takes twice as long to move."""
    values = np.empty(size + LANES, np.float32)
    return values[-values.__array_interface__["data"][0] // 4 % LANES :][:size]


@traced
def move(source: Memory, at: Integer, target: Memory, to: Integer, count: Integer) -> None:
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
def _transpose(line: Memory, start: Integer) -> None:
    """The two squares that come from one panel."""
    for square in range(2):
        places = [start + (square * LANES + row) * WIDTH for row in range(LANES)]
        for at, value in zip(places, transposed([line[at] for at in places]), strict=True):
            line[at] = value


@inner_kernel
def gather(image: Any, number: int, rows: int, target: Any, start: int) -> None:
    """One panel of the image, padded with zeros."""
    (height, width), pixels = image.shape, pointer(image)
    count = min(width - number * WIDTH, WIDTH)
    for at in range(start + (WIDTH * height if count == WIDTH else 0), start + WIDTH * rows):
        target[at] = 0
    for row in range(height):
        move(pixels, row * width + number * WIDTH, target, start + WIDTH * row, count)


@inner_kernel
def to_lines(
    work: Any, first: int, step: int, panels: int, places: Any, batch: int, line: Any, to: int
) -> None:
    """A batch of frequencies, from panels that lie a step apart."""
    for number in range(panels):
        start, at = first + number * step, to + number * WIDTH * WIDTH
        for lane in range(LANES):
            own, other = places[batch + lane, 0], places[batch + lane, 1]
            _separate(work, start + WIDTH * own, start + WIDTH * other, line, at + WIDTH * lane)
        _transpose(line, at)


@inner_kernel
def from_lines(
    work: Any, first: int, step: int, panels: int, places: Any, batch: int, line: Any, to: int
) -> None:
    for number in range(panels):
        start, at = first + number * step, to + number * WIDTH * WIDTH
        _transpose(line, at)
        for lane in range(LANES):
            own, other = places[batch + lane, 0], places[batch + lane, 1]
            _merge(work, start + WIDTH * own, start + WIDTH * other, line, at + WIDTH * lane)
