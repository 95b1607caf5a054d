"""TIFF in all its dialects, through tifffile."""

import json
import logging
import math
import weakref
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from hpcdeblur.errors import InputError
from hpcdeblur.io.decoding import looked_up, with_saturation
from hpcdeblur.io.formats import gdal, geotiff, imagej, lerc, ome_tiff
from hpcdeblur.io.formats.detectors import with_pilatus_header
from hpcdeblur.io.lazy import LazyArray, on_disk, pieces
from hpcdeblur.io.metadata import (
    from_attributes,
    orientation_metadata,
    pixel_metadata,
    to_attributes,
)
from hpcdeblur.io.stack import (
    RGB,
    SMALL_BYTES,
    Metadata,
    Stack,
    check_length,
    check_whole,
    choose,
    complaints,
    note_inverted,
)
from hpcdeblur.io.units import size_factor
from hpcdeblur.model.types import Array, Sliceable

log = logging.getLogger(__name__)

_LARGE_STRIP_BYTES = 64 << 20
# Programs that know no pixel size write one of these, in dots per inch.
_PRINT_RESOLUTIONS = (1, 72, 96, 150, 300)
_ORIENTATION, _CFA_PATTERN, _DNG_LINEARISATION, _DNG_WHITE_LEVEL = 274, 33422, 50712, 50717


def read(path: Path, name: str | None) -> Stack:
    # What tifffile logs is mostly about harmless private tags.
    with complaints(tifffile.logger()) as records, ExitStack() as cleanup:
        tiff = cleanup.enter_context(tifffile.TiffFile(path))
        # Frames that were appended one by one each claim to be a series of their own.
        alike = len({series.shape for series in tiff.series}) == 1 < len(tiff.series)
        if alike and tiff.is_shaped and name is None:
            tiff = cleanup.enter_context(tifffile.TiffFile(path, is_shaped=False))
        shapes = _image_shapes(tiff)
        if not shapes or any("invalid page offset" in r.getMessage() for r in records):
            raise InputError(f"{path} is cut off: some of its pages are missing. Copy it again.")
        series = tiff.series[int(choose(path, name, shapes))]
        page = series.keyframe
        values = ome_tiff.refusing_missing_planes(path, tiff, series, _values(path, tiff, series))
        stack = Stack(values, *_layout(series), _metadata(path, tiff, series))
        if values.dtype.kind == "u" and isinstance(page.bitspersample, int):
            stack = replace(stack, ceiling=(1 << page.bitspersample) - 1)
        mask = _mask(path, tiff, series)
        stack = gdal.decode(stack, path, series, mask)
        stack = _calibrated(ome_tiff.with_acquisition(stack, tiff, series), path, tiff, series)
        if (white := page.tags.valueof(_DNG_WHITE_LEVEL)) is not None:
            stack = with_saturation(stack, np.min(white), "its WhiteLevel")
        if isinstance(values, LazyArray) and (series.dataoffset is None or mask is not None):
            weakref.finalize(values, cleanup.pop_all().close)
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        note_inverted(path)
    return stack


def _image_shapes(tiff: tifffile.TiffFile) -> dict[str, tuple[int, ...]]:
    """Thumbnails and masks do not count, unless there is nothing else."""
    pairs = [(str(index), series) for index, series in enumerate(tiff.series)]
    full = [(i, s) for i, s in pairs if not (s.keyframe.is_reduced or s.keyframe.is_mask)]
    return {index: series.shape for index, series in full or pairs[:1]}


def _mask(path: Path, tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Sliceable | None:
    """The transparency mask, in the file or in GDAL's .msk beside it. It is 0 where empty."""
    size = series.keyframe.imagelength, series.keyframe.imagewidth
    for other in tiff.series:
        if other is not series and other.keyframe.is_mask and other.shape == size:
            return _values(path, tiff, other)
    beside = path.with_name(f"{path.name}.msk")
    if not beside.is_file():
        return None
    mask = read(beside, None).values
    if mask.shape != size:
        raise InputError(f"{beside} is not one mask for all of {path}. Move it, and use --mask.")
    return mask


def _calibrated(
    stack: Stack, path: Path, tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries
) -> Stack:
    page = series.keyframe
    # ImageJ's palettes are display tables, unlike its calibration.
    if tiff.is_imagej:
        return imagej.calibrated(stack, path, series.dtype, tiff.imagej_metadata or {})
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
        return _with_palette(stack, series.axes, page.colormap)
    if (table := page.tags.valueof(_DNG_LINEARISATION)) is not None:
        return looked_up(stack, np.array(table, np.uint16, ndmin=1))
    return with_pilatus_header(stack, path, page.description)


def _values(path: Path, tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Sliceable:
    page = series.keyframe
    if series.dataoffset is not None:
        stored = series.dtype.newbyteorder(tiff.byteorder)
        values = on_disk(path, series.dataoffset, series.shape, stored)
        return values[...] if series.nbytes <= SMALL_BYTES else values
    check_length(path, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))))
    check_whole(f"A strip of {path}", page.chunks, series.dtype.itemsize)
    if page.compression == tifffile.COMPRESSION.LERC:
        return lerc.masked_values(path, series)
    if series.nbytes <= SMALL_BYTES:
        try:
            return series.asarray()
        except (RuntimeError, ValueError):
            # One page that cannot be decoded must not cost a stack its other frames.
            if len(series.pages) == 1:
                raise
    if math.prod(page.chunks) * series.dtype.itemsize > _LARGE_STRIP_BYTES:
        log.info("%s has very large compressed strips. Tiles would need less memory.", path)
        if len(series.pages) == 1:
            check_whole(path, series.shape, series.dtype.itemsize)
            return series.asarray()

    import zarr

    chunks = zarr.open_array(series.aszarr(level=0), mode="r")
    return LazyArray(chunks.shape, chunks.dtype, chunks.__getitem__)


def _layout(series: tifffile.TiffPageSeries) -> tuple[str, tuple[str, ...]]:
    """The axes, and the names of the channels that are not alpha."""
    page, axes = series.keyframe, series.axes
    if not {"Y", "X"} <= set(axes) or (series.kind == "shaped" and "Q" in axes and "S" not in axes):
        return "", ()
    if "S" not in axes:
        return axes, ()
    axes = axes.replace("C", "F").replace("S", "C")
    if page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR):
        # tifffile saves a stack of three or four frames as colour planes unless told otherwise.
        if series.kind == "shaped" and axes.index("C") < axes.index("Y"):
            return axes.replace("C", "F"), ()
        return axes, RGB
    alphas = sum(kind != tifffile.EXTRASAMPLE.UNSPECIFIED for kind in page.extrasamples)
    return axes, tuple(str(index) for index in range(page.samplesperpixel - alphas))


def _with_palette(indices: Stack, axes: str, colours: Array) -> Stack:
    table = colours.T
    if (table == table[:, :1]).all():
        return replace(looked_up(indices, table[:, 0]), axes=axes, channels=())
    return replace(looked_up(indices, table), axes=axes.replace("C", "F") + "C", channels=RGB)


def _metadata(path: Path, tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Metadata:
    page, settings = series.keyframe, tiff.imagej_metadata or {}
    # A DNG keeps its orientation with its thumbnail.
    orientation = page.tags.valueof(_ORIENTATION, tiff.pages.first.tags.valueof(_ORIENTATION))
    metadata = orientation_metadata(orientation, path)
    if page.photometric == tifffile.PHOTOMETRIC.CFA:
        colours = page.tags.valueof(_CFA_PATTERN, ())
        metadata["colour_filter"] = "".join("RGBCMYW"[i % 7] for i in colours) or "CFA"
    # An untidy header costs only the pixel size.
    with suppress(ArithmeticError, TypeError, ValueError):
        across, down = page.resolution
        unit = settings.get("unit") or {2: "inch", 3: "cm"}.get(page.resolutionunit)
        per_inch = round(across * 2.54 if unit == "cm" else across)
        if "unit" in settings or (across != 1 and per_inch not in _PRINT_RESOLUTIONS):
            metadata |= pixel_metadata((1 / down, 1 / across), unit, settings.get("yunit"))
    metadata |= ome_tiff.pixel_size(tiff, series) | geotiff.read_tags(page)
    with suppress(AttributeError, ValueError):
        metadata |= from_attributes(json.loads(page.description))
    return metadata


def write(path: Path, array: Sliceable, metadata: Metadata) -> None:
    shape = array.shape if len(array.shape) > 1 else (1, *array.shape)
    resolution = None
    if centimetres := size_factor(metadata.get("pixel_unit", ""), "cm"):
        down, across = np.multiply(metadata["pixel_size"], centimetres)
        resolution = (1 / across, 1 / down) if 1e-9 < min(down, across) < 1e9 else None
    tags: list[Any] = geotiff.tags_to_write(metadata, array.dtype)
    if "orientation" in metadata:
        tags.append((_ORIENTATION, "H", 1, metadata["orientation"], False))
    # With no data, tifffile lays out the file and says where the values go.
    placement = tifffile.imwrite(
        path,
        shape=shape,
        dtype=array.dtype,
        bigtiff=math.prod(shape) * array.dtype.itemsize > 2**32 - 2**26,
        photometric="minisblack",
        resolution=resolution,
        resolutionunit="centimeter" if resolution else None,
        metadata={"axes": "IYX"[-len(shape) :], **to_attributes(metadata)},
        extratags=tags,
        software="hpcdeblur",
        returnoffset=True,
    )
    assert placement is not None
    with path.open("r+b") as file:
        file.seek(placement[0])
        for _, values in pieces(array):
            file.write(values.tobytes())
