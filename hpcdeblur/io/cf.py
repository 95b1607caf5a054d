"""The attributes by which netCDF's CF conventions declare gaps and packing, in any container."""

import base64
import math
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.decoding import converted, equals_any, rescaled, with_gaps
from hpcdeblur.io.lazy import Box, LazyArray
from hpcdeblur.io.metadata import as_text
from hpcdeblur.io.stack import Stack
from hpcdeblur.model.types import Array

_RANGES = ("valid_range", "valid_min", "valid_max")
_MARKS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
CF_ATTRIBUTES = (*_MARKS, *_RANGES, *_PACKING, "_Unsigned")


def decode_cf(
    stack: Stack,
    label: object,
    attributes: Mapping[str, Any],
    encoding: Mapping[str, Any] | None = None,
) -> Stack:
    """Mask and unpack an array as its attributes say.

    ``encoding`` is xarray's record of the unpacking that it has done already. It leaves the valid
    range unapplied, and in the packed values' units.
    """
    stored = np.dtype(stack.values.dtype)
    if stored.kind not in "iuf":
        return stack
    given = {key: _numbers(label, attributes, key) for key in (*_MARKS, *_RANGES, *_PACKING)}
    kind = {"true": "u", "false": "i"}.get(as_text(attributes.get("_Unsigned")).lower())
    if kind and stored.kind not in (kind, "f"):
        meant = np.dtype(f"{kind}{stored.itemsize}")
        stack = converted(stack, lambda values: LazyArray(values.shape, meant, values.__getitem__))
        for key in (*_MARKS, *_RANGES):
            given[key] = [np.array(n).astype(meant).item() for n in given[key]]
    [scale, *_], [offset, *_] = given["scale_factor"] or [1], given["add_offset"] or [0]
    bounds = _valid_range(given)
    if _is_unpacked(given, stored):
        bounds = sorted((end - offset) / scale for end in bounds)
    elif encoding and "dtype" in encoding:
        bounds = _as_xarray_unpacks(label, bounds, given, encoding)
    elif encoding is not None and stored.kind == "f" and not _is_unpacked(given, np.dtype(int)):
        # Arithmetic has lost the packing that a range of integers was meant for.
        bounds = [-math.inf, math.inf]
    marks = [mark for key in _MARKS for mark in given[key]]

    @np.errstate(over="ignore")
    def find(values: Array, _: Box) -> Array:
        return equals_any(values, marks) | (values < bounds[0]) | (values > bounds[1])

    if declared := [key for key in (*_MARKS, *_RANGES) if given[key]]:
        stack = with_gaps(stack, label, f"its {' and '.join(declared)}", find)
    return rescaled(stack, scale, offset)


def _numbers(label: object, attributes: Mapping[str, Any], key: str) -> list[Any]:
    value = attributes.get(key)
    try:
        return [] if value is None else [_number(item) for item in np.ravel(value).tolist()]
    except (ValueError, TypeError, struct.error):
        raise InputError(
            f"The {key} of {label} is {str(value)[:40]!r}, which is not a number. "
            "Correct or remove that attribute."
        ) from None


def _number(item: Any) -> float:
    if isinstance(item, int | float):
        return item
    text = as_text(item)
    # In Zarr 3, xarray writes a float's fill value as the Base64 of its eight bytes.
    return struct.unpack("<d", base64.b64decode(text))[0] if text.endswith("=") else float(text)


def _valid_range(given: Mapping[str, list[Any]]) -> list[float]:
    if len(given["valid_range"]) == 2:
        return given["valid_range"]
    return [*(given["valid_min"] or [-math.inf])[:1], *(given["valid_max"] or [math.inf])[:1]]


def _is_unpacked(given: Mapping[str, list[Any]], stored: np.dtype) -> bool:
    """CF wants the range in the stored type. Some writers give it unpacked, and so as floats."""
    ends = [end for key in _RANGES for end in given[key]]
    return stored.kind != "f" and any(isinstance(end, float) for end in ends)


def _as_xarray_unpacks(
    label: object, bounds: list[float], given: Mapping[str, list[Any]], encoding: Mapping[str, Any]
) -> list[float]:
    stored = np.dtype(encoding["dtype"])
    if _is_unpacked(given, stored):
        return bounds
    if as_text(encoding.get("_Unsigned")).lower() == "true":
        bounds = [end % 256**stored.itemsize if math.isfinite(end) else end for end in bounds]
    [scale, *_] = _numbers(label, encoding, "scale_factor") or [1]
    [offset, *_] = _numbers(label, encoding, "add_offset") or [0]
    # Half a step keeps the ends themselves valid, however they were rounded.
    slack = 0 if stored.kind == "f" else 0.5
    return sorted(end * scale + offset for end in (bounds[0] - slack, bounds[1] + slack))
