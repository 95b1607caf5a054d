"""A bounded sample of tiles that stands for an image of any size."""

import math
from collections.abc import Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.regions import whole
from hpcdeblur.model.types import Array, Region, Shape, Sliceable

#: An image of up to this many pixels is used whole, and a larger one gives this many.
PIXEL_BUDGET = 1 << 20
_CONTRAST_TILES, _CONTRAST_SIDE = 4, 128
_BIN = 4

# Steps of 1/g and 1/g², with g³ = g + 1, fill a square evenly and never fall into a lattice
# that a periodic test pattern could hide behind (Roberts's R2 sequence).
_STEPS = (0.7548776662466927, 0.5698402909980532)


class Tile(NamedTuple):
    """Float64 values with NaN where there is no data, and their noise SDs if those are known."""

    region: Region
    values: Array
    noise_sd: Array | None


def read_tile(data: Sliceable, noise_map: Sliceable | None, region: Region) -> Tile:
    values = np.array(data[region], dtype=np.float64)
    usable = np.isfinite(values)
    noise_sd = None
    if noise_map is not None:
        noise_sd = np.array(noise_map[region], dtype=np.float64)
        usable &= np.isfinite(noise_sd) & (noise_sd > 0)
    values[~usable] = np.nan
    return Tile(region, values, noise_sd)


def sample_tiles(
    data: Sliceable, noise_map: Sliceable | None, side: int, budget: int = PIXEL_BUDGET
) -> list[Tile]:
    """Tiles of one shape, at least ``side`` wide if the image is, with about ``budget`` pixels.

    Empty and constant tiles say nothing about noise or detail, and others take their place.
    """
    shape = data.shape[0], data.shape[1]
    if math.prod(shape) <= budget:
        rows, columns = (math.ceil(length / max(length // side, 1)) for length in shape)
        regions, wanted = _cover(shape, (rows, columns)), budget
    else:
        size = min(side, shape[0]), min(side, shape[1])
        wanted = max(budget // math.prod(size), 4)
        regions = islice(_scatter(shape, size), 8 * wanted)
    tiles, any_data = [], False
    for region in regions:
        tile = read_tile(data, noise_map, region)
        known = tile.values[~np.isnan(tile.values)]
        any_data |= known.size > 0
        if known.size and np.ptp(known) > 0:
            tiles.append(tile)
        if len(tiles) == wanted:
            break
    if not any_data:
        raise InputError(
            "Found no usable pixels to estimate from: they are masked or not finite. "
            "Check the image and its mask."
        )
    if not tiles:
        raise InputError(
            "The image is constant wherever it was examined, so its noise and detail cannot be "
            "estimated. Check the file, or give both the noise SD and the prior precision."
        )
    return tiles


def informative_tiles(
    data: Sliceable, noise_map: Sliceable | None, side: int, budget: int
) -> list[Tile]:
    """The same, but none for a constant image, which can be sampled if its precisions are given."""
    try:
        return sample_tiles(data, noise_map, side, budget)
    except InputError:
        return []


def count_tiles(data: Sliceable, noise_map: Sliceable | None, side: int, budget: int) -> list[Tile]:
    """Such a sample of photon counts, led by their brightest spot and their most uneven part.

    All that such an image shows may lie in one small patch, so this reads the whole of it once.
    """
    tiles, shape = informative_tiles(data, noise_map, side, budget), (data.shape[0], data.shape[1])
    if math.prod(shape) <= budget:
        return tiles
    regions, scores = list(_cover(shape, (min(side, shape[0]), min(side, shape[1])))), []
    for region in regions:
        values = np.nan_to_num(read_tile(data, noise_map, region).values)
        for axis in 0, 1:
            values = np.add.reduceat(values, np.arange(0, values.shape[axis], _BIN), axis)
        # The root of a count has one variance at any brightness.
        scores.append((values.max(), np.sqrt(np.abs(values)).var()))
    best = dict.fromkeys(np.argmax(scores, axis=0).tolist())
    leading = [read_tile(data, noise_map, regions[n]) for n in best if scores[n][0] > 0]
    return leading + tiles[: max(len(tiles) - len(leading), 2)]


def contrast_tiles(data: Array, weights: Array | None, blur: Blur) -> list[tuple[Region, Blur]]:
    """A few tiles, picked in proportion to their contrast, each with its own blur.

    Empty areas are content with any amount of smoothing. A small image is its own tile.
    """
    axes = zip(blur.kernel.shape, data.shape, strict=True)
    rows, columns = (min(max(_CONTRAST_SIDE, 2 * k), n) for k, n in axes)
    if data.size <= _CONTRAST_TILES * rows * columns:
        return [(whole(data.shape), blur)]
    regions = list(_cover(blur.data_shape, (rows, columns)))
    known = (data[r] if weights is None else data[r][weights[r] > 0] for r in regions)
    contrast = np.array([v.size * (float(v.std()) + 1e-12) if v.size else 0.0 for v in known])
    order = np.argsort(contrast, kind="stable")
    total = np.cumsum(contrast[order])
    picks = np.searchsorted(total, (np.arange(_CONTRAST_TILES) + 0.5) / _CONTRAST_TILES * total[-1])
    return [(regions[i], blur.part(regions[i])) for i in order[np.unique(picks)]]


def _cover(shape: Shape, size: Shape) -> Iterator[Region]:
    """The fewest tiles of this size that cover the image, overlapping where they must."""
    tops, lefts = (
        np.linspace(0, length - width, math.ceil(length / width)).round().astype(int).tolist()
        for length, width in zip(shape, size, strict=True)
    )
    return ((slice(r, r + size[0]), slice(c, c + size[1])) for r in tops for c in lefts)


def _scatter(shape: Shape, size: Shape) -> Iterator[Region]:
    """An endless sequence of regions, any leading part of which is spread over the image."""
    for index in count():
        top, left = (
            int((0.5 + index * step) % 1 * (length - width + 1))
            for step, length, width in zip(_STEPS, shape, size, strict=True)
        )
        yield slice(top, top + size[0]), slice(left, left + size[1])
