"""Transform, multiply and transform back, for one real float32 image.

The image lies in *panels* of 16 columns, and the second 8 of each ride as the imaginary part of
the first. After the transform down the panels, 8 frequencies at a time are separated again,
transposed, transformed along the rows, multiplied and brought back while they are in the cache.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from hpcdeblur.compiled import kernel
from hpcdeblur.compiled.lanes import LANES, WIDTH, Integer, Memory, pointer, traced
from hpcdeblur.compiled.panels import aligned, from_lines, gather, move, to_lines
from hpcdeblur.compiled.transform import back, forward, plan

#: The filters in a bank.
BANDS = 3


class PanelFilter:
    """One filter, or with ``gains`` the `FilterBank` that they and `BANDS` real responses make.

    Responses are laid out as ``rfft2`` does on the torus, which must be one that it takes.
    """

    def __init__(
        self, responses: Sequence[Any], torus: tuple[int, int], gains: Sequence[Any] = ()
    ) -> None:
        down, across = plan(torus[0]), plan(torus[1])
        assert down is not None and across is not None
        assert (len(responses), len(gains)) in ((1, 0), (BANDS, BANDS + 1))
        self._torus, self._bands, places = torus, len(responses), _places(torus[0])
        self._width = -(-torus[1] // WIDTH) * WIDTH
        if np.iscomplexobj(responses[0]):
            responses = responses[0].real, responses[0].imag
        packed = aligned(len(places) * torus[1] * len(responses))
        # The factor that the transforms leave out. A bank's responses are applied twice.
        scale = np.float32((2 * torus[0] * torus[1]) ** (-0.5 if gains else -1))
        values = scale * np.array(responses, np.float32)
        _pack(values, down.frequencies[places[:, 0]], across.frequencies, packed)

        panels = aligned(len(gains) * torus[0] * self._width)
        padded = np.zeros((torus[0], self._width), np.float32)
        for band, gain in enumerate(gains):
            padded[: gain.shape[0], : gain.shape[1]] = gain
            own = panels.reshape(-1, len(gains), torus[0], WIDTH)[:, band]
            own[:] = padded.reshape(torus[0], -1, WIDTH).swapaxes(0, 1)
        self.tables = packed, panels, places, *down[:2], *across[:2]

    @staticmethod
    def takes(torus: tuple[int, int]) -> bool:
        return all(plan(length) is not None for length in torus)

    def __call__(self, image: Any, keep: tuple[slice, slice]) -> Any:
        """Filter the image, padded with zeros to the torus, and return the part ``keep``."""
        rows, columns = (range(n)[part] for n, part in zip(self._torus, keep, strict=True))
        if image.shape[0] > self._torus[0] or image.shape[1] > self._torus[1]:
            raise ValueError("The image is larger than the torus.")
        height = self._torus[0]
        work = aligned(self._bands * self._width * (height + WIDTH) + WIDTH * height)
        image = np.require(image, np.float32, ["C", "W"])
        out = np.empty((len(rows), len(columns)), np.float32)
        _filter(image, out, rows.start, columns.start, work, *self.tables)
        return out


@lru_cache(256)
def _places(length: int) -> Any:
    """Where each frequency up to the middle lies, and its negative. Repeats fill a batch."""
    found = plan(length)
    assert found is not None
    own = np.flatnonzero(found.frequencies <= length // 2)
    own = np.pad(own, (0, -len(own) % LANES), "edge")
    return np.stack([own, np.argsort(found.frequencies)[-found.frequencies[own]]], axis=1)


@kernel
def _pack(responses: Any, down: Any, across: Any, packed: Any) -> None:
    """Order the parts as `_filter` meets them. Two parts are a real and an imaginary one."""
    (parts, _, half), at = responses.shape, 0
    for batch in range(0, len(down), LANES):
        for column in across:
            for part in range(parts):
                for lane in range(LANES):
                    row = down[batch + lane]
                    if column < half:
                        packed[at] = responses[part, row, column]
                    else:
                        value = responses[part, -row, len(across) - column]
                        packed[at] = -value if parts == 2 and part == 1 else value
                    at += 1


@traced
def _multiply(
    line: Memory, length: Integer, count: Integer, response: Memory, start: Integer, parts: Integer
) -> None:
    with parts.when(1), count.count_from(0) as n:
        line[n * WIDTH] *= response.vector(start + n * LANES)
    with parts.when(2), count.count_from(0) as n:
        value, factor = line[n * WIDTH], response[start + n * WIDTH]
        line[n * WIDTH] = value * factor.real + value.turned(1) * factor.imaginary
    with parts.when(BANDS), count.count_from(0) as n:
        factors = {k: response.vector(start + (n * BANDS + k) * LANES) for k in range(BANDS)}
        first, *rest = (line[length * k + n * WIDTH] * factor for k, factor in factors.items())
        total = sum(rest, first)
        for k, factor in factors.items():
            line[length * k + n * WIDTH] = total * factor


@traced
def _split(
    plain: Memory, rows: Integer, gains: Memory, at: Integer, work: Memory, start: Integer
) -> None:
    """A panel times each of its gains."""
    with rows.count_from(0) as row:
        for k in range(BANDS):
            offset = (rows * k + row) * WIDTH
            work[start + offset] = plain[row * WIDTH].weighted(gains[at + offset])


@traced
def _join(
    plain: Memory, rows: Integer, gains: Memory, at: Integer, work: Memory, start: Integer
) -> None:
    """The adjoint of that, plus the panel times its last gain. The sum replaces the first band."""
    with rows.count_from(0) as row:
        *offsets, last = ((rows * k + row) * WIDTH for k in range(BANDS + 1))
        terms = (work[start + offset].weighted(gains[at + offset]) for offset in offsets)
        work[start + row * WIDTH] = sum(terms, plain[row * WIDTH].weighted(gains[at + last]))


@kernel
def _filter(
    image: Any,
    out: Any,
    top: int,
    left: int,
    space: Any,
    packed: Any,
    gains: Any,
    places: Any,
    down: Any,
    down_roots: Any,
    across: Any,
    across_roots: Any,
) -> None:
    rows, columns, zero = len(down_roots), len(across_roots), np.intp(0)
    panels, panel, bands = -(-columns // WIDTH), WIDTH * rows, BANDS if len(gains) else 1
    # A panel's bands lie side by side. After them come one plain panel, and each band's lines.
    step, length = bands * panel, panels * WIDTH * WIDTH
    work, plain = pointer(space), pointer(space[panels * step :])
    line = pointer(space[panels * step + panel :])

    for number in range(panels):
        if bands == 1:
            gather(image, number, rows, work, number * step)
        else:
            gather(image, number, rows, plain, zero)
            _split(plain, rows, pointer(gains), number * (step + panel), work, number * step)
        for band in range(bands):
            forward(work, number * step + band * panel, down, down_roots)

    parts = len(packed) // (len(places) * columns)
    for batch in range(0, len(places), LANES):
        for band in range(bands):
            to_lines(work, band * panel, step, panels, places, batch, line, band * length)
            forward(line, band * length, across, across_roots)
        _multiply(line, length, columns, pointer(packed), batch * columns * parts, parts)
        for band in range(bands):
            back(line, band * length, across, across_roots)
            from_lines(work, band * panel, step, panels, places, batch, line, band * length)

    (height, width), pixels = out.shape, pointer(out)
    for number in range(left // WIDTH, -(-(left + width) // WIDTH)):
        start, column = number * step, number * WIDTH - left
        for band in range(bands):
            back(work, start + band * panel, down, down_roots)
        if bands > 1:
            gather(image, number, rows, plain, zero)
            _join(plain, rows, pointer(gains), number * (step + panel), work, start)
        low, high = max(-column, 0), min(width - column, WIDTH)
        for row in range(height):
            at = start + WIDTH * (top + row) + low
            move(work, at, pixels, row * width + column + low, high - low)
