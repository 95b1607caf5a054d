"""Noise as detectors make it: growing with the signal, correlated, and with outliers."""

import logging
import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import ndimage

from hpcdeblur.calibration.outliers import REACH, rough_noise
from hpcdeblur.calibration.precisions import estimate_precisions
from hpcdeblur.calibration.tiles import PIXEL_BUDGET, informative_tiles
from hpcdeblur.io import Observation
from hpcdeblur.io.lazy import LazyArray
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.regions import grow, intersect, whole, within
from hpcdeblur.model.types import Array, Region, Sliceable
from hpcdeblur.noise import whitening
from hpcdeblur.noise.allowance import FITTED_WIDTH, USUAL_WIDTH, activity, usual_allowance
from hpcdeblur.noise.base import Images, Noise, NoiseFit
from hpcdeblur.noise.constant import Constant
from hpcdeblur.noise.curve import Curve, Pixels
from hpcdeblur.noise.detector import Detector, fit_detector
from hpcdeblur.options import ModelOptions

logger = logging.getLogger(__name__)

#: How far the measured SD of white noise may exceed that of the greatest marginal likelihood.
_MOST_RAISED = 1.3
#: A PSF with this share of its light in one pixel has a FWHM of about two pixels.
_NARROW_PEAK = 0.2
_SAMPLE_PIXELS = 400_000


@dataclass(frozen=True)
class Camera(Noise):
    """Its map ``sd`` is each pixel's, and infinite at outliers. The field ``sd`` is a typical one
    after whitening: that of white noise which would leave the means of areas as uncertain.
    """

    name = "camera"

    #: As `Curve` has them.
    floor: float = 1.0
    gain: float = 0.0
    offset: float = 0.0
    pattern: float = 0.0
    ambient: float = 0.0
    has_flat: bool = False
    #: Of neighbours down and across, and the filter that undoes it, with its factor on the SD.
    correlation: list[float] | None = None
    taps: list[list[float]] | None = None
    whitening_factor: float = 1.0
    #: Every pixel is kept if the first is None. With the second, hits are so common that whatever
    #: is sharper than the PSF is one.
    sharpness: float | None = None
    spots: bool = False
    #: As `fit_allowance` gives them.
    allowance: float = 0.0
    base_activity: float = 0.0
    activity_width: float = FITTED_WIDTH
    reason: str = ""

    @property
    def map_names(self) -> tuple[str, ...]:
        return ("sd", "flat") if self.has_flat else ("sd",)

    @property
    def curve(self) -> Curve:
        return Curve(self.floor, self.gain, self.offset, self.pattern, self.ambient)

    @classmethod
    def fit(cls, observation: Observation, blur: Blur, options: ModelOptions) -> NoiseFit:
        """Unless the options name this model, constant noise is preferred wherever it will do."""
        data, noise_map, is_named = observation.data, observation.noise_map, options.noise_model
        if noise_map is not None and not is_named:
            return Constant.fit(observation, blur, options)
        floor = 1.0 if noise_map is not None else options.noise_sd and options.noise_sd**2
        flat = None if floor else observation.flat
        side = max(192, min(3 * max(blur.kernel.shape), 512))
        sample = informative_tiles(data, noise_map, side, _SAMPLE_PIXELS)
        tiles = [Pixels.read(data, noise_map, flat, tile.region) for tile in sample]
        kernels = [blur.part(tile.region).kernel for tile in sample]
        detector = fit_detector(tiles, blur.kernels[0], kernels, floor, flat is not None)
        if detector is None or not (detector.findings or is_named):
            return cls._white(observation, blur, options, detector, tiles)

        camera = cls._of(detector, flat is not None)
        if not camera.allowance:
            usual = usual_allowance(blur.kernels[0])
            camera = replace(camera, allowance=usual, activity_width=USUAL_WIDTH)
        if options.infer_precisions:
            # The noise precision's draw counts the pixels, before any tile's outliers are known.
            camera = replace(camera, sharpness=None)
        images = Images(data, blur, noise_map, {} if flat is None else {"flat": flat})
        if math.prod(data.shape) <= PIXEL_BUDGET:
            # The estimate below reads all of it, so the workers need not fit it again.
            maps = {**images.maps, **camera.fit_maps(images, whole(data.shape))}
            images = replace(images, maps=maps)
        camera._announce(images, detector.outlier_share)
        if detector.outlier_share and blur.kernels[0].values.max() > _NARROW_PEAK:
            logger.warning(
                "The image has hot, dead or struck pixels, and the PSF is so narrow that some of "
                "them cannot be told from real points. Those stay in the result. Compare its "
                "sharp spots with another exposure, and leave known defects out with --mask."
            )
        likelihood = camera.likelihood(camera.with_maps(images))
        found = estimate_precisions(
            likelihood.data,
            likelihood.blur,
            noise_map=likelihood.noise_map,
            prior_precision=options.prior_precision,
        )
        camera = replace(camera, sd=float(found.noise_sd))
        return NoiseFit(camera, float(found.prior_precision), images.maps)

    @classmethod
    def _white(
        cls,
        observation: Observation,
        blur: Blur,
        options: ModelOptions,
        detector: Detector | None,
        tiles: list[Pixels],
    ) -> NoiseFit:
        sd, precision = map(
            float,
            estimate_precisions(
                observation.data,
                blur,
                noise_map=observation.noise_map,
                noise_sd=options.noise_sd,
                prior_precision=options.prior_precision,
                shows_noise=detector is not None,
            ),
        )
        reason = "too little of the image shows noise to tell more"
        if detector is not None:
            # The smooth prior takes some noise for detail, and reads photographs 10% low.
            measured = math.sqrt(math.prod(detector.sd_range))
            # And it takes sharp stars for noise, which the calmer pixels then contradict.
            calm = max(float(np.median(rough_noise(tile.values))) for tile in tiles)
            sd = min(max(measured, sd), _MOST_RAISED * sd, max(measured, calm))
            reason = "; ".join(["it is white, with one SD", *detector.doubts])
        if not options.noise_model:
            logger.info("Constant noise, since %s.", reason)
            return NoiseFit(Constant(sd, reason), precision, {})
        floor = 1.0 if observation.noise_map is not None else (options.noise_sd or sd) ** 2
        return NoiseFit(cls(sd, floor, reason=reason), precision, {})

    @classmethod
    def _of(cls, detector: Detector, has_flat: bool) -> "Camera":
        camera = cls(detector.sd_range[0], **detector.curve._asdict())
        if (found := detector.correlation) is not None:
            taps, factor = whitening.whitening_filter(found.lags)
            camera = replace(
                camera, correlation=found.neighbours, taps=taps.tolist(), whitening_factor=factor
            )
        return replace(
            camera,
            has_flat=has_flat,
            sharpness=1.0,
            spots=detector.spots,
            allowance=detector.allowance,
            base_activity=detector.base_activity,
            reason="; ".join([*(detector.findings or ["it was asked for"]), *detector.doubts]),
        )

    def _announce(self, images: Images, outlier_share: float) -> None:
        logger.info("Camera noise, since %s.", self.reason)
        if "sd" in images.maps:
            if count := int(np.isinf(images.maps["sd"][:, :]).sum()):
                logger.info("Left out %d outlying pixel%s.", count, "s" * (count > 1))
        elif outlier_share and self.sharpness:
            count = round(outlier_share * math.prod(images.data.shape))
            logger.info("About %d outlying pixels will be left out.", float(f"{count:.2g}"))

    def fit_maps(self, images: Images, region: Region) -> dict[str, Array]:
        around = intersect(grow(region, (REACH, REACH)), whole(images.data.shape))
        pixels = Pixels.read(images.data, images.noise_map, images.maps.get("flat"), around)
        outliers = np.zeros(pixels.values.shape, bool)
        if self.sharpness is not None:
            outliers = self.curve.outliers(pixels, images.blur.kernels[0], self.spots)
        level = self.curve.signal(pixels.without(outliers))
        variance = self.curve.at(pixels, level)
        if self.allowance:
            # The model's error is white already, so whitening raises it by more than the noise.
            share = self.allowance * np.linalg.norm(self.taps or 1.0) / self.whitening_factor
            error = share**2 * (activity(level, self.activity_width) + self.base_activity)
            outliers &= np.square(pixels.values - level) > 9 * error
            variance += error
        sds = np.where(outliers, np.inf, np.sqrt(variance))
        return {"sd": sds[within(region, around)].astype(np.float32)}

    def likelihood(self, images: Images) -> Likelihood:
        data, sds, blur = images.data, images.maps["sd"], images.blur
        if self.taps is None:
            return Likelihood(data, blur, self.sd, sds)
        taps = np.array(self.taps)

        # The data and their SDs are read one after the other.
        @lru_cache(maxsize=1)
        def whitened(top: int, bottom: int, left: int, right: int) -> list[Array]:
            region, reach = (slice(top, bottom), slice(left, right)), whitening.REACH
            around = intersect(grow(region, (reach, reach)), whole(data.shape))
            values, own = (np.asarray(each[around], np.float64) for each in (data, sds))
            both = whitening.whiten(values, own, taps, self.whitening_factor)
            return [each[within(region, around)] for each in both]

        def lazy(index: int) -> LazyArray:
            def read(box: tuple[slice, ...]) -> Array:
                return whitened(box[0].start, box[0].stop, box[1].start, box[1].stop)[index].copy()

            return LazyArray(data.shape, np.float64, read)

        return Likelihood(lazy(0), blur.map(self.whitened_psf), self.sd, lazy(1))

    def whitened_psf(self, psf: Array) -> Array:
        if self.taps is None:
            return psf
        return ndimage.convolve(np.pad(psf, len(self.taps) // 2), self.taps, mode="constant")

    def sd_map(self, images: Images) -> Sliceable:
        return images.maps["sd"]

    def describe(self) -> dict[str, str]:
        numbers = {
            "Gain": self.gain,
            "Offset": self.offset,
            "Noise SD at the offset": math.sqrt(self.floor + self.ambient),
            "Noise in proportion to the signal": self.pattern,
            "Allowance for the model's error, per unit of gradient": self.allowance,
        }
        rows = {label: f"{value:.4g}" for label, value in numbers.items() if value}
        if self.correlation is not None:
            rows["Correlation down, across"] = "{:.2f}, {:.2f}".format(*self.correlation)
        return rows
