"""The sources of the positive prior, and their update.

Each pixel holds a source or none, independently of the others. A source lies anywhere in its pixel,
and is a point or a small round cloud. Its *size* runs from 0 up a ladder of Gaussians, and between
two rungs it is a mixture of them. Without clouds, compact light would be drawn as a cluster of
false points. Sources are born, die, split and merge by reversible jumps (Green, 1995).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from hpcdeblur.model.photons import Photons
from hpcdeblur.model.types import Array, Region, Shape

#: The images that hold the sources: each pixel's flux, its source's offsets from it, and its size.
LAYERS = "flux", "row_offset", "column_offset", "size"
#: The SDs of the ladder's Gaussians, in pixels. Each is cut off at three of them.
_RUNGS = 0, 1, 2, 4
#: The least chance that a birth is tried at a pixel in a sweep, and the chance next to a source.
_FEWEST_VISITS, _VISITS_BY_A_SOURCE = 0.002, 0.3
#: Times that each source's flux, place and size are tried in a sweep.
_PASSES = 2


def largest_size(image_shape: Shape) -> int:
    """A small image has room only for small clouds."""
    return sum(32 * sd <= min(image_shape) for sd in _RUNGS[1:])


def source_reach(largest: int) -> int:
    """How many pixels from its own a source may light."""
    return 3 * _RUNGS[largest] + 1


class Shapes(NamedTuple):
    """Each rung's profile along an axis, padded to one length, and its radius."""

    taps: Array
    radii: Array
    snap: float


class View(NamedTuple):
    """The pixels that hold photons, row by row, and how they see the scene."""

    counts: Array
    columns: Array
    #: How many of them come before each pixel, or before the end of each row.
    starts: Array
    #: For each node of the PSF's grid, its convolution with each rung, and the nodes' weights.
    psfs: Array
    row_weights: Array
    column_weights: Array
    psf_shape: Shape
    sensitivity: Array
    #: A typical one, which only sizes the steps.
    exposure: float


class _Law(NamedTuple):
    odds: float
    median: float
    largest: float
    #: Sizes are uniform from minus this to the largest, and a negative one is a point.
    point_range: float
    psf_width: float


@dataclass(frozen=True)
class Sources:
    """A pixel holds a source with the probability ``density``, and ``point_share`` are points.

    The others' sizes are uniform up to ``largest``. A flux exceeds ``f`` with the probability
    ``m / (m + f)``, where ``m = median · (1 + size)``. On each axis a source is shared
    linearly between two pixels, unless it lies within ``snap`` of the centre of one.
    """

    density: float
    median: float
    point_share: float = 0.5
    largest: int = 0
    snap: float = 0.1

    @cached_property
    def shapes(self) -> Shapes:
        reach, sds = source_reach(self.largest), np.array(_RUNGS[: self.largest + 1])[:, None]
        distances = np.abs(np.arange(-reach, reach + 1))
        taps = np.exp(-0.5 * (distances / np.maximum(sds, 1)) ** 2) * (distances <= 3 * sds)
        return Shapes(taps / taps.sum(axis=1, keepdims=True), 3 * sds.ravel(), self.snap)

    def view(self, photons: Photons) -> View:
        blur, reach = photons.blur, source_reach(self.largest)
        values, weights = blur.kernel.values[None, None], [np.ones((1, n)) for n in blur.data_shape]
        if blur.grid is not None:
            values, weights = blur.grid.values, list(blur.grid.weights(blur.data_shape))
        padded = np.pad(values, [(0, 0), (0, 0), (reach, reach), (reach, reach)])
        psfs = [
            ndimage.convolve1d(
                ndimage.convolve1d(padded, t, 2, mode="constant"), t, mode="constant"
            )
            for t in self.shapes.taps
        ]
        marks = np.pad(photons.counts > 0, ((0, 0), (1, 0)))
        return View(
            photons.counts.take(photons.lit),
            photons.lit % np.int32(blur.data_shape[1]),
            np.cumsum(marks, dtype=np.int32).reshape(marks.shape),
            np.ascontiguousarray(np.stack(psfs, axis=2)),
            weights[0],
            weights[1],
            blur.kernel.shape,
            np.ascontiguousarray(photons.sensitivity),
            float(np.mean(photons.exposure.take(photons.lit))) if photons.lit.size else 0.0,
        )

    def light(self, layers: Mapping[str, Array]) -> Array:
        """The sources as a float32 image."""
        from hpcdeblur.compiled.sources import paint_sources

        image = np.zeros(layers["flux"].shape)
        paint_sources(self.shapes, to_table(layers), image)
        return image.astype(np.float32)

    def with_sources(
        self, photons: Photons, view: View, rate: Array, layers: Mapping[str, Array]
    ) -> Array:
        """The rate in float64, with the sources' light added where there are photons."""
        from hpcdeblur.compiled.sources import blur_sources

        rate = np.array(rate, np.float64, order="C")
        rates = rate.take(photons.lit)
        blur_sources(view, self.shapes, to_table(layers), rates)
        rate.put(photons.lit, rates)
        return rate

    def draw(
        self,
        rng: np.random.Generator,
        photons: Photons,
        view: View,
        rate: Array,
        layers: Mapping[str, Array],
        window: Region,
        effort: "Effort",
    ) -> None:
        """Update the layers' window, given the whole ``rate`` that `with_sources` gives."""
        from hpcdeblur.compiled.sources import try_births_and_deaths, try_changes

        if not self.density:
            return
        taken = np.ones(layers["flux"].shape, bool)
        taken[window] = layers["flux"][window] > 0
        movable = to_table({name: layers[name][window] for name in LAYERS})
        movable[:, 1:3] += window[0].start, window[1].start
        table, rates = np.empty((taken.size + 1, 4)), rate.take(photons.lit).astype(np.float64)
        law = _Law(
            self.density / (1 - self.density),
            self.median,
            float(self.largest),
            self.largest * self.point_share / (1 - self.point_share),
            photons.blur.kernel.width,
        )
        state = rng, view, self.shapes, law, (rates, np.zeros_like(rates), np.zeros((3, 4))), taken
        count = try_births_and_deaths(*state, movable, table, effort.visits)
        table[:count] = table[rng.permutation(count)]
        count = try_changes(*state, table, count, effort.passes, effort.exchanges)
        for name in LAYERS:
            layers[name][window] = 0
        add_sources(layers, table[:count])

    def effort(self, photons: Photons, rate: Array, layers: Mapping[str, Array]) -> "Effort":
        """Births are tried more often where this first fit has or lacks a source."""
        odds = self.density * np.exp(np.minimum(find_excess(photons, rate).evidence, 30))
        present = layers["flux"] > 0
        visits = np.maximum(2 * odds, _VISITS_BY_A_SOURCE * ndimage.maximum_filter(present, 3))
        visits = np.clip(visits, _FEWEST_VISITS, 1).astype(np.float32, order="C")
        return Effort(visits, _PASSES, 3 * int(present.sum()) + 3)


class Effort(NamedTuple):
    """How hard a sweep tries each move. In a chain it must not depend on the state."""

    visits: Array
    passes: int
    exchanges: int


def to_table(layers: Mapping[str, Array]) -> Array:
    """Each source's flux, row, column and size, row by row."""
    pixels = np.nonzero(layers["flux"] > 0)
    table = np.stack([layers[name][pixels] for name in LAYERS], axis=1, dtype=np.float64)
    table[:, 1:3] += np.transpose(pixels)
    return table


def add_sources(layers: Mapping[str, Array], table: Array) -> None:
    rows, columns = pixels = np.floor(table[:, 1:3].T + 0.5).astype(int)
    # Rounding must not take a source into the next pixel.
    offsets = np.minimum(table[:, 1:3].T - pixels, 0.5 - 1e-7)
    for name, values in zip(LAYERS, (table[:, 0], *offsets, table[:, 3]), strict=True):
        layers[name][rows, columns] = values


class Excess(NamedTuple):
    """At each pixel, roughly: a further point's best flux, and its gain in log-likelihood."""

    flux: Array
    evidence: Array


def find_excess(photons: Photons, rate: Array) -> Excess:
    """By a matched filter, taken as a count of the photons in the PSF's effective area."""
    blur, area = photons.blur, 1 / np.square(photons.blur.kernel.values).sum()
    # Where next to nothing is seen, the filters give only their rounding errors.
    seen = np.maximum(photons.sensitivity, 1e-3 * photons.exposure.max(initial=1e-30))
    expected = area * np.maximum(blur.adjoint(photons.exposure * rate), 0)
    ratio = np.maximum(blur.adjoint(photons.counts / rate) / seen, 1)
    return Excess((ratio - 1) * expected / seen, expected * special.kl_div(ratio, 1))
