"""What an OME-TIFF's XML says: pixel size, depth, exposure, and the files of its planes."""

import math
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from hpcdeblur.errors import InputError
from hpcdeblur.io.decoding import guarded, with_saturation
from hpcdeblur.io.lazy import Box
from hpcdeblur.io.metadata import exposure_metadata, pixel_metadata
from hpcdeblur.io.stack import Metadata, Stack
from hpcdeblur.model.types import Sliceable

_NAMES_SHOWN = 3


def pixel_size(tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Metadata:
    if (pixels := _pixels(tiff, series)) is None:
        return {}
    size = pixels.get("PhysicalSizeY"), pixels.get("PhysicalSizeX")
    return pixel_metadata(size, *(pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "XY"))


def with_acquisition(
    stack: Stack, tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries
) -> Stack:
    """With the depth of the camera's converter, and the exposure if all planes have the same."""
    if (pixels := _pixels(tiff, series)) is None:
        return stack
    bits = pixels.get("SignificantBits", "")
    if series.dtype.kind == "u" and bits.isdecimal() and int(bits) <= 8 * series.dtype.itemsize:
        stack = with_saturation(stack, 2 ** int(bits) - 1, "its SignificantBits", is_bound=True)
    if planes := pixels.findall("{*}Plane"):
        times, unit = [p.get("ExposureTime") for p in planes], planes[0].get("ExposureTimeUnit")
        stack = replace(stack, metadata=stack.metadata | exposure_metadata(times, unit))
    return stack


def refusing_missing_planes(
    path: Path, tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries, values: Sliceable
) -> Sliceable:
    """tifffile reads a missing plane as zeros. The planes that are there can still be used."""
    if series.kind != "ome" or series.dataoffset is not None:
        return values
    missing = np.array([page is None for page in series.pages])
    if not missing.any():
        return values
    outer = next(k for k in range(series.ndim) if math.prod(series.shape[:k]) == missing.size)
    pixels = _pixels(tiff, series)
    named = [] if pixels is None else [u.get("FileName") for u in pixels.iterfind(".//{*}UUID")]
    absent = [name for name in dict.fromkeys(named) if name and not (path.parent / name).exists()]

    def check(box: Box) -> None:
        if not missing.reshape(series.shape[:outer])[box[:outer]].any():
            return
        if not absent:
            raise InputError(
                f"{path} lists this plane but does not hold it, as when a recording is stopped "
                "or a file is cut off. Pick another --frame or --channel, or copy it again."
            )
        more = f" and {len(absent) - _NAMES_SHOWN} more" * (len(absent) > _NAMES_SHOWN)
        raise InputError(
            f"This plane of {path} is in another file of its set. Copy what is missing beside "
            f"it: {', '.join(absent[:_NAMES_SHOWN])}{more}."
        )

    return guarded(values, check)


def _pixels(tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> ElementTree.Element | None:
    try:
        images = ElementTree.fromstring(tiff.ome_metadata or "").findall(".//{*}Image")
        # tifffile passes over an image whose files are all missing, which shifts the numbers.
        named = [image for image in images if image.get("Name") == series.name]
        image = named[0] if len(named) == 1 else images[tiff.series.index(series)]
    except (ElementTree.ParseError, IndexError):
        return None
    return image.find("{*}Pixels")
