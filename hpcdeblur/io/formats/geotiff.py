"""The tags by which GeoTIFF places an image on a map."""

from contextlib import suppress
from typing import Any

import numpy as np
import tifffile

from hpcdeblur.io.metadata import pixel_metadata
from hpcdeblur.io.stack import Metadata

GDAL_NODATA = 42113

# Name: the tag's code, and its type as tifffile writes it.
_TAGS = {
    "ModelPixelScale": (33550, "d"),
    "ModelTiepoint": (33922, "d"),
    "ModelTransformation": (34264, "d"),
    "GeoKeyDirectory": (34735, "H"),
    "GeoDoubleParams": (34736, "d"),
    "GeoAsciiParams": (34737, "s"),
    "RPCCoefficient": (50844, "d"),
}
_MODEL_TYPE, _ANGULAR_UNIT, _PROJECTION, _LINEAR_UNIT = 1024, 2054, 3072, 3076
_GEOGRAPHIC, _METRE, _DEGREE = 2, 9001, 9102
# EPSG's codes of units, each as a multiple of one that has a name here.
_UNITS = {
    _METRE: (1, "m"),
    9002: (1, "ft"),
    9003: (1200 / 3937, "m"),
    9036: (1, "km"),
    9101: (1, "rad"),
    _DEGREE: (1, "deg"),
    9104: (1, "arcsec"),
}
# A file need not repeat the unit of an EPSG code. Web Mercator and UTM are in metres.
_IN_METRES = {3857, *range(25828, 25839), *range(26901, 26924), *range(32601, 32762)}


def read_tags(page: tifffile.TiffPage) -> Metadata:
    tags = {}
    for name, (code, kind) in _TAGS.items():
        if (value := page.tags.valueof(code)) is not None:
            with suppress(ValueError, OverflowError):  # An untidy tag costs only the coordinates.
                tags[name] = _plain(value, kind)
    if not tags:
        return {}
    metadata: Metadata = {"geotiff_tags": tags}
    with suppress(LookupError, ValueError):
        metadata |= _pixel_size(tags)
    return metadata


def _plain(value: Any, kind: str) -> Any:
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    if kind == "s":
        return str(value)
    # GIMP saves the numbers as text.
    return np.ravel(value.split() if isinstance(value, str) else value).astype(kind).tolist()


def _pixel_size(tags: dict[str, Any]) -> Metadata:
    if "ModelPixelScale" in tags:
        size = np.abs(tags["ModelPixelScale"][1::-1])
    else:
        size = np.hypot(*np.reshape(tags["ModelTransformation"], (4, 4))[:2, 1::-1])
    keys = {key: value for key, _, _, value in np.reshape(tags["GeoKeyDirectory"], (-1, 4))[1:]}
    if keys.get(_MODEL_TYPE) == _GEOGRAPHIC:
        code = keys.get(_ANGULAR_UNIT, _DEGREE)
    else:
        code = keys.get(_LINEAR_UNIT, _METRE if keys.get(_PROJECTION) in _IN_METRES else 0)
    factor, unit = _UNITS[code]
    return pixel_metadata(size * factor, unit)


def tags_to_write(metadata: Metadata, dtype: np.dtype) -> list[tuple[Any, ...]]:
    tags = []
    for name, value in metadata.get("geotiff_tags", {}).items():
        if name in _TAGS:
            # Keys point into the text by position, so each character must stay one byte.
            value = value.encode("ascii", "replace") if isinstance(value, str) else value
            tags.append((*_TAGS[name], len(value), value, False))
    if tags and dtype.kind == "f":
        tags.append((GDAL_NODATA, "s", 0, "nan", False))
    return tags
