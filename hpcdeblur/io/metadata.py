"""Pixel size, units and coordinates, as a JSON-safe dict that passes between formats.

Its keys, each present only if known: ``source``; ``pixel_size`` (between rows, between columns)
with ``pixel_unit``; ``unit`` of the values; ``fits_cards``, a dict of FITS coordinate cards;
``geotiff_tags``, a dict of the tags that place it on a map; ``orientation``, TIFF's code for how
it is to be shown; ``colour_filter``, the pattern of a colour sensor's mosaic; ``row_order``, as
FITS's ROWORDER; ``pixel_positions``, the first coordinate, step and units of ``y`` and of ``x``;
``dimensions``, the last two axes' names if they tell nothing; ``detector_pixel_size``, where
``pixel_size`` is at a magnified object; ``exposure`` in seconds, and ``is_bias_free``;
``beam_pixels``, the area of a radio map's beam. A PSF may have
``psf_grid``, the rows and columns of its stack; ``oversampling``, its pixels to one of the
detector's; and ``effective_psf``, if its values allow for the detector pixel's width already.
"""

import json
import logging
import math
import operator
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from hpcdeblur.io.stack import Metadata
from hpcdeblur.io.units import short_name, size_factor
from hpcdeblur.model.types import Array

log = logging.getLogger(__name__)

_PLAIN = ("pixel_size", "pixel_unit", "detector_pixel_size", "orientation", "row_order", "psf_grid")
_AS_JSON = ("fits_cards", "geotiff_tags", "pixel_positions")
ATTRIBUTES = ("units", "unit", "element_size_um", "exposure_time", *_PLAIN, *_AS_JSON)


def pixel_metadata(size: Any, unit: Any, row_unit: Any = None) -> Metadata:
    """The pixel size and its unit, or nothing if the header's values make no sense.

    ``row_unit`` is that of the size between rows, where a format gives each axis its own.
    """
    name = short_name(as_text(unit))
    try:
        rows, columns = (float(length) for length in size)
    except (TypeError, ValueError):
        return {}
    rows *= size_factor(as_text(row_unit) or name, name) or math.nan
    if not (0 < rows < math.inf and 0 < columns < math.inf and name) or name.startswith("pixel"):
        return {}
    return {"pixel_size": [rows, columns], "pixel_unit": name}


def unit_metadata(unit: Any) -> Metadata:
    return {"unit": as_text(unit)} if as_text(unit) else {}


def exposure_metadata(time: Any, unit: Any = None) -> Metadata:
    """The exposure in seconds, if ``time`` is one number, or the same one for every frame."""
    try:
        [value] = set(np.ravel(time).astype(np.float64).tolist())
    except (TypeError, ValueError):
        return {}
    seconds = value * (size_factor(as_text(unit) or "s", "s") or math.nan)
    return {"exposure": seconds} if 0 <= seconds < math.inf else {}


def row_order_metadata(text: Any) -> Metadata:
    order = re.sub("[ _]", "-", as_text(text).upper())
    return {"row_order": order} if order in ("TOP-DOWN", "BOTTOM-UP") else {}


def positions(metadata: Metadata, axis: str, length: int) -> tuple[Array, str] | None:
    """The coordinates that the input gave to its ``y`` or ``x``, and their unit."""
    if not (given := metadata.get("pixel_positions", {}).get(axis)):
        return None
    return spaced(given["first"], given["step"], length), given["units"]


def spaced(first: float, step: float, length: int) -> Array:
    """Rounded, so that ``sel(x=0.3)`` finds the fourth of pixels that are 0.1 apart."""
    return np.round(first + step * np.arange(length), 9 - math.floor(math.log10(abs(step))))


def grid_metadata(counts: Any) -> Metadata:
    """The rows and columns of a stack of PSFs, if these are two whole numbers."""
    try:
        rows, columns = map(operator.index, counts)
    except (TypeError, ValueError):
        return {}
    return {"psf_grid": [rows, columns]} if min(rows, columns) > 0 else {}


def orientation_metadata(code: Any, label: object = None) -> Metadata:
    """TIFF's and Exif's Orientation, unless it is the usual one. A ``label`` asks for a note."""
    if not isinstance(code, int | np.integer) or not 2 <= code <= 8:
        return {}
    if label is not None:
        log.info(
            "%s is marked to be shown turned or mirrored. It is used as it is stored, and TIFF "
            "and PNG results get the same mark.",
            label,
        )
    return {"orientation": int(code)}


def from_attributes(attributes: Mapping[str, Any]) -> Metadata:
    """Read the attributes of an HDF5, Zarr or xarray array."""
    metadata = unit_metadata(attributes.get("units", attributes.get("unit")))
    with suppress(KeyError, IndexError, TypeError):
        metadata |= pixel_metadata(attributes["element_size_um"][-2:], "um")
    metadata |= pixel_metadata(attributes.get("pixel_size"), attributes.get("pixel_unit"))
    for key in _AS_JSON:
        with suppress(KeyError, TypeError, ValueError):
            metadata[key] = dict(json.loads(attributes[key]))
    if detector := pixel_metadata(
        attributes.get("detector_pixel_size"), metadata.get("pixel_unit")
    ):
        metadata["detector_pixel_size"] = detector["pixel_size"]
    metadata |= grid_metadata(attributes.get("psf_grid"))
    metadata |= exposure_metadata(attributes.get("exposure_time"))
    metadata |= row_order_metadata(attributes.get("row_order"))
    return metadata | orientation_metadata(attributes.get("orientation"))


def to_attributes(metadata: Metadata) -> dict[str, Any]:
    """The inverse of from_attributes, with values that HDF5 and Zarr can both hold."""
    attributes = {key: metadata[key] for key in _PLAIN if metadata.get(key)}
    if metadata.get("unit"):
        attributes["units"] = metadata["unit"]
    return attributes | {key: json.dumps(metadata[key]) for key in _AS_JSON if metadata.get(key)}


def dimension_names(shape: tuple[int, ...]) -> tuple[str, ...]:
    """The axes of an exported trace, image or stack of draws."""
    return {1: ("draw",), 2: ("y", "x"), 3: ("draw", "y", "x")}[len(shape)]


def as_text(value: Any) -> str:
    """The text of an attribute, which HDF5 may hold as bytes or as an array of one."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.strip() if isinstance(value, str) else ""
