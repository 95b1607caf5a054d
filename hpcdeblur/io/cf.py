"""The attributes by which netCDF's CF conventions declare gaps and packing, in any container."""

import base64
import math
import struct
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.decoding import converted, equals_any, rescaled, with_gaps
from hpcdeblur.io.lazy import Box, LazyArray
from hpcdeblur.io.metadata import as_text
from hpcdeblur.io.stack import Saturation, Stack
from hpcdeblur.model.types import Array

_RANGES = ("valid_range", "valid_min", "valid_max")
_MARKS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
CF_ATTRIBUTES = (*_MARKS, *_RANGES, *_PACKING, "_Unsigned")
#: Half the side of the square of values that settles which units a range is in.
_SAMPLE = 128


def decode_cf(
    stack: Stack,
    label: object,
    attributes: Mapping[str, Any],
    encoding: Mapping[str, Any] | None = None,
    default_fill: float | None = None,
) -> Stack:
    """Mask and unpack an array as its attributes say.

    ``encoding`` is xarray's record of the unpacking that it has done already. It leaves the valid
    range unapplied, and in the packed values' units. ``default_fill`` is what netCDF leaves where
    nothing was written, unless it is given a fill value.
    """
    stored = np.dtype(stack.values.dtype)
    if stored.kind not in "iuf":
        return stack
    given = {key: _numbers(label, attributes, key) for key in (*_MARKS, *_RANGES)}
    meant = _meant_type(stored, attributes)
    if meant != stored:
        stack = converted(stack, lambda values: LazyArray(values.shape, meant, values.__getitem__))
    elif default_fill is not None:
        # Read with the other sign, the default would lie in the middle of the data.
        given["_FillValue"] = given["_FillValue"] or [default_fill]
    marks = [_same_bits(mark, stored, meant) for key in _MARKS for mark in given[key]]
    low, high, slack = _valid_range(stack, label, stored, attributes, encoding)

    @np.errstate(over="ignore")
    def find(values: Array, _: Box) -> Array:
        return equals_any(values, marks) | (values < low - slack) | (values > high + slack)

    if declared := [key for key, numbers in given.items() if numbers]:
        stack = with_gaps(stack, label, f"its {' and '.join(declared)}", find)
    if math.isfinite(high):
        limit = Saturation(high, "its valid range", is_bound=True, needs_pile=True)
        stack = replace(stack, saturation=limit)
    return rescaled(stack, *_packing(label, attributes))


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


def _packing(label: object, attributes: Mapping[str, Any]) -> tuple[float, float]:
    scale, offset = (_numbers(label, attributes, key) for key in _PACKING)
    return (scale or [1])[0], (offset or [0])[0]


def _meant_type(stored: np.dtype, attributes: Mapping[str, Any]) -> np.dtype:
    kind = {"true": "u", "false": "i"}.get(as_text(attributes.get("_Unsigned")).lower())
    is_other = kind and stored.kind not in (kind, "f")
    return np.dtype(f"{kind}{stored.itemsize}") if is_other else stored


def _same_bits(number: float, stored: np.dtype, meant: np.dtype) -> float:
    """What a number of the stored type is in the type that is meant."""
    if meant == stored or not np.iinfo(stored).min <= number <= np.iinfo(stored).max:
        return number
    least = np.iinfo(meant).min
    return (number - least) % 256**stored.itemsize + least


def _valid_range(
    stack: Stack,
    label: object,
    stored: np.dtype,
    attributes: Mapping[str, Any],
    encoding: Mapping[str, Any] | None,
) -> tuple[float, float, float]:
    """The valid range in the units of ``stack``, and how far rounding may put a value beyond it."""
    both, least, most = (_numbers(label, attributes, key) for key in _RANGES)
    ends = both if len(both) == 2 else [*(least or [-math.inf])[:1], *(most or [math.inf])[:1]]
    is_float = any(isinstance(end, float) for end in (*both, *least, *most))
    packing = attributes
    is_decoded = encoding is not None and "dtype" in encoding and not attributes.keys() & _PACKING
    if encoding and is_decoded:
        packing, stored = encoding, np.dtype(encoding["dtype"])
    elif encoding is not None and not encoding and stored.kind == "f" and not is_float:
        # Arithmetic has lost the packing that a range of integers was meant for.
        return -math.inf, math.inf, 0
    scale, offset = _packing(label, packing)
    packed = [_same_bits(end, stored, _meant_type(stored, packing)) for end in ends]
    if is_decoded:
        as_packed, as_unpacked = [end * scale + offset for end in packed], ends
    else:
        as_packed, as_unpacked = packed, [(end - offset) / (scale or 1) for end in ends]
    # CF wants the range in the stored type. Some writers give it unpacked, in the packing's type.
    is_unpacked = is_float and stored.kind != "f"
    if is_unpacked and _float_bytes(attributes, _RANGES) != _float_bytes(packing, _PACKING):
        is_whole = all(end % 1 == 0 for end in ends if math.isfinite(end))
        is_unpacked = not is_whole or _rejects_most(stack, as_packed, as_unpacked)
    low, high = sorted(as_unpacked if is_unpacked else as_packed)
    step = 0 if stored.kind == "f" else abs(scale) if is_decoded else 1
    return low, high, step * (0.01 if is_unpacked else 0.5)


def _float_bytes(attributes: Mapping[str, Any], keys: tuple[str, ...]) -> int:
    """The size of the widest float among these attributes."""
    types = [np.asarray(attributes[key]).dtype for key in keys if key in attributes]
    return max((dtype.itemsize for dtype in types if dtype.kind == "f"), default=0)


def _rejects_most(stack: Stack, one: list[float], other: list[float]) -> bool:
    """Whether, about the array's middle, one range rejects most of what the other keeps."""
    *frames, rows, columns = (1, *stack.values.shape)
    box = [slice(n // 2, n // 2 + 1) for n in frames]
    box += [slice(max(n // 2 - _SAMPLE, 0), n // 2 + _SAMPLE) for n in (rows, columns)]
    values = np.asarray(stack.values[tuple(box[1:])])
    kept = [
        np.count_nonzero((min(ends) <= values) & (values <= max(ends))) for ends in (one, other)
    ]
    return bool(2 * kept[0] < kept[1])
