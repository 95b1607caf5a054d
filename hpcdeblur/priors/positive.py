"""The prior for photon counts: smooth diffuse light plus compact sources, and never negative."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from hpcdeblur.calibration.tiles import count_tiles
from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.photons import PhotonLikelihood
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.regions import grow, intersect, whole
from hpcdeblur.model.types import Array, Maps, Region
from hpcdeblur.options import ModelOptions
from hpcdeblur.priors.diffuse import Diffuse
from hpcdeblur.priors.positive_fit import Tile, find_start, fit_layers
from hpcdeblur.priors.positive_update import PositiveDraw, Start
from hpcdeblur.priors.sources import Sources, largest_size, source_reach
from hpcdeblur.sampling.prior import Prior

logger = logging.getLogger(__name__)

_FIT_PIXELS, _FIT_SIDE = 512**2, 192
_BURN_IN = 100


@dataclass(frozen=True)
class Positive(Prior):
    """Its maps are the two layers of the chain's start, in units of the typical noise SD.

    Its ``precision`` is that of the smooth prior which would smooth over the same length.
    """

    name = "positive"
    note = (
        "Where photons are few the posterior is skewed, so take intervals from its quantiles. "
        "Specks mark places where a faint source may lie."
    )
    default_samples = 600
    is_gaussian, has_smooth_precision, is_for_counts, lowest = False, False, True, 0.0
    margin, block_side = 48, 768
    # The start, the counts and their index, and the mass matrix.
    bytes_per_pixel = 110
    draw, solve = PositiveDraw, Start

    #: As `Diffuse` has them, but with the knee in the image's units.
    knee: float = 1.0
    field_level: float = 0.0
    field_weights: Sequence[float] = (1.0, 1.0, 1.0)
    #: The field's Fisher information at a typical pixel.
    information: float = 1.0
    #: As `Sources` has them, likewise.
    source_density: float = 0.001
    source_flux: float = 1.0
    point_share: float = 0.5
    largest_size: int = 0
    snap: float = 0.1
    #: The pixel of the brightest source that the fit met, if any.
    source_pixel: Sequence[int] = ()

    @classmethod
    def fit(
        cls, likelihood: Likelihood, smooth_precision: float, options: ModelOptions
    ) -> tuple[Self, Maps]:
        counts, unit = cast(PhotonLikelihood, likelihood), likelihood.noise_sd
        regions = [everything := whole(counts.counts.shape)]
        if math.prod(counts.counts.shape) > _FIT_PIXELS:
            side = max(_FIT_SIDE, 2 * max(counts.blur.kernel.shape))
            found = count_tiles(counts.counts, None, side, _FIT_PIXELS)
            if not (regions := [tile.region for tile in found]):
                raise InputError("The image holds too few photons to fit a prior. Crop or bin it.")
        tiles = [Tile(counts.photons(region)) for region in regions]
        diffuse, sources, information = fit_layers(tiles, largest_size(counts.blur.data_shape))
        prior = cls(
            (diffuse.length(information) / unit) ** 2,
            diffuse.knee * unit,
            diffuse.level,
            list(diffuse.weights),
            information,
            sources.density,
            sources.median * unit,
            sources.point_share,
            sources.largest,
            sources.snap,
            _brightest([tile.plain_sources(diffuse) for tile in tiles], regions),
        )
        logger.info(
            "The positive prior, since it suits counts: diffuse light that is smooth over %.2g "
            "pixels, and %s.",
            diffuse.length(information),
            f"about {sources.density * math.prod(counts.counts.shape):,.0f} sources"
            if sources.density
            else "no sources, as its detail is not that of bright spots",
        )
        return prior, _maps(tiles[0]) if regions == [everything] else {}

    @classmethod
    def reach_under(cls, blur: Blur) -> int:
        # Two sources are coupled if one datum sees them both.
        return max(blur.kernel.reach) + 2 * source_reach(largest_size(blur.data_shape))

    @property
    def stiffness(self) -> float:
        # Each window fades out across its overlap, and half the usual width is enough for that.
        return self.precision / 4

    def laws(self, unit: float) -> tuple[Diffuse, Sources]:
        """For a scene that is measured in this unit."""
        own, slope, curvature = map(float, self.field_weights)
        diffuse = Diffuse(float(self.knee / unit), float(self.field_level), (own, slope, curvature))
        law = self.source_density, float(self.source_flux / unit), self.point_share
        return diffuse, Sources(*law, self.largest_size, self.snap)

    def map_shapes(self, blur: Blur) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(PositiveDraw.shared, blur.shape)

    def fit_region(self, likelihood: Likelihood, region: Region) -> dict[str, Array]:
        photons = cast(PhotonLikelihood, likelihood).photons(region)
        return _maps(find_start(photons, *self.laws(likelihood.noise_sd), self.information))

    @property
    def least_burn_in(self) -> int:
        return _BURN_IN

    def apertures(self, blur: Blur) -> dict[str, Region]:
        if not self.source_pixel:
            return {}
        (row, column), reach = self.source_pixel, math.ceil(2 * blur.kernel.width)
        square = grow((slice(row, row + 1), slice(column, column + 1)), (reach, reach))
        return {"brightest source": intersect(square, whole(blur.data_shape))}

    def describe(self) -> dict[str, str]:
        length = self.laws(1.0)[0].length(self.information)
        rows = {"Smoothing length of the diffuse light": f"{length:.3g} pixels"}
        if not self.source_density:
            return rows | {"Sources": "none"}
        return rows | {
            "Sources in a million pixels": f"{1e6 * self.source_density:,.0f}",
            "Their share that are points": f"{self.point_share:.0%}"
            if self.largest_size
            else "all",
            "The points' median flux": f"{self.source_flux:.3g}",
        }


def _maps(tile: Tile) -> dict[str, Array]:
    return {"field": tile.field.astype(np.float32), **tile.layers}


def _brightest(seen: list[Array], regions: list[Region]) -> list[int]:
    counts, (rows, columns) = max(zip(seen, regions, strict=True), key=lambda pair: pair[0].max())
    row, column = divmod(int(counts.argmax()), counts.shape[1])
    return [rows.start + row, columns.start + column] if counts.any() else []
