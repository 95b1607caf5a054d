"""A blurred image as independent Gaussian data: on disk, and a part of it in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.regions import extent, whole
from hpcdeblur.model.types import Array, Region, Shape, Sliceable


@dataclass(frozen=True, eq=False)
class Problem:
    """A blurred image in standard units: ``data = (observed − offset) / noise_sd``.

    The noise then has SD 1 whatever the input's units, so a method that looks only at ``data``
    and `ratio` is unit-free. Pixels without data have weight 0 in ``data_weights``, and hold
    values from nearby. ``noise_sd`` and ``prior_precision`` are in the input's units.
    """

    data: Array
    blur: Blur
    data_weights: Array | None
    noise_sd: float
    prior_precision: float
    offset: float = 0.0
    #: Where its first pixel lies in the whole image.
    origin: Shape = (0, 0)

    @property
    def ratio(self) -> float:
        """The smooth prior's precision in standard units, δ/λ."""
        return self.prior_precision * self.noise_sd**2

    @property
    def weights(self) -> Array:
        """``data_weights``, or ones where every pixel counts alike."""
        return np.ones_like(self.data) if self.data_weights is None else self.data_weights

    def prior(self, weights: Sequence[Array] | None = None) -> Laplacian:
        return Laplacian(self.blur.boundary, weights)

    def operator(
        self, ratio: float, weights: Sequence[Array] | None = None
    ) -> PrecisionOperator[Laplacian]:
        """``H = Aᵀ W A + ratio · L`` in standard units."""
        return PrecisionOperator(self.blur, self.prior(weights), 1.0, ratio, self.data_weights)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """``data = blur(scene) + independent noise``, in the input's units, and read when sliced.

    NaN marks a pixel without data. With a ``noise_map`` of SDs, ``noise_sd`` is a typical one.
    """

    data: Sliceable
    blur: Blur
    noise_sd: float
    noise_map: Sliceable | None = None

    def read(self, region: Region) -> tuple[Array, Array | None]:
        """The data in float64, and their precisions times ``noise_sd²``, unless all are 1."""
        data = np.array(self.data[region], np.float64)
        known = np.isfinite(data)
        if self.noise_map is None:
            return data, None if known.all() else known.astype(np.float32)
        sd = self.noise_map[region]
        sd = np.where(known & np.isfinite(sd) & (sd > 0), sd, np.inf)
        return data, np.square(self.noise_sd / sd).astype(np.float32)

    def standardise(self, region: Region, blurred: Array) -> Array:
        """The residual of a blurred scene: standard normal if it is the truth, or NaN."""
        data, weights = self.read(region)
        data -= blurred
        if weights is not None:
            data *= np.sqrt(np.where(weights > 0, weights, np.nan))
        return data / self.noise_sd

    def problem(self, prior_precision: float, region: Region | None = None) -> Problem:
        """The whole image, or a region as an image of its own that light enters from outside."""
        region, blur = region or whole(self.data.shape), self.blur
        if extent(region) != blur.data_shape:
            blur = blur.part(region)
        data, weights = self.read(region)
        if weights is not None and not weights.any():
            data[:] = 0
        elif weights is not None and not weights.all():
            nearest = ndimage.distance_transform_edt(
                weights == 0, return_distances=False, return_indices=True
            )
            data = data[tuple(nearest)]
        known = True if weights is None or not weights.any() else weights > 0
        # An offset would cost digits, but a dark boundary fixes the level.
        offset = 0.0 if blur.boundary.is_dark else float(np.mean(data, where=known))
        data -= offset
        data /= self.noise_sd
        origin = region[0].start, region[1].start
        standard = data.astype(np.float32)
        return Problem(standard, blur, weights, self.noise_sd, prior_precision, offset, origin)
