"""What every noise model must tell the layers above. docs/development.md shows how to add one."""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from hpcdeblur.calibration.precisions import estimate_precisions
from hpcdeblur.diagnostics.averages import chunk_parts
from hpcdeblur.io import Observation
from hpcdeblur.io.lazy import LazyArray, box_shape
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.regions import extent, within
from hpcdeblur.model.types import Array, Maps, Region, Sliceable
from hpcdeblur.options import ModelOptions
from hpcdeblur.sampling.tiling import fit_tiling


@dataclass(frozen=True, eq=False)
class Images:
    """The data, their blur and any SDs as the user gave them, and the noise model's own maps."""

    data: Sliceable
    blur: Blur
    noise_map: Sliceable | None = None
    maps: Maps = field(default_factory=dict)


class NoiseFit(NamedTuple):
    noise: "Noise"
    #: The smooth prior's δ under this noise. Every prior starts from it.
    smooth_precision: float
    #: The maps that are known already. Workers fit the rest.
    maps: Maps

    def likelihood(self, observation: Observation, blur: Blur) -> Likelihood:
        """Without workers: the maps that are not known are fitted whenever they are read."""
        images = Images(observation.data, blur, observation.noise_map, self.maps)
        return self.noise.likelihood(self.noise.with_maps(images))


@dataclass(frozen=True)
class Noise:
    """A fitted noise model. Unless a subclass says otherwise, it is white and Gaussian.

    A subclass's fields are its record in the store, so they must be plain JSON values. Whatever
    it has for each pixel is in its *maps*, which have the image's shape.
    """

    name: ClassVar[str]
    #: Whether ``--noise-sd`` or ``--noise-map`` would give the same model.
    is_plain: ClassVar[bool] = False
    #: Whether it takes the image as photon counts, which only some priors can.
    is_for_counts: ClassVar[bool] = False

    #: The SD, or a typical one, in the image's units. The sampler works in this unit.
    sd: float

    @property
    def map_names(self) -> tuple[str, ...]:
        return ()

    @classmethod
    def fit(cls, observation: Observation, blur: Blur, options: ModelOptions) -> NoiseFit:
        """From a bounded sample of the image, keeping whatever the options give."""
        found = estimate_precisions(
            observation.data,
            blur,
            noise_map=observation.noise_map,
            noise_sd=options.noise_sd,
            prior_precision=options.prior_precision,
        )
        return NoiseFit(cls(float(found.noise_sd)), float(found.prior_precision), {})

    def fit_maps(self, images: Images, region: Region) -> dict[str, Array]:
        """On this region, the maps that `fit` left out. It may read around the region."""
        return {}

    def likelihood(self, images: Images) -> Likelihood:
        """The data as independent Gaussians, for the sampler and for the report's residual.

        A model that whitens them widens the PSF, by the same number of pixels on opposite sides.
        """
        return Likelihood(images.data, images.blur, self.sd, images.noise_map)

    def whitened_psf(self, psf: Array) -> Array:
        """A PSF, or an error in one, as the likelihood has it."""
        return psf

    def sd_map(self, images: Images) -> Sliceable:
        """The noise SD of each pixel."""
        if (sds := self.likelihood(images).noise_map) is not None:
            return sds
        return LazyArray(images.data.shape, float, lambda box: np.full(box_shape(box), self.sd))

    def sd_given(self, images: Images, expected: Sliceable) -> Sliceable:
        """The same, once the fit is known. See `expected`."""
        return self.sd_map(images)

    def expected(self, images: Images, region: Region, blurred: Array) -> Array:
        """The mean of the data in a region, given the blurred scene there."""
        return blurred

    def as_scene(self, images: Images) -> Sliceable:
        """The data in the scene's units, to be shown beside it."""
        return images.data

    def describe(self) -> dict[str, str]:
        """What was fitted, as rows for the report."""
        return {}

    def with_maps(self, images: Images) -> Images:
        """The images with the maps that they lack, each fitted when it is sliced."""

        def fitted(name: str) -> LazyArray:
            def read(box: tuple[slice, ...]) -> Array:
                region = box[0], box[1]
                values = np.empty(extent(region), np.float32)
                for part in chunk_parts(region, fit_tiling(images.blur).size):
                    values[within(part, region)] = self.fit_maps(images, part)[name]
                return values

            return LazyArray(images.data.shape, np.float32, read)

        maps = {name: fitted(name) for name in self.map_names} | dict(images.maps)
        return Images(images.data, images.blur, images.noise_map, maps)
