"""The images and traces that can be read from a run, each computed a region at a time."""

import logging
import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike
from scipy import special

from hpcdeblur.diagnostics.autocorrelation import Window, iact
from hpcdeblur.diagnostics.averages import Reader, chunk_parts
from hpcdeblur.diagnostics.intervals import draws_for_quantiles, quantile
from hpcdeblur.errors import StoreError
from hpcdeblur.io.lazy import Box, LazyArray, box_shape
from hpcdeblur.model.regions import extent, whole, within
from hpcdeblur.model.types import Array, Region, Shape, Sliceable
from hpcdeblur.store.maps import pending_tiles
from hpcdeblur.store.residuals import expected_data, noise_scale, residual, significance
from hpcdeblur.store.results import Results
from hpcdeblur.store.review import tile_shape

logger = logging.getLogger(__name__)

TRACES = "noise_sd", "prior_precision"
IACT_WINDOWS: dict[str, Window] = {"iact_sokal": "sokal", "iact_wolff": "wolff"}
FIELDS = (
    *("input", "psf", "mean", "sd", "lower", "upper", "median", "best", "residual"),
    *("significance", "noise_map", "samples"),
    *TRACES,
    *IACT_WINDOWS,
)

_RESIDUALS = {"residual": residual, "significance": significance}
_STACK_BYTES = 256 << 20
_SORTED_VALUES = 1 << 21


class Field(LazyArray, NDArrayOperatorsMixin):
    """An array that is read when sliced. ``np.asarray``, arithmetic and comparisons read it all."""

    #: Kept alive by the array, since a run without a named store is deleted with its last user.
    owner: object = None

    # Released fields can be keys, which defining ``==`` would end.
    __hash__ = object.__hash__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, Field) for each in options.get("out", ())):
            raise TypeError("A run's field cannot be changed. Take a copy with np.array first.")
        arrays = (np.asarray(each) if isinstance(each, Field) else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{' × '.join(map(str, self.shape))} array of {self.dtype}, read when sliced>"


def open_field(results: Results, name: str, level: float = 0.9) -> Sliceable:
    store, shape = results.store, tuple(results.settings.shape)
    if name in TRACES:
        return results.pooled_trace(name)
    if name in ("input", "psf"):
        array: Sliceable = store.array(name)
        if len(array.shape) > 2:
            # A grid is given out as --psf-grid takes it.
            array = array[:].reshape(-1, *array.shape[2:])
        return Field(array.shape, array.dtype, array.__getitem__)
    if name == "noise_map":
        if pending_tiles(store, "noise"):
            raise StoreError(f"{store.root} has not fitted its noise yet. Wait, or resume it.")
        fit = LazyArray(shape, np.float64, lambda box: expected_data(results, (box[0], box[1])))
        sds = store.noise.sd_given(store.images, fit)
        return Field(
            shape, store.array("samples").dtype, lambda box: sds[box] * noise_scale(results)
        )
    samples, chunk = store.array("samples"), store.target.tiling.size
    if name == "samples":
        return _in_chunks((results.kept, *shape), samples.dtype, chunk, samples.__getitem__)
    dtype = np.float64 if name == "mean" else samples.dtype
    read = _reader(results, name, level)
    chunk = tile_shape(store) if name == "significance" else chunk
    return _in_chunks(shape, dtype, chunk, lambda box: read((box[0], box[1])))


def _reader(results: Results, name: str, level: float) -> Reader:
    chains = results.settings.chains
    if name in ("lower", "upper"):
        return _bound(results, (1 - level if name == "lower" else 1 + level) / 2, level)
    if name == "median":
        results.require_kept(1, "the median")
        return partial(_over_draws, results, partial(np.median, axis=0))
    if name in IACT_WINDOWS:
        results.require_kept(4 * chains, "an IACT")

        def averaged(draws: Array) -> Array:
            return np.mean([iact(draws[c::chains], IACT_WINDOWS[name]) for c in range(chains)], 0)

        return partial(_over_draws, results, averaged)
    if name in _RESIDUALS:
        return partial(_RESIDUALS[name], results)
    return getattr(results, name)


def _bound(results: Results, probability: float, level: float) -> Reader:
    if not results.store.target.is_gaussian:
        if results.kept >= draws_for_quantiles(level):
            return partial(_over_draws, results, partial(quantile, probability=probability))
        logger.warning(
            "Bounds at this level need %d kept draws, and the run has %d. "
            "They are taken from the mean and SD, as if the posterior were Gaussian.",
            draws_for_quantiles(level),
            results.kept,
        )
    reach, lowest = special.ndtri(probability), results.store.prior.lowest
    return lambda region: np.maximum(results.mean(region) + reach * results.sd(region), lowest)


def _over_draws(results: Results, statistic: Callable[[Array], Array], region: Region) -> Array:
    """A statistic of each pixel's kept draws, in bounded memory however many they are."""
    samples, (rows, columns) = results.store.array("samples"), region
    row_values = results.kept * extent(region)[1]
    # Every band reads whole chunks, so bands are as tall as they can be.
    height = max(_STACK_BYTES // (row_values * samples.dtype.itemsize), 1)
    step, parts = max(_SORTED_VALUES // row_values, 1), []
    for start in range(rows.start, rows.stop, height):
        stack = samples[: results.kept, start : min(start + height, rows.stop), columns]
        parts += [statistic(stack[:, i : i + step]) for i in range(0, stack.shape[1], step)]
        del stack
    return np.concatenate(parts)


def _in_chunks(
    shape: tuple[int, ...], dtype: DTypeLike, chunk: Shape, read: Callable[[Box], Array]
) -> Field:
    """Files are written in thin bands, so the row of chunks that a band lies in is remembered."""
    rows, columns = whole(shape[-2:])

    def assemble(box: Box) -> Array:
        values, region = np.empty(box_shape(box), dtype), (box[-2], box[-1])
        for part in chunk_parts(region, chunk):
            values[..., *within(part, region)] = read((*box[:-2], *part))
        return values

    @lru_cache(maxsize=1)
    def strip(top: int, *draw: int) -> Array:
        height = slice(top, min(top + chunk[0], rows.stop))
        return assemble((*(slice(n, n + 1) for n in draw), height, columns))

    def read_box(box: Box) -> Array:
        *draws, height, width = box
        if width != columns or height == rows or math.prod(box_shape(tuple(draws))) > 1:
            return assemble(box)
        bands = []
        for part, _ in chunk_parts((height, slice(0, 1)), chunk):
            top = part.start // chunk[0] * chunk[0]
            values = strip(top, *(draw.start for draw in draws))
            bands.append(values[..., part.start - top : part.stop - top, :].copy())
        return np.concatenate(bands, axis=-2)

    return Field(shape, dtype, read_box)
