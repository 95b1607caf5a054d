"""The outliers of a whole image, flat or dark, whose PSF and noise are not known yet."""

import numpy as np

from hpcdeblur.calibration.outliers import (
    REACH,
    SAFE_WIDTH,
    find_outliers,
    quantum,
    rough_noise,
)
from hpcdeblur.io.lazy import Box, LazyArray, row_bands
from hpcdeblur.model.kernel import Kernel, normalise_psf
from hpcdeblur.model.shapes import gaussian
from hpcdeblur.model.types import Array, Sliceable


def find_hot_pixels(
    image: Sliceable, *, stars: bool = True, least_noise: float = 0.0
) -> tuple[LazyArray, float]:
    """Scan an image once, taking its noise SD to be at least ``least_noise``.

    Without ``stars``, as in a flat or a dark, a small blurred spot counts as a hit too.
    Returns a boolean mask that is held as one bit a pixel, and the typical noise SD.
    """
    (rows, columns), width = image.shape, SAFE_WIDTH * (1 if stars else 3)
    kernel, noises = Kernel(normalise_psf(gaussian(width))), []
    bits = np.zeros((rows, -(-columns // 8)), np.uint8)
    for band in row_bands(slice(0, rows), columns):
        top = max(band.start - REACH, 0)
        values = np.array(image[top : band.stop + REACH, :], np.float64)
        values[np.isinf(values)] = np.nan
        # Among sparse photons, one more is no outlier.
        noise = np.maximum(rough_noise(values), max(quantum(values), least_noise))
        found = find_outliers(values, kernel, noise**2, origin=(top, 0), widest=width)
        bits[band] = np.packbits(found[band.start - top : band.stop - top], axis=1)
        noises.append(np.median(noise))

    def read(box: Box) -> Array:
        return np.unpackbits(bits[box[0]], axis=1)[:, box[1]]

    return LazyArray(image.shape, bool, read), float(np.median(noises))
