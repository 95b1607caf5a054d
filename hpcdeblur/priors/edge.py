"""The edge prior: slopes are mostly small, and now and then very large."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from hpcdeblur.calibration.precisions import Precisions
from hpcdeblur.calibration.tiles import PIXEL_BUDGET, informative_tiles
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.types import Maps, Shape
from hpcdeblur.options import ModelOptions
from hpcdeblur.priors.edge_survey import survey_edges
from hpcdeblur.priors.edge_update import EdgeDraw, ModeSearch
from hpcdeblur.priors.mixture import Mixture
from hpcdeblur.sampling.prior import Prior


@dataclass(frozen=True)
class Edge(Prior):
    name = "edge"
    # Successive draws of an edge are much alike.
    default_samples = 500
    is_gaussian = False
    draw, solve = EdgeDraw, ModeSearch

    #: How many Gaussians it mixes, the pixels on strong edges, and the sweeps that those need.
    components: int = 3
    edge_pixels: Sequence[Sequence[int]] = ()
    settling_sweeps: int = 0

    @classmethod
    def fit(
        cls, likelihood: Likelihood, smooth_precision: float, options: ModelOptions
    ) -> tuple[Self, Maps]:
        side = min(max(64, 2 * max(likelihood.blur.kernel.shape)), 512)
        tiles = informative_tiles(likelihood.data, likelihood.noise_map, side, PIXEL_BUDGET)
        survey = survey_edges(tiles, Precisions(likelihood.noise_sd, smooth_precision))
        return cls(smooth_precision, survey.components, survey.pixels, survey.burn_in), {}

    def mixture(self, unit: float) -> Mixture:
        """For a scene that is measured in this unit."""
        return Mixture(self.precision * unit**2, self.components)

    @property
    def stiffness(self) -> float:
        return self.mixture(1.0).core_precision

    @property
    def least_burn_in(self) -> int:
        return self.settling_sweeps

    @property
    def probes(self) -> dict[str, Shape]:
        return {f"pixel edge {n}": (i, j) for n, (i, j) in enumerate(self.edge_pixels, 1)}
