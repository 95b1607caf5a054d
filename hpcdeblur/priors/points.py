"""The point sources of the positive prior, and their update.

Each pixel holds a source or none, independently of the others, and fluxes have a power law's tail.
Sources are born, die, brighten, shift, split and merge by reversible jumps (Green, 1995).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from hpcdeblur.model.photons import Photons
from hpcdeblur.model.types import Array, Region

_NEIGHBOURS = (0, 1), (1, 0), (1, 1), (1, -1)
#: The least chance that a birth is tried at a pixel in a sweep, and the chance next to a source.
_FEWEST_VISITS, _VISITS_BY_A_SOURCE = 0.002, 0.3


class PhotonIndex:
    """The pixels that hold photons, row by row, and the PSF as the compiled moves take it."""

    def __init__(self, photons: Photons) -> None:
        lit, blur = photons.counts > 0, photons.blur
        self.photons, self.places = photons, np.flatnonzero(lit).astype(np.int32)
        # How many of them come before each pixel, or before the end of each row.
        marks = np.pad(lit, ((0, 0), (1, 0)))
        starts = np.cumsum(marks, dtype=np.int32).reshape(marks.shape)
        self.data = photons.counts[lit], self.places % np.int32(lit.shape[1]), starts
        if blur.grid is None:
            self.psfs = blur.kernel.values[None, None], np.zeros(0), np.zeros(0)
        else:
            # Where each row and column lies, counted in nodes.
            nodes = (np.arange(len(each)) @ each for each in blur.grid.weights(blur.data_shape))
            self.psfs = blur.grid.values, *nodes  # type: ignore[assignment]

    def with_points(self, rate: Array, points: Array) -> Array:
        """The rate in float64, with the sources' light added where there are photons."""
        from hpcdeblur.compiled.points import add_points

        rate = np.array(rate, np.float64, order="C")
        rates = rate.take(self.places)
        add_points(self.data, self.psfs, points.astype(np.float64), rates)
        rate.put(self.places, rates)
        return rate


@dataclass(frozen=True)
class Points:
    """A pixel holds a source with the probability ``density``.

    Its flux exceeds ``f`` with the probability ``median / (median + f)``.
    """

    density: float
    median: float

    def draw(
        self,
        rng: np.random.Generator,
        index: PhotonIndex,
        rate: Array,
        points: Array,
        window: Region,
        visits: Array,
    ) -> None:
        """Update ``points[window]``, given the ``rate`` that is due to all other light."""
        from hpcdeblur.compiled.points import add_points, move_in_pairs, move_singly

        photons, fluxes = index.photons, points.astype(np.float64)
        rates = rate.take(index.places).astype(np.float64)
        add_points(index.data, index.psfs, fluxes, rates)
        box = window[0].start, window[0].stop, window[1].start, window[1].stop
        state = index.data, index.psfs, fluxes, rates, photons.sensitivity, box
        law = self.density / (1 - self.density), self.median
        move_singly(rng, *state, *law, visits)
        # A faint source may lie anywhere within the PSF.
        reach = math.ceil(2 * photons.blur.kernel.width)
        leap = int(rng.integers(reach + 1)), int(rng.integers(-reach, reach + 1))
        for down, across in (*_NEIGHBOURS, leap) if any(leap) else _NEIGHBOURS:
            move_in_pairs(rng, *state, *law, down, across)
        points[:] = fluxes

    def visits(self, photons: Photons, rate: Array, points: Array) -> Array:
        """How often to try a birth at each pixel: more where a first fit has or lacks a source."""
        odds = self.density * np.exp(np.minimum(find_excess(photons, rate).evidence, 30))
        near = ndimage.maximum_filter(points > 0, 3)
        visits = np.maximum(2 * odds, _VISITS_BY_A_SOURCE * near)
        return np.clip(visits, _FEWEST_VISITS, 1).astype(np.float32)


class Excess(NamedTuple):
    """At each pixel, roughly: a further source's best flux, and its gain in log-likelihood."""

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
