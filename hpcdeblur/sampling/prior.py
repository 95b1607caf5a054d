"""What every prior must tell the layers above. docs/development.md shows how to add one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.precision import PriorOperator
from hpcdeblur.model.problem import Likelihood, Problem
from hpcdeblur.model.types import Array, Maps, Region, Shape
from hpcdeblur.options import ModelOptions
from hpcdeblur.sampling.gaussian import GaussianDraw
from hpcdeblur.sampling.mean import MeanSolve
from hpcdeblur.sampling.tiling import USUAL_SIDE
from hpcdeblur.sampling.update import BlockUpdate

if TYPE_CHECKING:
    from hpcdeblur.sampling.target import Target


@dataclass(frozen=True)
class Prior:
    """A fitted prior. Unless a subclass says otherwise, it is ``exp(−δ/2 · Σ increments²)``.

    A subclass's fields are its record in the store, so they must be plain JSON values. Whatever
    it has for each pixel is in its *maps*.
    """

    name: ClassVar[str]
    #: What the report says of its SD, and of what that leaves out.
    note: ClassVar[str] = ""
    caveat: ClassVar[str] = ""
    #: Whether its mean is a pilot estimate, which fits less of the noise than its variances imply.
    follows_pilot: ClassVar[bool] = False
    #: Of the options that only some priors take, those that this one does.
    options: ClassVar[tuple[str, ...]] = ()
    default_samples: ClassVar[int] = 100
    is_gaussian: ClassVar[bool] = True
    #: Whether its updates take the Poisson likelihood, and the least value that a pixel can have.
    is_for_counts: ClassVar[bool] = False
    lowest: ClassVar[float] = -math.inf
    #: Whether ``--prior-precision`` is the smooth prior's δ, and so may help to find the noise.
    has_smooth_precision: ClassVar[bool] = True
    #: How far its precision couples pixels, and the margin that `fit_maps` needs around a tile.
    reach: ClassVar[int] = 1
    margin: ClassVar[int] = 32
    #: The default side of a block. Costly draws repay smaller ones, which keep more workers busy.
    block_side: ClassVar[int] = USUAL_SIDE
    #: For its maps and its operator.
    bytes_per_pixel: ClassVar[int] = 0
    draw: ClassVar[type[BlockUpdate]] = GaussianDraw
    solve: ClassVar[type[MeanSolve]] = MeanSolve

    #: δ, in the inverse square of the image's units.
    precision: float

    @property
    def has_floor(self) -> bool:
        """Whether it keeps a Gaussian posterior's mean from falling below the sky."""
        return False

    @classmethod
    def reach_under(cls, blur: Blur) -> int:
        """Its `reach`, unless what it draws is wider than a pixel and so adds to the PSF's."""
        return cls.reach

    @classmethod
    def check(cls, blur: Blur, options: ModelOptions) -> None:
        """Refuse, before anything is made, what is sure to fail."""

    @classmethod
    def fit(
        cls, likelihood: Likelihood, smooth_precision: float, options: ModelOptions
    ) -> tuple[Self, Maps]:
        """The prior, from a bounded sample of the image, with its maps if they are known already.

        ``smooth_precision`` is the smooth prior's δ for this image.
        """
        return cls(smooth_precision), {}

    def map_shapes(self, blur: Blur) -> dict[str, tuple[int, ...]]:
        """Its maps on the blur's scene. A stencil's entry lies at the stencil's first pixel."""
        return {}

    def fit_maps(self, problem: Problem) -> dict[str, Array]:
        """The maps for one tile and its margin. Runs on a worker, and must be deterministic."""
        return {}

    def fit_region(self, likelihood: Likelihood, region: Region) -> dict[str, Array]:
        """The same from a region of the data, for a prior that does not take them as Gaussian."""
        return self.fit_maps(likelihood.problem(self.precision, region))

    def operator(self, blur: Blur, maps: Mapping[str, Array]) -> PriorOperator:
        """``L`` on a patch, from the patch's part of the maps. The sampler multiplies it by δ."""
        return Laplacian(blur.boundary)

    def update(self, target: "Target") -> BlockUpdate:
        return self.draw(target)

    @property
    def stiffness(self) -> float:
        """The δ of the smooth prior that ties pixels together as far as this one can."""
        return self.precision

    @property
    def least_burn_in(self) -> int:
        return 0

    @property
    def probes(self) -> dict[str, Shape]:
        """Pixels to trace beside the usual ones. Their names start with "pixel"."""
        return {}

    def apertures(self, blur: Blur) -> dict[str, Region]:
        """Regions of the image whose sum is traced, as far as one block holds them."""
        return {}

    def describe(self) -> dict[str, str]:
        """What was fitted, as rows for the report."""
        return {}
