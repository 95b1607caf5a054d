"""TIFF in all its dialects, through tifffile."""

import json
import logging
import math
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from hpcdeblur.errors import InputError
from hpcdeblur.io.lazy import LazyArray, on_disk, pieces
from hpcdeblur.io.metadata import from_attributes, pixel_metadata, to_attributes, unit_metadata
from hpcdeblur.io.stack import (
    RGB,
    SMALL_BYTES,
    Metadata,
    Stack,
    check_length,
    check_whole,
    choose,
    note_inverted,
)
from hpcdeblur.model.types import Array, Sliceable

log = logging.getLogger(__name__)

_LARGE_STRIP_BYTES = 64 << 20
_CENTIMETRES = {"nm": 1e-7, "um": 1e-4, "mm": 0.1, "cm": 1.0, "m": 100.0, "inch": 2.54}
# Programs that know no pixel size write one of these, in dots per inch.
_PRINT_RESOLUTIONS = (1, 72, 96, 150, 300)


def read(path: Path, name: str | None) -> Stack:
    with _complaints() as complaints, ExitStack() as cleanup:
        tiff = cleanup.enter_context(tifffile.TiffFile(path))
        # Frames that were appended one by one each claim to be a series of their own.
        alike = len({series.shape for series in tiff.series}) == 1 < len(tiff.series)
        if alike and tiff.is_shaped and name is None:
            tiff = cleanup.enter_context(tifffile.TiffFile(path, is_shaped=False))
        # Thumbnails do not count as images.
        shapes = {
            str(index): series.shape
            for index, series in enumerate(tiff.series)
            if index == 0 or not series.keyframe.is_reduced
        }
        if not shapes or any("invalid page offset" in text for text in complaints):
            raise InputError(f"{path} is cut off: some of its pages are missing. Copy it again.")
        series = tiff.series[int(choose(path, name, shapes))]
        page, metadata = series.keyframe, _metadata(tiff, series)
        values = _values(path, tiff, series)
        if series.dataoffset is None and not isinstance(values, np.ndarray):
            weakref.finalize(values, cleanup.pop_all().close)
        colours = page.colormap if page.photometric == tifffile.PHOTOMETRIC.PALETTE else None
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        note_inverted(path)
    # ImageJ's palettes are display tables: the stored values are the measurements.
    if colours is not None and not tiff.is_imagej:
        return _with_palette(values, series.axes, colours, metadata)
    return Stack(values, *_layout(series), metadata)


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """Collect what tifffile would log, which is mostly about harmless private tags."""
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    tifffile.logger().addFilter(collect)
    try:
        yield messages
    finally:
        tifffile.logger().removeFilter(collect)


def _values(path: Path, tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Sliceable:
    page = series.keyframe
    if series.dataoffset is not None:
        stored = series.dtype.newbyteorder(tiff.byteorder)
        values = on_disk(path, series.dataoffset, series.shape, stored)
        return values[...] if series.nbytes <= SMALL_BYTES else values
    check_length(path, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))))
    if series.nbytes <= SMALL_BYTES:
        return series.asarray()
    check_whole(f"A strip of {path}", page.chunks, series.dtype.itemsize)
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


def _with_palette(indices: Sliceable, axes: str, colours: Array, metadata: Metadata) -> Stack:
    table = colours.T
    if (table == table[:, :1]).all():
        grey = LazyArray(indices.shape, table.dtype, lambda box: table[:, 0].take(indices[box]))
        return Stack(grey, axes, (), metadata)
    shape = (*indices.shape, 3)
    rgb = LazyArray(shape, table.dtype, lambda box: table[:, box[-1]].take(indices[box[:-1]], 0))
    return Stack(rgb, axes.replace("C", "F") + "C", RGB, metadata)


def _metadata(tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Metadata:
    metadata: Metadata = {}
    imagej = tiff.imagej_metadata or {}
    # An untidy header costs only the pixel size.
    with suppress(ArithmeticError, TypeError, ValueError):
        across, down = series.keyframe.resolution
        unit = imagej.get("unit") or {2: "inch", 3: "cm"}.get(series.keyframe.resolutionunit)
        per_inch = round(across * 2.54 if unit == "cm" else across)
        if "unit" in imagej or (across != 1 and per_inch not in _PRINT_RESOLUTIONS):
            metadata |= pixel_metadata((1 / down, 1 / across), unit)
    with suppress(ElementTree.ParseError, IndexError):
        images = ElementTree.fromstring(tiff.ome_metadata or "").findall(".//{*}Pixels")
        pixels = images[tiff.series.index(series)]
        size = pixels.get("PhysicalSizeY"), pixels.get("PhysicalSizeX")
        metadata |= pixel_metadata(size, pixels.get("PhysicalSizeXUnit", "um"))
    with suppress(AttributeError, ValueError):
        metadata |= from_attributes(json.loads(series.keyframe.description))
    return metadata | unit_metadata(imagej.get("vunit"))


def write(path: Path, array: Sliceable, metadata: Metadata) -> None:
    shape = array.shape if len(array.shape) > 1 else (1, *array.shape)
    resolution = None
    if metadata.get("pixel_unit") in _CENTIMETRES:
        down, across = np.multiply(metadata["pixel_size"], _CENTIMETRES[metadata["pixel_unit"]])
        resolution = (1 / across, 1 / down) if 1e-9 < min(down, across) < 1e9 else None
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
        software="hpcdeblur",
        returnoffset=True,
    )
    assert placement is not None
    with path.open("r+b") as file:
        file.seek(placement[0])
        for _, values in pieces(array):
            file.write(values.tobytes())
