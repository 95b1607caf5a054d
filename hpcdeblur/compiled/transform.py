"""In-place FFTs of several lines at once, which leave their frequencies in digit-reversed order.

Going out decimates in frequency, and coming back in time, so a filter never has to reorder.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from hpcdeblur.compiled import inner_kernel
from hpcdeblur.compiled.lanes import WIDTH, Integer, Lanes, Memory, pointer, traced

#: A length must be a product of these.
RADICES = 8, 9, 6, 4, 2, 3, 5, 7


class Plan(NamedTuple):
    radices: Any
    #: The cosine and sine of each multiple of 2π / length.
    roots: Any
    #: The frequency that ends up in each place.
    frequencies: Any


@lru_cache(256)
def plan(length: int) -> Plan | None:
    """None if the length has a large prime factor."""
    radices, rest, order = [], length, np.zeros(1, np.intp)
    for radix in RADICES:
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    for radix in reversed(radices):
        order = (np.arange(radix)[:, None] + radix * order).ravel()
    angles = 2 * np.pi * np.arange(length) / length
    roots = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    return Plan(np.array(radices, np.intp), roots, order) if rest == 1 else None


def _dft(points: list[Lanes], sign: int) -> list[Lanes]:
    count = len(points)
    if count == 2:
        return [points[0] + points[1], points[0] - points[1]]
    if factor := next((n for n in (2, 3) if count > n and count % n == 0), 0):
        parts, result = [_dft(points[n::factor], sign) for n in range(factor)], list(points)
        for k, column in enumerate(zip(*parts, strict=True)):
            rotated = [_rotated(value, n * k / count, sign) for n, value in enumerate(column)]
            result[k :: count // factor] = _dft(rotated, sign)
        return result
    # Opposite points share their cosines and sines, which halves the plain sum.
    half, angle = range(1, count // 2 + 1), 2 * math.pi / count
    sums = {n: points[n] + points[-n] for n in half}
    differences = {n: points[n] - points[-n] for n in half}
    result = [sum(sums.values(), points[0])] * count
    for k in half:
        even = sum((sums[n] * math.cos(k * n * angle) for n in half), points[0])
        first, *rest = (differences[n] * math.sin(k * n * angle) for n in half)
        odd = sum(rest, first).turned(sign)
        result[k], result[-k] = even + odd, even - odd
    return result


def _rotated(value: Lanes, turns: float, sign: int) -> Lanes:
    if turns in (0, 0.25):
        return value.turned(sign) if turns else value
    angle = 2 * math.pi * turns
    return value * math.cos(angle) + value.turned(sign) * math.sin(angle)


def _butterfly(
    data: Memory, places: list[Integer], sign: int, roots: Memory, turn: Integer | None
) -> None:
    """Twiddle factors come after it on the way out, and before it on the way back."""

    def twiddled(n: int, value: Lanes) -> Lanes:
        if turn is None or not n:
            return value
        at = turn * (2 * n)
        return value * roots.repeated(at) + value.turned(sign) * roots.repeated(at + 1)

    points = [twiddled(n, data[at]) if sign > 0 else data[at] for n, at in enumerate(places)]
    for n, value in enumerate(_dft(points, sign)):
        data[places[n]] = twiddled(n, value) if sign < 0 else value


def _transform(sign: int) -> Any:
    @traced
    def stage(
        data: Memory, start: Integer, roots: Memory, size: Integer, blocks: Integer, count: Integer
    ) -> None:
        step = count * WIDTH
        for radix in RADICES:
            with size.when(radix), blocks.count_from(0) as block:
                places = [start + step * (block * radix + n) for n in range(radix)]
                _butterfly(data, places, sign, roots, None)
                with count.count_from(1) as index:
                    later = [at + index * WIDTH for at in places]
                    _butterfly(data, later, sign, roots, index * blocks)

    @inner_kernel
    def transform(data: Any, start: int, radices: Any, roots: Any) -> None:
        """Transform the lines from ``start`` on, unscaled."""
        done = 1
        for number in range(len(radices)):
            radix = radices[number if sign < 0 else -1 - number]
            rest = len(roots) // (done * radix)
            blocks, count = (done, rest) if sign < 0 else (rest, done)
            stage(data, start, pointer(roots), radix, blocks, count)
            done *= radix

    return transform


forward, back = _transform(-1), _transform(1)
