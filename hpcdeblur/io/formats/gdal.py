"""What GDAL declares about a TIFF's bands: nodata, masks, alpha, scale, offset and unit."""

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from hpcdeblur.errors import InputError
from hpcdeblur.io.decoding import equals_any, rescaled, with_gaps
from hpcdeblur.io.formats.geotiff import GDAL_NODATA
from hpcdeblur.io.lazy import Box, with_shape
from hpcdeblur.io.metadata import unit_metadata
from hpcdeblur.io.stack import Stack
from hpcdeblur.model.types import Array, Sliceable

_GDAL_METADATA = 42112
# Programs print float32's largest number with too few digits to give it back.
_NEAR_FLOAT32_LIMIT = 3.4028e38, 3.4029e38


def decode(
    stack: Stack, path: Path, series: tifffile.TiffPageSeries, mask: Sliceable | None
) -> Stack:
    page, stored = series.keyframe, stack.values
    axis = series.axes.find("S")
    bands = page.samplesperpixel if axis >= 0 else 1
    along_bands = [bands if i == axis else 1 for i in range(len(stored.shape))]
    declared = _declarations(path, page, bands)

    def in_bands(box: Box, span: slice) -> Box:
        return tuple(span if i == axis else part for i, part in enumerate(box))

    def per_band(role: str, default: str) -> list[float]:
        return [_number(path, role, declared.get((role, band), default)) for band in range(bands)]

    marks = per_band("nodatavalue", "nan")
    if any(mark == mark for mark in marks):

        def is_nodata(values: Array, box: Box) -> Array:
            if len(set(marks)) == 1 or axis < 0:
                return _is_mark(values, marks[0])
            planes = zip(np.moveaxis(values, axis, 0), marks[box[axis]], strict=True)
            return np.stack([_is_mark(plane, mark) for plane, mark in planes], axis)

        stack = with_gaps(stack, path, f"its nodata value {marks[0]:g}", is_nodata)
    if colour := declared.get(("nodata_values", 0), "").split():
        empty = np.reshape([_number(path, "nodata", text) for text in colour], along_bands)
        stack = with_gaps(
            stack,
            path,
            "its nodata colour",
            lambda _, box: (stored[in_bands(box, slice(None))] == empty).all(axis, keepdims=True),
        )
    if mask is not None:
        shape = [
            n if name in "YX" else 1 for n, name in zip(stored.shape, series.axes, strict=True)
        ]
        valid = with_shape(mask, shape)

        def is_masked(_: Array, box: Box) -> Array:
            spans = zip(box, series.axes, strict=True)
            return valid[tuple(s if name in "YX" else slice(None) for s, name in spans)] == 0

        stack = with_gaps(stack, path, "its mask band", is_masked)
    # Outside GeoTIFF, a fourth channel of measurements is often labelled as alpha.
    if "geotiff_tags" in stack.metadata and axis >= 0 and any(page.extrasamples[-1:]):
        last = slice(bands - 1, bands)
        stack = with_gaps(
            stack, path, "its alpha band", lambda _, b: stored[in_bands(b, last)] == 0
        )

    units = {text for (role, _), text in declared.items() if role == "unittype"}
    if len(units) == 1:
        stack = replace(stack, metadata=stack.metadata | unit_metadata(units.pop()))
    scale, offset = per_band("scale", "1"), per_band("offset", "0")
    return rescaled(stack, np.reshape(scale, along_bands), np.reshape(offset, along_bands))


def _declarations(path: Path, page: tifffile.TiffPage, bands: int) -> dict[tuple[str, int], str]:
    """Texts by role and band, from the file's tags and then from an .aux.xml beside it."""
    declared = {}
    if (nodata := page.tags.valueof(GDAL_NODATA)) not in (None, ""):
        declared = {("nodatavalue", band): str(nodata) for band in range(bands)}
    text = page.tags.valueof(_GDAL_METADATA)
    # Other items do not touch the values, so a fault in them is no reason to refuse the file.
    if isinstance(text, str) and ("role=" in text or "NODATA_VALUES" in text):
        for item in ElementTree.fromstring(text).iter("Item"):
            role = item.get("role") or ("nodata_values" * (item.get("name") == "NODATA_VALUES"))
            declared[role, int(item.get("sample", 0))] = item.text or ""
    beside = path.with_name(f"{path.name}.aux.xml")
    if beside.is_file():
        try:
            entries = ElementTree.parse(beside).iter("PAMRasterBand")
        except ElementTree.ParseError as error:
            raise InputError(f"{beside} is damaged ({error}). Mend or remove it.") from error
        for entry in entries:
            band = int(entry.get("band", 1)) - 1
            declared |= {(item.tag.lower(), band): item.text or "" for item in entry}
    return declared


def _number(path: Path, role: str, text: str) -> float:
    text = text.strip().replace(",", ".")
    try:
        return int(text) if text.lstrip("-").isdecimal() and len(text) < 22 else float(text)
    except ValueError:
        raise InputError(
            f"{path} gives {text[:30]!r} as its {role}, which is not a number. "
            "Set it anew with gdal_edit."
        ) from None


def _is_mark(values: Array, mark: float) -> Array:
    low, high = _NEAR_FLOAT32_LIMIT
    if low <= abs(mark) <= high:
        return values >= low if mark > 0 else values <= -low
    return equals_any(values, [mark])
