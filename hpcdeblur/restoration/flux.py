"""The last checks on any method's result: that it is finite, and that it keeps the data's flux."""

import logging
from typing import Any

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.problem import Problem
from hpcdeblur.model.types import Array
from hpcdeblur.restoration.counts import Counts
from hpcdeblur.restoration.problem import Restoration

logger = logging.getLogger(__name__)

_SHARE_ALLOWED = 0.01
_SDS_ALLOWED = 5.0
_MEDIAN_TO_SD = 1.4826


def check_result(result: Restoration, problem: Problem | Counts, dtype: Any) -> None:
    """Refuse a result that ``dtype`` cannot hold, and warn of one that loses or gains flux."""
    if beyond := np.count_nonzero(~(np.abs(result.image) <= np.finfo(dtype).max)):
        raise InputError(
            f"The result would be infinite or undefined at {beyond} pixels. If huge values mark "
            "gaps in the image, leave them out with --mask or --saturation. Else scale it down."
        )
    if isinstance(problem, Counts):
        blur, data, known = problem.operator, problem.net, problem.known > 0
        unit, offset, remedy = problem.unit, 0.0, "Check the PSF and --boundary."
    else:
        blur, data, weights = problem.blur, problem.data, problem.data_weights
        known = np.ones(data.shape, bool) if weights is None else weights > 0
        unit, offset = problem.noise_sd, problem.offset
        remedy = "Check the PSF and --boundary. For bright stars, try --method poisson."
    assert isinstance(blur, Blur)
    scene = ((result.scene - offset) / unit).astype(data.dtype)
    if change := _flux_change(blur, scene, data, known):
        total = data.sum(where=known, dtype=np.float64) * unit + offset * np.count_nonzero(known)
        logger.warning(
            "The result %s a flux of %.3g, of the data's %.3g. %s",
            *("gains" if change > 0 else "loses", abs(change) * unit, total, remedy),
        )


def _flux_change(blur: Blur, scene: Array, data: Array, known: Array) -> float:
    """The change in the sum, or 0 if it is small, or noise or the image's borders explain it."""
    residual = (blur.forward(scene) - data)[known]
    noise = _MEDIAN_TO_SD * np.median(np.abs(residual - np.median(residual))) * residual.size**0.5
    # Measured from the median, so that a constant added to the data hides nothing.
    structure = np.abs(data - np.median(data[known]))
    allowed = max(_SHARE_ALLOWED * _sum(structure[known]), _SDS_ALLOWED * noise)
    if abs(_sum(residual)) > allowed:
        return _sum(residual)
    # A scene that fits can still have moved flux out of sight. Only light near the frame or a
    # gap may rightly cross it.
    seen = np.zeros(scene.shape, np.float32)
    seen[blur.frame] = known
    at_border = known & (np.abs(blur.forward(seen) - 1) > _SHARE_ALLOWED)
    change = _sum((scene[blur.frame] - data)[known])
    return change if abs(change) > allowed + 2 * _sum(structure[at_border]) else 0.0


def _sum(values: Array) -> float:
    return float(values.sum(dtype=np.float64))
