"""Improve a large scene one window at a time, so that the cost per pixel does not grow with it.

Each window is improved with the rest of the scene held fixed. That is block coordinate descent on
the whole image's objective, so it has the same minimum. Windows overlap, which leaves no seams.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import psutil
from scipy import fft

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.regions import enlarge, grow, whole, within
from hpcdeblur.model.types import Array, Region
from hpcdeblur.restoration.problem import Progress
from hpcdeblur.sampling.tiling import Index, Tiling, colour

#: About the largest window whose arrays stay in the processor's cache.
SIDE = 512


@dataclass(frozen=True)
class Window:
    """The pixels of a scene that may change (``region``), and those they depend on (``patch``)."""

    parent: Blur
    region: Region
    patch: Region

    @property
    def blur(self) -> Blur:
        """The blur of the scene on the patch. Its false borders are out of the window's reach."""
        data = enlarge(self.patch, self.parent.shape, self.parent.data_shape)
        return self.parent.part(data, self.parent.boundary)

    @property
    def free(self) -> Region:
        """The window in the patch's own coordinates."""
        return within(self.region, self.patch)

    def cut(self, array: Array) -> Array:
        """The patch's part of an array shaped like the scene, the data or some increments."""
        part = enlarge(self.patch, self.parent.shape, array.shape)
        return np.ascontiguousarray(array[self._index(part)])

    def cut_all(self, arrays: Sequence[Array] | None) -> list[Array] | None:
        return None if arrays is None else [self.cut(array) for array in arrays]

    def paste(self, values: Array, scene: Array) -> None:
        scene[self._index(self.region)] = values

    def _index(self, region: Region) -> Any:
        if not self.parent.boundary.wraps or region == whole(self.parent.shape):
            return region
        axes = zip(region, self.parent.shape, strict=True)
        return np.ix_(*(np.arange(part.start, part.stop) % size for part, size in axes))


def colours(blur: Blur) -> list[list[Window]]:
    """Windows that cover the scene, in groups whose members are not coupled to each other."""
    axes = zip(blur.data_shape, blur.kernel.reach, strict=True)
    (height, down), (width, across) = (_blocks(*axis, blur.boundary.wraps) for axis in axes)
    tiling = Tiling(blur, (height, width), (down, across))
    return [[_window(tiling, i) for i in group] for _, group in groupby(tiling.blocks, colour)]


def sweep(
    blur: Blur, scene: Array, improve: Callable[[Window], Array], progress: Progress | None = None
) -> None:
    """Replace each window of the scene by ``improve(window)``, on every core at hand."""
    groups = colours(blur)
    done, total = 0, sum(map(len, groups))
    with ThreadPoolExecutor(cores()) as pool:
        for group in groups:
            # A lone window stays in this thread, where Ctrl-C can reach it.
            parts = (pool.map if len(group) > 1 else map)(improve, group)
            for window, part in zip(group, parts, strict=True):
                window.paste(part, scene)
                done += 1
                if progress is not None:
                    progress(done / total)


def _blocks(length: int, reach: int, wraps: bool) -> tuple[int, int]:
    """The size of the blocks along one axis, and their overlap."""
    count = length / max(SIDE, 8 * reach)
    # Round a torus, two colours alternate only if the number of blocks is even.
    count = 2 * math.floor(count / 2 + 0.25) if wraps else round(count)
    return (length, 0) if count < 2 else (math.ceil(length / count), max(SIDE // 32, reach // 2))


def _window(tiling: Tiling, index: Index) -> Window:
    if not tiling.blur.boundary.wraps:
        return Window(tiling.blur, tiling.window(index), tiling.patch(index))
    # Round a torus nothing is clipped. A patch is a torus too, so it needs a fast length.
    region = grow(tiling.core(index), tiling.overlap)
    rows, columns = (
        slice(p.start, p.start + fft.next_fast_len(p.stop - p.start, True)) if count > 1 else own
        for p, own, count in zip(grow(region, tiling.halo), region, tiling.counts, strict=True)
    )
    return Window(tiling.blur, region, (rows, columns))


def cores() -> int:
    """The cores that this process may use, which under a batch system are not all there are."""
    process = psutil.Process()
    allowed = process.cpu_affinity() if hasattr(process, "cpu_affinity") else None
    return min(len(allowed) if allowed else psutil.cpu_count() or 1, 16)
