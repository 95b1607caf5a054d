"""What was drawn on an image after the blur: runs of one value, its *ink*, that end in a cliff.

From each pixel at the rim of a run, a short *ray* of pixels leads outwards. Beside a blurred
plateau, or a run that chance made, the ray starts near the run's value. Beside an overlay it is
at once as far from that value as it will get.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hpcdeblur.io.lazy import Box, LazyArray, in_bands, row_bands
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.regions import grow, intersect, whole, within
from hpcdeblur.model.types import Array, Region, Sliceable

#: The shortest run, which the strokes of the smallest legible letters hold, and a ray's length.
_RUN = _RAY = 5
#: More cliffs than a run or two of chance can have.
_FEWEST_CLIFFS = 4 * _RUN
#: Of each band, only so many rays in a direction are followed, and so many values counted.
_MOST_RAYS, _MOST_VALUES = 20_000, 256
#: Gaps of up to twice this width in an overlay, such as its letters, are part of it.
_GAP = 7


class Ink(NamedTuple):
    value: float
    pixels: int


class _Tally(NamedTuple):
    """Of the rays from one value, along each axis."""

    rays: Array
    #: Those that lead into noisy data, and the cliffs among these.
    noisy: Array
    cliffs: Array
    #: The cliffs that not even a point on a black ground could make.
    sheer: Array
    #: Those that lead into a run of another value.
    enclosed: Array


def find_inks(raw: Sliceable, kernel: Kernel) -> list[Ink]:
    """Reads the whole image once, a band at a time. NaN is no data."""
    sums: dict[float, Array] = defaultdict(lambda: np.zeros((len(_Tally._fields), 2)))
    pixels: dict[float, int] = defaultdict(int)
    lowest, highest = np.inf, -np.inf
    for rows in row_bands(slice(0, raw.shape[0]), raw.shape[1]):
        band, own = _read_around(raw, (rows, slice(0, raw.shape[1])), _RUN + _RAY)
        lowest = np.fmin(lowest, np.fmin.reduce(band, axis=None))
        highest = np.fmax(highest, np.fmax.reduce(band, axis=None))
        if not (flat := _in_runs(band)).any():
            continue
        starts = np.zeros_like(flat)
        starts[own] = flat[own]
        values, counts = np.unique(band[starts], return_counts=True)
        found = np.zeros((len(values), len(_Tally._fields), 2))
        for axis, origins, kinds in _rays(band, flat, starts, kernel):
            np.add.at(found[:, :, axis], np.searchsorted(values, origins), kinds)
        for n in np.argsort(counts, kind="stable")[-_MOST_VALUES:]:
            sums[values[n]] += found[n]
            pixels[values[n]] += counts[n]
    tallies = {value: _Tally(*each) for value, each in sums.items()}
    inks = {value for value, tally in tallies.items() if _is_ink(tally, value == lowest)}
    if inks:
        # Large letters on a strip touch no data at all.
        extremes = {lowest, highest} & set(tallies)
        inks |= {v for v in extremes if 2 * tallies[v].enclosed.sum() > tallies[v].rays.sum()}
    return [Ink(float(value), int(pixels[value])) for value in sorted(inks)]


def overlay_mask(raw: Sliceable, inks: list[float]) -> LazyArray:
    """The runs of these values, the ink near them, the gaps between, and a rim of one pixel.

    The rim holds the half-tones of smoothed letters.
    """

    def read(box: Box) -> Array:
        values, own = _read_around(raw, (box[0], box[1]), _RUN + 3 * _GAP + 1)
        inked, mask = np.isin(values, inks), np.zeros(values.shape, bool)
        runs = _in_runs(np.where(inked, values, np.nan)) if inked.any() else inked
        for bounds in ndimage.find_objects(runs.view(np.uint8)):
            near = intersect(grow(bounds, (3 * _GAP + 1,) * 2), whole(values.shape))
            # Slanted strokes and dots hold no run.
            drawn = np.pad(inked[near] & _spread(runs[near], _GAP), _GAP)
            closed = ~_spread(~_spread(drawn, _GAP), _GAP)
            mask[near] = _spread(closed[_GAP:-_GAP, _GAP:-_GAP], 1)
        return mask[own]

    return in_bands(raw.shape, bool, read)


def _is_ink(tally: _Tally, is_lowest: bool) -> bool:
    # Where no light falls, photon counts rightly have no noise.
    cliffs = tally.sheer if is_lowest else tally.cliffs
    # A PSF may blur along one axis only.
    telling = 2 * cliffs > tally.noisy
    return bool(cliffs[telling].sum() >= _FEWEST_CLIFFS and 4 * cliffs.sum() > tally.noisy.sum())


def _rays(
    band: Array, flat: Array, starts: Array, kernel: Kernel
) -> Iterator[tuple[int, Array, Array]]:
    """For each of four directions: its axis, each ray's run's value, and its row of a `_Tally`."""
    for axis, way in (0, 1), (0, -1), (1, 1), (1, -1):
        values, is_flat, is_start, psf = (
            np.swapaxes(each, 0, axis)[::way] for each in (band, flat, starts, kernel.values)
        )
        rim = is_start[:-_RAY] & (values[:-_RAY] != values[1 : 1 - _RAY])
        along, across = np.nonzero(rim)
        stride = 1 + len(along) // _MOST_RAYS
        along, across = along[::stride], across[::stride]
        inks = values[along, across]
        rays = values[along + np.arange(1, _RAY + 1)[:, None], across].astype(np.float64) - inks
        # A ray that meets the ink again, or a gap, says nothing.
        noisy = (np.abs(rays) > 0).all(axis=0) & ((rays[1:] == rays[:-1]).sum(axis=0) < _RAY // 2)
        nearest, farthest = (rays * np.sign(rays[0])).min(axis=0), np.abs(rays).max(axis=0)
        # The shares of its height that a blurred edge, and a point, can rise by in one pixel.
        edge = psf.sum(axis=1).max()
        point = np.abs(np.diff(psf, axis=0, prepend=0, append=0)).max() / psf.max()
        cliffs, sheer = (
            noisy & (nearest > farthest * (1 + share) / 2) for share in (edge, max(edge, point))
        )
        enclosed = is_flat[along + 2, across] & (rays[1] != 0)
        kinds = np.ones_like(noisy), noisy, cliffs, sheer, enclosed
        yield axis, inks, stride * np.transpose(kinds)


def _in_runs(values: Array) -> Array:
    """The pixels that lie in a run of equal values, down or across."""
    found = np.zeros(values.shape, bool)
    for lines, marks in (values, found), (values.T, found.T):
        if (count := len(lines) - _RUN + 1) < 1:
            continue
        same = lines[1:] == lines[:-1]
        first = same[:count] & same[1 : count + 1]
        for shift in range(2, _RUN - 1):
            first &= same[shift : shift + count]
        for shift in range(_RUN if first.any() else 0):
            marks[shift : shift + count] |= first
    return found


def _spread(mask: Array, by: int) -> Array:
    return ndimage.maximum_filter(mask, 2 * by + 1, mode="constant")


def _read_around(raw: Sliceable, region: Region, margin: int) -> tuple[Array, Region]:
    outer = intersect(grow(region, (margin, margin)), whole(raw.shape))
    return np.asarray(raw[outer]), within(region, outer)
