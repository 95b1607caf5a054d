"""The noise SD from a part of the image that shows no detail."""

import logging

import numpy as np
from scipy import stats

from hpcdeblur.errors import InputError
from hpcdeblur.model.types import Array

logger = logging.getLogger(__name__)

_FEWEST_PIXELS = 25


def flat_region_noise_sd(values: Array) -> float:
    """The SD about the best plane through the finite values, without hot pixels."""
    usable = np.isfinite(values)
    if usable.sum() < _FEWEST_PIXELS:
        raise InputError(
            f"The noise region has {usable.sum()} usable pixels and needs {_FEWEST_PIXELS}. "
            "Choose a larger one."
        )
    if np.ptp(values[usable]) == 0:
        raise InputError("The noise region is constant. Choose one that is not clipped or padded.")
    residual = np.where(usable, values - np.median(values[usable]), np.nan)
    for _ in range(3):
        plane = np.column_stack([np.ones(usable.sum()), *np.nonzero(usable)])
        residual[usable] -= plane @ np.linalg.lstsq(plane, residual[usable])[0]
        kept = residual[usable]
        # Coarsely rounded values can have a MAD of next to nothing.
        spread = max(stats.median_abs_deviation(kept, scale="normal"), np.abs(kept).mean())
        usable &= np.abs(residual - np.median(kept)) <= 5 * spread
    residual[~usable] = np.nan
    noise_sd = float(np.nanstd(residual, ddof=3))
    steps = np.concatenate([np.diff(residual, axis=axis) for axis in (0, 1)], axis=None)
    steps = steps[np.isfinite(steps)]
    correlation = 1 - np.mean(steps**2) / (2 * noise_sd**2) if steps.size else 0
    if correlation > max(0.2, 4 / np.sqrt(usable.sum())):
        logger.warning(
            "Neighbouring pixels of the noise region have a correlation of %.2f. Either it holds "
            "detail, or the noise is not white as the model assumes.",
            correlation,
        )
    return noise_sd
