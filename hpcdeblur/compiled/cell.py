"""Four filters with bilinear weights, in five transforms where they would take eight apart."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcdeblur.compiled import inner_kernel, kernel
from hpcdeblur.compiled.lanes import LANES, WIDTH, Integer, Memory, pointer, traced
from hpcdeblur.compiled.panels import aligned, from_lines, gather, move, to_lines
from hpcdeblur.compiled.transform import back, forward

_CORNERS = 4


class Cell:
    """`PanelFilter`s with complex responses on one torus, row by row, and their weights.

    Those are the products of two rows of ``down`` and two of ``across``, on the image's pixels.
    """

    def __init__(self, filters: Sequence[Any], down: Any, across: Any) -> None:
        _, _, *self._plans = filters[0].tables
        self._responses = tuple(each.tables[0] for each in filters)
        self._shape = down.shape[1], across.shape[1]
        self._torus = height, width = len(self._plans[2]), len(self._plans[4])
        width += -width % WIDTH
        # Each pixel's two weights lie side by side, in rows and in panels.
        self._down = np.zeros((height, 2), np.float32)
        self._down[: down.shape[1]] = down.T
        padded = np.zeros((2, width), np.float32)
        padded[:, : across.shape[1]] = across
        self._across = np.ascontiguousarray(padded.reshape(2, -1, WIDTH).swapaxes(0, 1))
        self._space = _CORNERS * width * height + 2 * width * WIDTH

    def blend(self, scene: Any) -> Any:
        """``Σ weights · filter(scene)``."""
        return self._run(_blend, scene, self._shape)

    def share_out(self, image: Any, shape: tuple[int, int]) -> Any:
        """``Σ filter(weights · image)``, of this shape."""
        return self._run(_share_out, image, shape)

    def _run(self, function: Any, image: Any, shape: tuple[int, int]) -> Any:
        if (np.maximum(image.shape, shape) > self._torus).any():
            raise ValueError("The image is larger than the torus.")
        image, out = np.require(image, np.float32, ["C", "W"]), np.empty(shape, np.float32)
        weights = self._down, self._across
        function(image, out, aligned(self._space), self._responses, *weights, *self._plans)
        return out


@traced
def _add_product(
    line: Memory, length: Integer, count: Integer, response: Memory, start: Integer
) -> None:
    """Add the first line, times a response, to the second."""
    with count.count_from(0) as n:
        value, factor = line[n * WIDTH], response[start + n * WIDTH]
        line[length + n * WIDTH] += value * factor.real + value.turned(1) * factor.imaginary


@traced
def _weigh(
    work: Memory, start: Integer, rows: Integer, down: Memory, across: Memory, at: Integer
) -> None:
    """Replace a panel by its four shares, which lie one after another."""
    with rows.count_from(0) as row:
        value = work[start + row * WIDTH]
        for corner in range(_CORNERS):
            share = value.weighted(across[at + corner % 2 * WIDTH])
            place = start + (rows * corner + row) * WIDTH
            work[place] = share * down.repeated(row * 2 + corner // 2)


@traced
def _sum(
    work: Memory, start: Integer, rows: Integer, down: Memory, across: Memory, at: Integer
) -> None:
    """The adjoint of that."""
    with rows.count_from(0) as row:
        first, *rest = (
            work[start + (rows * corner + row) * WIDTH].weighted(across[at + corner % 2 * WIDTH])
            * down.repeated(row * 2 + corner // 2)
            for corner in range(_CORNERS)
        )
        work[start + row * WIDTH] = sum(rest, first)


@inner_kernel
def _scatter(work: Any, start: int, number: int, out: Any) -> None:
    (height, width), pixels = out.shape, pointer(out)
    count = min(width - number * WIDTH, WIDTH)
    for row in range(height):
        move(work, start + WIDTH * row, pixels, row * width + number * WIDTH, count)


@kernel
def _blend(
    scene: Any,
    out: Any,
    space: Any,
    responses: Any,
    down_weights: Any,
    across_weights: Any,
    places: Any,
    down: Any,
    down_roots: Any,
    across: Any,
    across_roots: Any,
) -> None:
    rows, columns, zero = len(down_roots), len(across_roots), np.intp(0)
    panels, panel = -(-columns // WIDTH), WIDTH * rows
    step, length = _CORNERS * panel, panels * WIDTH * WIDTH
    work, line = pointer(space), pointer(space[panels * step :])
    product = space[panels * step + length :]
    for number in range(panels):
        gather(scene, number, rows, work, number * step)
        forward(work, number * step, down, down_roots)
    for batch in range(0, len(places), LANES):
        to_lines(work, zero, step, panels, places, batch, line, zero)
        forward(line, zero, across, across_roots)
        for corner in range(_CORNERS):
            product[:] = 0
            _add_product(line, length, columns, pointer(responses[corner]), 2 * batch * columns)
            back(line, length, across, across_roots)
            from_lines(work, corner * panel, step, panels, places, batch, line, length)
    for number in range(-(-out.shape[1] // WIDTH)):
        for corner in range(_CORNERS):
            back(work, number * step + corner * panel, down, down_roots)
        at = 2 * WIDTH * number
        _sum(work, number * step, rows, pointer(down_weights), pointer(across_weights), at)
        _scatter(work, number * step, number, out)


@kernel
def _share_out(
    image: Any,
    out: Any,
    space: Any,
    responses: Any,
    down_weights: Any,
    across_weights: Any,
    places: Any,
    down: Any,
    down_roots: Any,
    across: Any,
    across_roots: Any,
) -> None:
    rows, columns, zero = len(down_roots), len(across_roots), np.intp(0)
    panels, panel = -(-columns // WIDTH), WIDTH * rows
    step, length = _CORNERS * panel, panels * WIDTH * WIDTH
    work, line = pointer(space), pointer(space[panels * step :])
    total = space[panels * step + length :]
    for number in range(panels):
        gather(image, number, rows, work, number * step)
        at = 2 * WIDTH * number
        _weigh(work, number * step, rows, pointer(down_weights), pointer(across_weights), at)
        for corner in range(_CORNERS):
            forward(work, number * step + corner * panel, down, down_roots)
    for batch in range(0, len(places), LANES):
        total[:] = 0
        for corner in range(_CORNERS):
            to_lines(work, corner * panel, step, panels, places, batch, line, zero)
            forward(line, zero, across, across_roots)
            _add_product(line, length, columns, pointer(responses[corner]), 2 * batch * columns)
        back(line, length, across, across_roots)
        from_lines(work, zero, step, panels, places, batch, line, length)
    for number in range(-(-out.shape[1] // WIDTH)):
        back(work, number * step, down, down_roots)
        _scatter(work, number * step, number, out)
