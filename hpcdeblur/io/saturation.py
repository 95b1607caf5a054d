"""Whether the saturation that a file declares is borne out by its pixels."""

import logging
import math

import numpy as np

from hpcdeblur.io.image import Image
from hpcdeblur.io.lazy import pieces
from hpcdeblur.model.types import Array

log = logging.getLogger(__name__)

#: Clipping leaves at least so many times as many pixels at the top as at the next value down.
_PILE = 3
#: Headers round a float to about so many digits.
_ROUNDING = 1e-6


def declared_saturation(image: Image) -> float | None:
    """The level from which pixels are left out, if the file declares one and any pixel has it."""
    if (limit := image.planes.stack.saturation) is None:
        return None
    level, slack = limit.level, _ROUNDING * abs(limit.level) * (image.dtype.kind == "f")
    reached = above = 0
    below, at_below = -math.inf, 0
    for _, values in pieces(image):
        reached += int(np.count_nonzero(values >= level - slack))
        above += int(np.count_nonzero(values > level + slack))
        if limit.needs_pile and (rest := values[values < level - slack]).size:
            top = max(rest.max().item(), below)
            below, at_below = top, at_below * (top == below) + int(np.count_nonzero(rest == top))
    if not reached or (limit.is_bound and above):
        return None
    if limit.needs_pile and not 0 < _PILE * at_below <= reached:
        return None
    label = image.metadata["source"]
    if 2 * above > math.prod(image.shape):
        log.warning(
            "Most of %s lies above %.9g, which by %s is saturation, so that is taken to be out of "
            "date. If pixels are saturated, pass --saturation.",
            *(label, level, limit.declaration),
        )
        return None
    log.warning(
        "%d pixels of %s reach %.9g, which by %s is saturation, so they carry no data and their "
        "light is underestimated. To use them as they are, pass --saturation inf.",
        *(reached, label, level, limit.declaration),
    )
    return level - slack


def unsaturated(values: Array, frame: Image) -> Array:
    """Values of a flat or a dark, with NaN for those that are surely saturated."""
    limit = frame.planes.stack.saturation
    if limit is None or limit.needs_pile:
        return values
    is_saturated = values == limit.level if limit.is_bound else values >= limit.level
    return np.where(is_saturated, np.nan, values)
