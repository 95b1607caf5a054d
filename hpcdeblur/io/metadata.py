"""Pixel size, units and sky coordinates, as a JSON-safe dict that passes between formats.

Its keys, each present only if known: ``source``; ``pixel_size`` (between rows, between columns)
with ``pixel_unit``; ``unit`` of the values; ``fits_cards``, a dict of FITS coordinate cards.
"""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from hpcdeblur.io.stack import Metadata

ATTRIBUTES = ("units", "unit", "element_size_um", "pixel_size", "pixel_unit", "fits_cards")

_SPELLINGS = {
    "um": ("µm", "μm", "\\u00b5m", "micron", "microns", "micrometer", "micrometre"),
    "nm": ("nanometer", "nanometre"),
    "mm": ("millimeter", "millimetre"),
    "cm": ("centimeter", "centimetre"),
    "m": ("meter", "metre"),
}


def pixel_metadata(size: Any, unit: Any) -> Metadata:
    """The pixel size and its unit, or nothing if the header's values make no sense."""
    try:
        rows, columns = (float(length) for length in size)
    except (TypeError, ValueError):
        return {}
    name = _text(unit)
    if not (0 < rows < math.inf and 0 < columns < math.inf and name) or name.startswith("pixel"):
        return {}
    name = next((short for short, long in _SPELLINGS.items() if name.lower() in long), name)
    return {"pixel_size": [rows, columns], "pixel_unit": name}


def unit_metadata(unit: Any) -> Metadata:
    return {"unit": _text(unit)} if _text(unit) else {}


def from_attributes(attributes: Mapping[str, Any]) -> Metadata:
    """Read the attributes of an HDF5, Zarr or xarray array."""
    metadata = unit_metadata(attributes.get("units", attributes.get("unit")))
    with suppress(KeyError, IndexError, TypeError):
        metadata |= pixel_metadata(attributes["element_size_um"][-2:], "um")
    metadata |= pixel_metadata(attributes.get("pixel_size"), attributes.get("pixel_unit"))
    with suppress(KeyError, TypeError, ValueError):
        metadata["fits_cards"] = dict(json.loads(attributes["fits_cards"]))
    return metadata


def to_attributes(metadata: Metadata) -> dict[str, Any]:
    """The inverse of from_attributes, with values that HDF5 and Zarr can both hold."""
    attributes = {key: metadata[key] for key in ("pixel_size", "pixel_unit") if metadata.get(key)}
    if metadata.get("unit"):
        attributes["units"] = metadata["unit"]
    if metadata.get("fits_cards"):
        attributes["fits_cards"] = json.dumps(metadata["fits_cards"])
    return attributes


def dimension_names(shape: tuple[int, ...]) -> tuple[str, ...]:
    """The axes of an exported trace, image or stack of draws."""
    return {1: ("draw",), 2: ("y", "x"), 3: ("draw", "y", "x")}[len(shape)]


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.strip() if isinstance(value, str) else ""
