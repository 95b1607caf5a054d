"""ImageJ's calibration of 8- and 16-bit values, which is also how it stores signed ones."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from hpcdeblur.io.decoding import looked_up
from hpcdeblur.io.metadata import unit_metadata
from hpcdeblur.io.stack import Stack
from hpcdeblur.model.types import Array

log = logging.getLogger(__name__)

# By ImageJ's number for each function.
_FUNCTIONS: dict[int, Callable[..., Array]] = {
    **dict.fromkeys(range(4), lambda x, *coefficients: polyval(x, coefficients)),
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * x),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
    9: lambda x, a, b, c: a + b * np.log(x - c),
    11: lambda x, a, b, c: a * np.exp(-b * x) + c,
    12: lambda x, a, b, c, d: a + (b - a) * np.exp(-((x - c) ** 2) / (2 * d**2)),
    13: lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c,
}
_NONE = 20
_NO_UNIT = "Gray Value"


def calibrated(stack: Stack, path: Path, stored: np.dtype, settings: Mapping[str, Any]) -> Stack:
    """``settings`` are the lines of ImageJ's description."""
    function = settings.get("cf", _NONE)
    # ImageJ applies no function to 32-bit images, whose values are calibrated already.
    if function != _NONE and stored.kind in "iu" and stored.itemsize <= 2:
        try:
            table = _table(stored, settings)
        except (LookupError, TypeError, ValueError):
            log.warning(
                "%s has ImageJ's calibration function %s, which is not applied, so the values "
                "have no unit. To apply it, convert the image to 32-bit in ImageJ.",
                path,
                function,
            )
            return stack
        stack = looked_up(stack, table, first=int(np.iinfo(stored).min))
    unit = settings.get("vunit")
    return replace(stack, metadata=stack.metadata | unit_metadata(unit != _NO_UNIT and unit))


@np.errstate(all="ignore")
def _table(stored: np.dtype, settings: Mapping[str, Any]) -> Array:
    coefficients = [float(settings[f"c{i}"]) for i in range(5) if f"c{i}" in settings]
    table = _FUNCTIONS[settings["cf"]](np.arange(256.0**stored.itemsize), *coefficients)
    if coefficients == [-32768, 1] and stored.itemsize == 2:
        return table.astype(np.int16)
    return np.maximum(table, 0) if settings.get("zeroclip") is True else table
