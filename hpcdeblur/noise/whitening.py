"""A small filter that makes correlated noise independent, when applied to data and PSF alike."""

import numpy as np
from scipy import fft, ndimage

from hpcdeblur.model.neighbours import fill
from hpcdeblur.model.types import Array

#: How far a whitened pixel looks: two for the filter, and two more to fill a gap under it.
REACH = 4
#: No frequency is taken to have less than this share of the noise's mean power.
_QUIETEST = 0.03
_TOLERANCE = 0.1


def whitening_filter(correlation: Array) -> tuple[Array, float]:
    """For a correlation by lag: 3×3 or 5×5 taps that sum to 1, and the factor on the noise's SD.

    The taps are symmetric, so the PSF keeps its centre, and every boundary rule its meaning.
    """
    amplitude = np.sqrt(np.maximum(fft.fft2(correlation).real, _QUIETEST)).ravel()
    frequencies = fft.fftfreq(len(correlation))
    # The means of areas rest on the lowest frequencies, which are few.
    weights = (np.hypot(frequencies[:, None], frequencies).ravel() + 0.02) ** -0.5
    for radius in 1, 2:
        waves = np.cos(2 * np.pi * np.outer(frequencies, np.arange(-radius, radius + 1)))
        design = np.kron(waves, waves) * amplitude[:, None]
        taps = np.linalg.lstsq(design * weights[:, None], weights, rcond=1e-9)[0]
        if np.abs(design @ taps - 1).max() < _TOLERANCE:
            break
    spread = np.sqrt(np.mean((design @ taps) ** 2))
    return (taps / taps.sum()).reshape(2 * radius + 1, -1), float(spread / taps.sum())


def whiten(values: Array, sds: Array, taps: Array, factor: float) -> tuple[Array, Array]:
    """The filtered data and their SDs. Both are NaN where the data are, or the SD is not finite.

    Dropping every pixel whose filter meets a gap or the frame would cost up to 25 for each one
    missing. So gaps are filled, and the error of that is added to their neighbours' variance.
    """
    known = np.isfinite(values) & np.isfinite(sds)
    radius = len(taps) // 2
    inside = np.s_[radius:-radius, radius:-radius]
    filled, doubt = fill(np.pad(np.where(known, values, np.nan), radius, constant_values=np.nan))
    # No filter about a known pixel reaches an infinite doubt.
    doubt[np.isinf(doubt)] = 0
    power = taps**2
    variance = ndimage.convolve(np.where(known, sds, 0) ** 2, power, mode="constant")
    cover = ndimage.convolve(1.0 * known, power, mode="constant")
    variance *= factor**2 / np.where(known, cover, np.nan)
    variance += ndimage.convolve(doubt, power)[inside]
    return np.where(known, ndimage.convolve(filled, taps)[inside], np.nan), np.sqrt(variance)
