"""A detector's noise against brightness, and the pixels to which it applies."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hpcdeblur.calibration.outliers import COMMON_SDS, find_outliers
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.neighbours import fill
from hpcdeblur.model.types import Array, Region, Shape, Sliceable

_TAPS = np.exp(-(np.arange(-3, 4) ** 2) / 4.5)
_TAPS /= _TAPS.sum()


@dataclass(frozen=True, eq=False)
class Pixels:
    """A part of an image in float64, with NaN where there are no data."""

    values: Array
    #: The light that each pixel got, relative to a well-lit one: the flat, or else 1.
    exposure: Array
    #: What the noise floor is multiplied by at each pixel.
    floor_scale: Array
    #: Where its first pixel lies in the whole image.
    origin: Shape = (0, 0)

    @classmethod
    def read(
        cls, data: Sliceable, noise_map: Sliceable | None, flat: Sliceable | None, region: Region
    ) -> "Pixels":
        values = np.array(data[region], np.float64)
        scale = np.ones(values.shape)
        if (given := flat if noise_map is None else noise_map) is not None:
            scale = np.array(given[region], np.float64)
        usable = np.isfinite(scale) & (scale > 0)
        values[~(usable & np.isfinite(values))] = np.nan
        scale[~usable] = np.median(scale[usable]) if usable.any() else 1
        origin = region[0].start, region[1].start
        if noise_map is not None:
            return cls(values, np.ones(values.shape), scale**2, origin)
        return cls(values, scale, scale**-2, origin)

    @cached_property
    def filled(self) -> tuple[Array, Array]:
        """As `fill` gives them."""
        return fill(self.values)

    def without(self, outliers: Array) -> "Pixels":
        if not outliers.any():
            return self
        return replace(self, values=np.where(outliers, np.nan, self.values))


class Curve(NamedTuple):
    """``variance = floor + gain × light + (pattern × light)²``, with ``light = level − offset``.

    Dividing by a flat ``e`` divides the floor by ``e²``, and the light's own noise by ``e``. The
    flat's noise, like any error in the pixels' response, is in proportion to the light, and so is
    part of ``pattern``. The dark's is part of the floor. In a negative image the gain is negative.
    """

    floor: float
    gain: float = 0.0
    offset: float = 0.0
    pattern: float = 0.0
    #: The variance of the light that there still is at the offset. Only a flat or a given floor
    #: tells it from the floor.
    ambient: float = 0.0

    def variance(
        self, level: Array, exposure: Array | float = 1.0, floor_scale: Array | float = 1.0
    ) -> Array:
        light = self.offset - level if self.gain < 0 else level - self.offset
        own = self.ambient + abs(self.gain) * light + (self.pattern * np.maximum(light, 0)) ** 2
        # The sample may have missed the darkest parts, but the line cannot be followed far.
        return self.floor * floor_scale + np.maximum(own, self.ambient / 4) / exposure

    def at(self, pixels: Pixels, level: Array) -> Array:
        return self.variance(level, pixels.exposure, pixels.floor_scale)

    def outliers(self, pixels: Pixels, kernel: Kernel, are_common: bool = False) -> Array:
        """Where hits ``are_common``, what is faint, or as blunt as a sharp star, may be one too."""
        variance, origin = partial(self.at, pixels), pixels.origin
        if not are_common:
            return find_outliers(pixels.values, kernel, variance, origin=origin)
        return find_outliers(
            pixels.values, kernel, variance, origin=origin, sds=COMMON_SDS, widest=np.inf
        )

    def signal(self, pixels: Pixels) -> Array:
        """The blurred scene, by Lee's (1980) filter.

        Weights that followed a pixel's own noise would bias the mean. So the signal comes from
        its neighbours alone, except where the image has detail far above the noise.
        """
        values, own = pixels.filled[0], _TAPS[3] ** 2
        smooth = ndimage.convolve1d(ndimage.convolve1d(values, _TAPS, 0), _TAPS, 1)
        detail = (values - smooth) / (1 - own)
        noise = 3 * self.at(pixels, values - detail)
        power = ndimage.gaussian_filter(detail**2, 1.0, truncate=2)
        return values - detail * noise / np.maximum(power, noise)
