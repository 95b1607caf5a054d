"""How close a restored image is to the truth."""

import numpy as np

from hpcdeblur.model.types import Array


def relative_error(image: Array, truth: Array) -> float:
    """``‖image − truth‖ / ‖truth‖``."""
    truth = truth.astype(np.float64)
    return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))


def psnr(image: Array, truth: Array, peak: float | None = None) -> float:
    """The peak signal-to-noise ratio in dB. By default the peak is the truth's range."""
    truth = truth.astype(np.float64)
    peak = float(np.ptp(truth)) if peak is None else peak
    return _decibels(peak**2, np.mean((image - truth) ** 2))


def asnr(image: Array, truth: Array, grey_level: float = 1.0) -> float:
    """The adaptive signal-to-noise ratio in dB (Jalobeanu, Blanc-Féraud and Zerubia, 2000).

    Signal and error are weighted by ``1 / (1 + g²)``, with ``g`` the length of the truth's
    gradient by central differences, so that noise in flat areas counts most. The definition
    assumes 8-bit data: ``grey_level`` is the size of one such level in the image's units.
    """
    truth = truth.astype(np.float64)
    weights = 1 / (1 + sum(slope**2 for slope in np.gradient(truth / grey_level)))
    return _decibels(np.sum(weights * truth**2), np.sum(weights * (image - truth) ** 2))


def _decibels(signal: float, error: float) -> float:
    return float(10 * np.log10(signal / error)) if error else np.inf
