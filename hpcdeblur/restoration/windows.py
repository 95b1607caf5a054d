"""Improve a large scene one window at a time, so that the cost per pixel does not grow with it.

Each window is improved with the rest of the scene held fixed. That is block coordinate descent on
the whole image's objective, so it has the same minimum. Windows overlap, which leaves no seams.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import psutil
from scipy import fft

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.regions import extent, whole, within
from hpcdeblur.model.types import Array, Region
from hpcdeblur.restoration.problem import Progress

#: About the largest window whose arrays stay in the processor's cache.
SIDE = 512


@dataclass(frozen=True)
class Window:
    """The pixels of a scene that may change (``inner``), and those they depend on (``outer``)."""

    parent: Blur
    inner: Region
    outer: Region

    @property
    def blur(self) -> Blur:
        """The blur of the scene on ``outer``. Its false borders are out of ``inner``'s reach."""
        rows, columns = extent(self._region_of(self.parent.data_shape))
        return Blur(self.parent.kernel, (rows, columns), self.parent.boundary)

    @property
    def free(self) -> Array | None:
        """Which pixels of ``outer`` may change, or None if all may."""
        if self.inner == self.outer:
            return None
        free = np.zeros(extent(self.outer), bool)
        free[within(self.inner, self.outer)] = True
        return free

    def cut(self, array: Array) -> Array:
        """The window's part of an array shaped like the scene, the data or some increments."""
        return np.ascontiguousarray(array[self._index(self._region_of(array.shape))])

    def cut_all(self, arrays: Sequence[Array] | None) -> list[Array] | None:
        return None if arrays is None else [self.cut(array) for array in arrays]

    def paste(self, part: Array, scene: Array) -> None:
        scene[self._index(self.inner)] = part[within(self.inner, self.outer)]

    def _region_of(self, shape: tuple[int, ...]) -> Region:
        rows, columns = (
            slice(part.start, part.stop + size - full)
            for part, size, full in zip(self.outer, shape, self.parent.shape, strict=True)
        )
        return rows, columns

    def _index(self, region: Region) -> Any:
        if not self.parent.boundary.wraps or region == whole(self.parent.shape):
            return region
        axes = zip(region, self.parent.shape, strict=True)
        return np.ix_(*(np.arange(part.start, part.stop) % size for part, size in axes))


def colours(blur: Blur) -> list[list[Window]]:
    """Windows that cover the scene, in groups whose members are not coupled to each other."""
    rows, columns = (
        _spans(size, reach, blur.boundary.wraps)
        for size, reach in zip(blur.shape, blur.kernel.reach, strict=True)
    )
    groups = [
        [Window(blur, (r[0], c[0]), (r[1], c[1])) for r, c in product(rows[i::2], columns[j::2])]
        for i, j in product((0, 1), repeat=2)
    ]
    return [group for group in groups if group]


def sweep(
    blur: Blur, scene: Array, improve: Callable[[Window], Array], progress: Progress | None = None
) -> None:
    """Replace each window of the scene by ``improve(window)``, on every core at hand."""
    groups = colours(blur)
    done, total = 0, sum(map(len, groups))
    with ThreadPoolExecutor(_cores()) as pool:
        for group in groups:
            # A lone window stays in this thread, where Ctrl-C can reach it.
            parts = (pool.map if len(group) > 1 else map)(improve, group)
            for window, part in zip(group, parts, strict=True):
                window.paste(part, scene)
                done += 1
                if progress is not None:
                    progress(done / total)


def _spans(size: int, reach: int, periodic: bool) -> list[tuple[slice, slice]]:
    """The inner and outer extent of each window along one axis."""
    side, overlap = max(SIDE, 8 * reach), max(SIDE // 16, reach)
    # Round a torus, two colours alternate only if the number of windows is even.
    count = 2 * math.floor(size / side / 2 + 0.25) if periodic else round(size / side)
    if count < 2:
        return [(slice(0, size), slice(0, size))]
    length = fft.next_fast_len(math.ceil(size / count) + overlap + 2 * reach, True) - 2 * reach
    starts = np.linspace(0, size if periodic else size - length, count, endpoint=not periodic)
    low, high = (-reach, 2 * size) if periodic else (0, size)
    return [
        (slice(at, at + length), slice(max(at - reach, low), min(at + length + reach, high)))
        for at in starts.round().astype(int).tolist()
    ]


def _cores() -> int:
    """The cores that this process may use, which under a batch system are not all there are."""
    process = psutil.Process()
    allowed = process.cpu_affinity() if hasattr(process, "cpu_affinity") else None
    return min(len(allowed) if allowed else psutil.cpu_count() or 1, 16)
