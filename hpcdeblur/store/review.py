"""How well a run's mean fits its data: evidence from each tile, and the verdict on all of it."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from hpcdeblur.diagnostics.bins import bin_sums
from hpcdeblur.diagnostics.counts import CountCheck, CountSums, check_counts
from hpcdeblur.diagnostics.places import Places, chance_limit, separation
from hpcdeblur.diagnostics.residual import ResidualCheck, ResidualSums, check_residual
from hpcdeblur.model import matched
from hpcdeblur.model.photons import quantile_residual
from hpcdeblur.model.regions import grow, intersect, is_empty, whole
from hpcdeblur.model.types import Array, Region, Shape
from hpcdeblur.store import residuals
from hpcdeblur.store.layout import Store
from hpcdeblur.store.results import Results, from_newest

_TILE_SIDE = 512
#: A bin expects about so many photons or more, and an image has at most so many bins a side.
_BIN_COUNTS, _MOST_BINS = 4, 550


class Binning(NamedTuple):
    """One pixel of a few photons says next to nothing, so counts are judged in bins."""

    mean_count: float
    side: int


class TileCounts(NamedTuple):
    sums: CountSums
    bins: Region
    #: Of the counts and of what the fit expects, as `bin_sums` gives them.
    totals: Array


class Evidence(NamedTuple):
    """From one tile."""

    origin: Shape
    places: Places
    sums: ResidualSums
    #: The pixels that the noise model left out as outliers.
    left_out: int
    counts: TileCounts | None


class CountReview(NamedTuple):
    check: CountCheck
    sums: CountSums
    side: int
    #: The quantile residual of each bin.
    binned: Array


@dataclass(frozen=True)
class Review:
    """Photon counts have ``counts``, and other data a ``check`` if any pixel could be judged."""

    places: Places
    sums: ResidualSums
    check: ResidualCheck | None = None
    counts: CountReview | None = None

    @property
    def warnings(self) -> list[str]:
        check = self.counts.check if self.counts else self.check
        return [*self.places.warnings, *(check.warnings if check else ())]


Examine = Callable[[Region], Evidence]


def tile_shape(store: Store) -> Shape:
    """Tiles are large beside the filters' reach, so that little is computed twice."""
    blur = store.likelihood.blur
    reach = matched.reach(blur) + max(blur.kernel.shape) // 2
    side = _TILE_SIDE * math.ceil(3 * reach / _TILE_SIDE)
    return side, side


def tiles(store: Store, region: Region | None = None) -> list[Region]:
    """All of them, or those whose first pixel lies in a region."""
    shape, (side, _) = store.settings.shape, tile_shape(store)
    down, across = (
        [
            slice(start, min(start + side, length))
            for start in range(math.ceil(part.start / side) * side, part.stop, side)
        ]
        for part, length in zip(region or whole(tuple(shape)), shape, strict=True)
    )
    return [(rows, columns) for rows in down for columns in across]


def review(store: Store, on_tiles: Callable[[Examine], list[Evidence]] | None = None) -> Review:
    """Of a run that has a mean. ``on_tiles`` calls a function on all `tiles`, wherever it likes."""
    binning = _binning(store) if store.noise.is_for_counts else None
    examine = partial(_examine_newest, store, binning)
    found = on_tiles(examine) if on_tiles else list(map(examine, tiles(store)))
    # In one order, so that the sums do not depend on who found them.
    found.sort(key=lambda tile: tile.origin)
    places, sums = reduce(operator.add, (tile.places for tile in found)), ResidualSums()
    for tile in found:
        sums.merge(tile.sums)
    results, misfit = from_newest(store, lambda results: (results, _draws_misfit(results)))
    if binning:
        counts = [tile.counts for tile in found if tile.counts]
        return Review(places, sums, counts=_judge_counts(store, binning, counts, misfit or 0.0))
    if not sums.count:
        return Review(places, sums)
    return Review(places, sums, _judge(results, sums, sum(t.left_out for t in found), misfit))


def _binning(store: Store) -> Binning:
    photons = sum(float(np.nansum(store.images.data[t], dtype=np.float64)) for t in tiles(store))
    mean = photons / store.settings.observed_pixels
    side = max(math.sqrt(_BIN_COUNTS / mean), max(store.settings.shape) / _MOST_BINS)
    return Binning(mean, math.ceil(side))


def _examine_newest(store: Store, binning: Binning | None, tile: Region) -> Evidence:
    return from_newest(store, partial(_examine, binning, tile))


def _examine(binning: Binning | None, tile: Region, results: Results) -> Evidence:
    store, origin = results.store, (tile[0].start, tile[1].start)
    apart = separation(store.likelihood.blur.kernel.width)
    window = intersect(grow(tile, (apart, apart)), whole(tuple(store.settings.shape)))
    limit = chance_limit(math.prod(store.settings.shape))
    places = Places.find(residuals.significance(results, window), window, tile, apart, limit)
    sums = ResidualSums()
    if not is_empty(inner := intersect(tile, residuals.judged(store))):
        sums.add(residuals.unexcused_residual(results, inner), (inner[0].start, inner[1].start))
    if binning is None:
        left_out = int(np.isinf(store.noise.sd_map(store.images)[tile]).sum())
        return Evidence(origin, places, sums, left_out, None)
    counts, expected = store.images.data[tile], residuals.expected_data(results, tile)
    count_sums = CountSums(binning.mean_count)
    count_sums.add(counts, expected)
    (bins, seen), (_, fitted) = (bin_sums(each, tile, binning.side) for each in (counts, expected))
    return Evidence(origin, places, sums, 0, TileCounts(count_sums, bins, np.array([seen, fitted])))


def _draws_misfit(results: Results) -> float | None:
    misfit = float(results.traces["misfit"].mean()) if results.draws else math.nan
    return misfit if math.isfinite(misfit) else None


def _judge(
    results: Results, sums: ResidualSums, left_out: int, misfit: float | None
) -> ResidualCheck:
    settings, scale = results.settings, residuals.noise_scale(results)
    precision = results.record.get("prior_precision", settings.prior_precision)
    # Draws under other PSFs have a misfit of their own.
    if misfit is None or settings.psf_error is not None:
        misfit = None
    else:
        # The trace is averaged over the outliers too, which add nothing to it.
        misfit /= scale**2 * (1 - left_out / settings.observed_pixels)
    ratio = precision * (scale * settings.noise_sd) ** 2
    kernel, prior = results.store.likelihood.blur.kernel, results.store.prior
    return check_residual(sums, kernel, ratio, misfit, prior.follows_pilot)


def _judge_counts(
    store: Store, binning: Binning, found: list[TileCounts], draws_deviance: float
) -> CountReview:
    sums, side = CountSums(binning.mean_count), binning.side
    totals = np.zeros((2, 2, *(math.ceil(n / side) for n in store.settings.shape)))
    for tile in found:
        sums.merge(tile.sums)
        totals[..., *tile.bins] += tile.totals
    binned: Array = np.where(totals[0, 1] > 0, totals[0, 0], np.nan)
    binned = quantile_residual(np.random.default_rng(0), binned, totals[1, 0])
    return CountReview(check_counts(sums, binned, side, draws_deviance), sums, side, binned)
