"""How a scene is cut into blocks of four colours.

A block's *core* is its share of the scene. Its *window* is the core and an overlap, and is what it
redraws. Its *patch* is the window and the halo on which that draw depends. All regions are in the
scene's coordinates.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.regions import enlarge, extent, grow, intersect, surround, whole, within
from hpcdeblur.model.types import Region, Shape

Index = tuple[int, int]

USUAL_SIDE = 1024
_FIT_SIDE = 512


@dataclass(frozen=True)
class Tiling:
    """Cores start at multiples of ``size`` in the image, so no two share a chunk of a result."""

    blur: Blur
    size: Shape
    overlap: Shape
    #: How far the prior couples pixels.
    prior_reach: int = 1

    @cached_property
    def counts(self) -> Shape:
        # A remainder under half a block joins its neighbour.
        rows, columns = (
            max(1, (n + size // 2) // size)
            for n, size in zip(self.blur.data_shape, self.size, strict=True)
        )
        return rows, columns

    @cached_property
    def blocks(self) -> list[Index]:
        """Every block, in the order of a sweep."""
        return sorted(itertools.product(range(self.counts[0]), range(self.counts[1])), key=colour)

    @property
    def halo(self) -> Shape:
        rows, columns = (max(n, self.prior_reach) for n in self.blur.kernel.reach)
        return rows, columns

    def neighbours(self, index: Index) -> list[Index]:
        rows, columns = (
            range(max(i - 1, 0), min(i + 2, n)) for i, n in zip(index, self.counts, strict=True)
        )
        return [other for other in itertools.product(rows, columns) if other != index]

    def core(self, index: Index) -> Region:
        rows, columns = (
            slice(self._edge(axis, i), self._edge(axis, i + 1)) for axis, i in enumerate(index)
        )
        return rows, columns

    def window(self, index: Index) -> Region:
        return intersect(grow(self.core(index), self.overlap), whole(self.blur.shape))

    def patch(self, index: Index) -> Region:
        return intersect(grow(self.window(index), self.halo), whole(self.blur.shape))

    def pixels(self, index: Index) -> Region:
        """The core's part of a result, in the image's coordinates."""
        return within(self.visible(index), self.blur.frame)

    def visible(self, index: Index) -> Region:
        """The part of the core that lies inside the frame."""
        return intersect(self.core(index), self.blur.frame)

    def data(self, index: Index) -> Region:
        """The pixels of the image that see nothing but the patch."""
        return self.part(index, self.blur.data_shape)

    def part(self, index: Index, shape: tuple[int, ...]) -> Region:
        """Of an array of stencils on the scene, those that lie inside the patch."""
        return enlarge(self.patch(index), self.blur.shape, shape)

    def chunk(self, index: Index, shape: tuple[int, ...]) -> Region:
        """Of an array about the scene's size, the chunks of ``size`` that this block writes."""
        rows, columns = (
            slice(i * size, n if i + 1 == count else (i + 1) * size)
            for i, size, count, n in zip(index, self.size, self.counts, shape[-2:], strict=True)
        )
        return rows, columns

    def patch_blur(self, index: Index) -> Blur:
        return self.blur.part(self.data(index), self.blur.boundary)

    def last_to_touch(self, index: Index, footprint: Shape) -> Region:
        """Which of the patch's stencils of this footprint no later block of the same sweep changes.

        Sums over these, one from each block, cover the finished draw exactly once.
        """
        if len(self.blocks) == 1:
            return slice(None), slice(None)
        parts = []
        for axis, i in enumerate(index):
            before, after = self.overlap[axis] + footprint[axis] - 1, self.overlap[axis]
            start, stop = self._edge(axis, i), self._edge(axis, i + 1)
            if i % 2:
                parts.append(slice(start - before, stop + after))
            else:
                is_last = i + 1 == self.counts[axis]
                parts.append(slice(start + after if i else 0, stop if is_last else stop - before))
        stencils = enlarge(self.patch(index), footprint, (1, 1))
        return within(intersect((parts[0], parts[1]), stencils), stencils)

    def _edge(self, axis: int, i: int) -> int:
        if i >= self.counts[axis]:
            return self.blur.shape[axis]
        return self.blur.frame[axis].start + i * self.size[axis] if i else 0


class Geometry(NamedTuple):
    """The regions that a block needs in every sweep, in its patch's own coordinates."""

    window: Region
    visible: Region
    #: For each neighbour, the part of the window that it needs, here and in its own patch.
    routes: dict[Index, tuple[Region, Region]]
    #: `Tiling.last_to_touch` for the data, the vertical and the horizontal increments.
    summed: list[Region]
    #: The parts of the halo that later colours redraw. A Gaussian draw needs no more of the past.
    seams: list[Region]


@lru_cache(4096)
def geometry(tiling: Tiling, index: Index) -> Geometry:
    window, patch, routes = tiling.window(index), tiling.patch(index), {}
    for other in tiling.neighbours(index):
        shared = intersect(window, tiling.patch(other))
        routes[other] = within(shared, patch), within(shared, tiling.patch(other))
    footprints = tiling.blur.kernel.shape, (2, 1), (1, 2)
    summed = [tiling.last_to_touch(index, footprint) for footprint in footprints]
    seams = [
        within(shared, patch)
        for other in routes
        for band in surround(patch, window)
        if colour(other) > colour(index)
        and min(extent(shared := intersect(band, tiling.window(other))))
    ]
    visible = within(tiling.visible(index), patch)
    return Geometry(within(window, patch), visible, routes, summed, seams)


def colour(index: Index) -> int:
    return 2 * (index[0] % 2) + index[1] % 2


def default_overlap(blur: Blur) -> Shape:
    """Half the PSF. If that is smooth, successive draws are then independent even at the seams."""
    rows, columns = (max(k // 2, 8) for k in blur.kernel.shape)
    return rows, columns


def widen(tiling: Tiling, overlap: Shape) -> Tiling:
    """The same blocks with at least this overlap, as far as their size allows."""
    rows, columns = (
        0 if count == 1 else max(given, min(wanted, size // 4, (size - halo) // 2))
        for count, given, wanted, size, halo in zip(
            tiling.counts, tiling.overlap, overlap, tiling.size, tiling.halo, strict=True
        )
    )
    return replace(tiling, overlap=(rows, columns))


def is_thin(tiling: Tiling, needed: Shape) -> bool:
    """Whether the overlap is less than this, or than the default, along some seam."""
    return any(
        count > 1 and overlap < max(least, wanted)
        for count, overlap, least, wanted in zip(
            tiling.counts, tiling.overlap, default_overlap(tiling.blur), needed, strict=True
        )
    )


def plan_tiling(
    blur: Blur,
    block_size: int | None = None,
    overlap: int | None = None,
    prior_reach: int = 1,
    side: int = USUAL_SIDE,
) -> Tiling:
    """Blocks of nearly equal size, as close to the request as the PSF allows.

    Without a request, they are about ``side`` wide in a large image.
    """
    single = Tiling(blur, blur.data_shape, (0, 0), prior_reach)
    if not blur.boundary.is_open:
        # These rules tie distant parts of the border together, and transforms solve them whole.
        return single
    sizes, overlaps = [], []
    for axis, (length, halo) in enumerate(zip(blur.data_shape, single.halo, strict=True)):
        # Windows of one colour must be a halo apart, or they are not independent.
        least = halo + 2 * (overlap or 0)
        if block_size is not None and block_size < min(least, length):
            width = blur.kernel.shape[axis]
            raise InputError(
                f"Blocks of {block_size} pixels are too small for a PSF {width} wide"
                + (" under this prior" if halo > blur.kernel.reach[axis] else "")
                + (f" and an overlap of {overlap}" if overlap else "")
                + f". Use a block size of at least {least}, or leave it out."
            )
        margin = default_overlap(blur)[axis] if overlap is None else overlap
        wanted = max(block_size or _default_size(blur, axis, side), least)
        # Evening out the sizes must not cost the overlap its room.
        count = max(1, min(round(length / wanted), length // min(wanted, halo + 2 * margin)))
        sizes.append(math.ceil(length / count))
        overlaps.append(0 if count == 1 else min(margin, (sizes[-1] - halo) // 2))
    return Tiling(blur, (sizes[0], sizes[1]), (overlaps[0], overlaps[1]), prior_reach)


def fit_tiling(blur: Blur, margin: int = 0) -> Tiling:
    """The tiles on which maps are fitted. Each is a problem of its own, so any margin will do."""
    tiling = plan_tiling(blur, max(_FIT_SIDE, 4 * max(blur.kernel.reach)), 0)
    return replace(tiling, overlap=(margin, margin))


def _default_size(blur: Blur, axis: int, side: int) -> int:
    """Large blocks waste least on halos, but two workers need two blocks of each colour."""
    length, halo = blur.data_shape[axis], blur.kernel.reach[axis]
    # Four bands of the least width need some room.
    if math.prod(blur.data_shape) <= max(side, 900) ** 2:
        return length
    is_longer = axis == int(blur.data_shape[1] > blur.data_shape[0])
    if not is_longer and math.prod(blur.data_shape) <= 6 * side**2:
        # Four bands keep two workers as busy as eight blocks would, with less border.
        return length
    # An even count gives every colour the same number of blocks.
    count = max(4 if is_longer else 2, 2 * round(length / (2 * side)))
    return max(math.ceil(length / count), 6 * halo, 256)
