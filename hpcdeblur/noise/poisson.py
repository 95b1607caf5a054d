"""Photon counts, taken exactly, and how to tell them from other whole numbers."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from hpcdeblur.calibration.tiles import count_tiles, informative_tiles
from hpcdeblur.errors import InputError
from hpcdeblur.io import Observation
from hpcdeblur.io.lazy import Box, LazyArray
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.photons import PhotonLikelihood, without_negatives
from hpcdeblur.model.types import Array, Region, Sliceable
from hpcdeblur.noise.base import Images, Noise, NoiseFit
from hpcdeblur.options import ModelOptions

logger = logging.getLogger(__name__)

_SAMPLE_SIDE, _SAMPLE_PIXELS = 128, 400_000
#: Above this median count, Gaussian noise is near enough, and a detector's offset is likelier.
_MOST_COUNTS = 25
_FEWEST_SQUARES = 100
#: From this sum of four counts on, half of the ratios lie under the median of χ².
_BRIGHT_SUM, _MEDIAN_RATIO = 64, 0.455
#: How far the variance of counts may be from their mean, as a share, beside chance.
_DISPERSION_TOLERANCE = 0.12


@dataclass(frozen=True)
class Poisson(Noise):
    """``counts ~ Poisson(exposure · blurred scene + background)``.

    Its ``sd`` is that of a typical pixel, in the scene's units: counts over exposure.
    """

    name = "poisson"
    is_for_counts = True

    has_exposure: bool = False
    #: In counts. None stands for a map.
    background: float | None = 0.0
    reason: str = ""

    @property
    def map_names(self) -> tuple[str, ...]:
        return ("exposure",) * self.has_exposure + ("background",) * (self.background is None)

    @classmethod
    def fit(cls, observation: Observation, blur: Blur, options: ModelOptions) -> NoiseFit:
        if not observation.is_counts:
            raise InputError(
                "--noise-model poisson is for run, submit and restore --method poisson. "
                "Use camera here, or leave it out."
            )
        exposure, background = observation.flat, observation.background
        tiles = count_tiles(observation.data, exposure, _SAMPLE_SIDE, _SAMPLE_PIXELS)
        if not tiles:
            raise InputError(
                "Found no photons, or the same count in every pixel. Check the image and its mask."
            )
        counts = np.nanmean([tile.values for tile in tiles])
        level = 1.0
        if exposure is not None:
            level = np.hstack([exposure[t.region][np.isfinite(t.values)] for t in tiles]).mean()
        reason = "the image holds small whole numbers that vary as photon counts do"
        if options.noise_model or options.prior or options.background is not None:
            reason = "it was asked for"
        else:
            logger.info("Poisson noise, since %s.", reason)
        if (lost := max(-np.minimum(each.values, 0).sum() for each in blur.kernels)) > 0:
            logger.info(
                "Expected counts cannot be negative, so the PSF's negative values (%.2g%% of its "
                "sum) are set to 0.",
                100 * lost,
            )
        number = background if isinstance(background, float) else None
        noise = cls(float(math.sqrt(counts) / level), exposure is not None, number, reason)
        given = {"exposure": exposure, "background": background}
        return NoiseFit(noise, noise.sd**-2, {name: given[name] for name in noise.map_names})  # type: ignore[misc]

    def likelihood(self, images: Images) -> PhotonLikelihood:
        counts, (exposure, background) = images.data, self._terms(images)

        def net(box: Box) -> Array:
            return (counts[box] - background[box]) / exposure[box]

        return PhotonLikelihood(
            LazyArray(counts.shape, np.float64, net),
            images.blur.map(without_negatives),
            self.sd,
            counts=counts,
            exposure=exposure,
            background=background,
        )

    def as_scene(self, images: Images) -> Sliceable:
        return self.likelihood(images).data

    def expected(self, images: Images, region: Region, blurred: Array) -> Array:
        return self.likelihood(images).expected(region, blurred)

    def sd_given(self, images: Images, expected: Sliceable) -> Sliceable:
        return LazyArray(expected.shape, np.float64, lambda box: np.sqrt(expected[box]))

    def describe(self) -> dict[str, str]:
        background = "a map" if self.background is None else f"{self.background:.4g} counts a pixel"
        return {"Background": background, "Exposure": "a map" if self.has_exposure else "even"}

    def _terms(self, images: Images) -> tuple[Sliceable, Sliceable]:
        exposure, background = (
            images.maps[name] if name in images.maps else np.broadcast_to(value, images.data.shape)
            for name, value in (("exposure", 1.0), ("background", self.background or 0.0))
        )
        return exposure, background


def looks_like_counts(data: Sliceable) -> bool:
    """Whether a sample holds small whole numbers whose variance is their mean at every level.

    Given the sum of 2×2 Poisson counts, each photon is as likely to lie on one diagonal as on the
    other, whatever the brightness and its slope. A gain, an offset, compression and a noiseless
    phantom all break that.
    """
    # The quick sample spares most other images a reading of every pixel.
    for sample in informative_tiles, count_tiles:
        values = np.array([t.values for t in sample(data, None, _SAMPLE_SIDE, _SAMPLE_PIXELS)])
        known = values[np.isfinite(values)]
        if known.size and (known.min() < 0 or (known % 1).any() or np.median(known) > _MOST_COUNTS):
            return False
    if not known.size:
        return False
    falling = values[:, :-1, :-1] + values[:, 1:, 1:]
    rising = values[:, 1:, :-1] + values[:, :-1, 1:]
    # One photon says nothing of the variance.
    telling = falling + rising >= 2
    sums, differences = (falling + rising)[telling], (falling - rising)[telling]
    if len(sums) < _FEWEST_SQUARES:
        return False
    # A sharp source is no binomial's, and must not outweigh the sky.
    ratios, levels = np.minimum(differences**2 / sums, 9), np.log2(sums).astype(int) // 2
    for level in np.flatnonzero(np.bincount(levels) >= 0.15 * len(levels)):
        part = ratios[levels == level]
        # Squares overlap, which about doubles the variance of this mean.
        if abs(part.mean() - 1) > _DISPERSION_TOLERANCE + min(6 / math.sqrt(len(part)), 0.25):
            return False
    # A picture's subject may be small, and is far smoother than bright counts could be.
    is_calm = ratios[sums >= _BRIGHT_SUM] < _MEDIAN_RATIO
    return bool(not is_calm.size or is_calm.mean() < 0.6 + 3 / math.sqrt(is_calm.size))
