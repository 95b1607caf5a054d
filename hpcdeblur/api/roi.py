"""Reading the regions, lines and credible levels that users ask about."""

import logging
import math
import os
import re
from numbers import Real
from typing import Any

import numpy as np

from hpcdeblur import io
from hpcdeblur.api.calibrate import read_region
from hpcdeblur.checks import check_count
from hpcdeblur.diagnostics.averages import Area, Line
from hpcdeblur.errors import InputError
from hpcdeblur.io.stack import describe_shape
from hpcdeblur.model.regions import whole
from hpcdeblur.store.layout import Store

logger = logging.getLogger(__name__)


def check_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"--level must lie between 0 and 1, such as 0.9 for 90%, not {level!r}.")


def read_area(store: Store, region: Any) -> Area:
    """A rectangle, as text or slices, or a mask, as an array or a file."""
    shape, chunk = tuple(store.settings.shape), store.target.tiling.size
    is_rectangle = isinstance(region, tuple | slice) or (
        isinstance(region, str) and not re.search(r"[^\d\s:,.-]", region)
    )
    if is_rectangle:
        return Area(read_region("--region", region, shape, math.prod(shape)), chunk)
    mask = io.open_mask(region)
    if mask.shape != shape:
        raise InputError(
            f"The region's mask is {describe_shape(mask.shape)}, but the image is "
            f"{describe_shape(shape)}. Give a mask of that shape, or R0:R1,C0:C1."
        )
    area = Area(whole(shape), chunk, mask)
    if not area.pixels:
        raise InputError("The region's mask is zero everywhere. Mark the region with other values.")
    if area.is_weighted and not (area.lowest > 0 and area.highest < math.inf):
        raise InputError(
            "The region's mask holds fractions, which are weights, but some are negative or "
            "infinite. For a difference, measure two regions and subtract their draws."
        )
    if not area.is_weighted and area.lowest != area.highest:
        logger.warning(
            "The region's mask has whole numbers from %g to %g, which all count alike. "
            "To use them as weights, divide them by the largest.",
            *(area.lowest, area.highest),
        )
    return area


def name_area(region: Any) -> str:
    if isinstance(region, tuple):
        ends = ([end if end is not None else "" for end in (p.start, p.stop)] for p in region)
        return ",".join("{}:{}".format(*pair) for pair in ends)
    return str(region) if isinstance(region, str | os.PathLike) else "mask"


def read_line(store: Store, ends: Any, width: int) -> Line:
    check_count(width=width)
    try:
        (top, left), (bottom, right) = points = np.array(ends, dtype=float).tolist()
        length = math.dist(*points)
    except (TypeError, ValueError):
        length = math.nan
    if not math.isfinite(length):
        raise InputError(f"A line needs two ends, each a row and a column, not {ends!r}.")
    if length < 1:
        raise InputError("The line's ends are less than a pixel apart. Make it longer.")
    line = Line((top, left), (bottom, right), int(width), store.target.tiling.size)
    rows, columns = store.settings.shape
    if not line.fits((rows, columns)):
        wide = f", {width} wide," if width > 1 else ""
        raise InputError(
            f"The line from ({top:g}, {left:g}) to ({bottom:g}, {right:g}){wide} leaves the image. "
            f"Keep it within rows 0 to {rows - 1} and columns 0 to {columns - 1}."
        )
    return line
