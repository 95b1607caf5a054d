"""TIFF under LERC compression, which keeps empty pixels in a mask that tifffile does not read."""

import math
from itertools import product
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from hpcdeblur.io.decoding import gap_note
from hpcdeblur.io.lazy import Box, LazyArray, box_shape, with_shape
from hpcdeblur.model.types import Array


def masked_values(path: Path, series: tifffile.TiffPageSeries) -> LazyArray:
    """The series as floats, with NaN where it is empty, read by strip or tile."""
    key = series.keyframe
    planes, _, rows, columns, samples = key.shaped
    height, width = (key.tilelength, key.tilewidth) if key.is_tiled else (key.rowsperstrip, columns)
    grid = planes, math.ceil(rows / height), math.ceil(columns / width)
    frames = next(
        series.shape[:k] for k in range(series.ndim) if math.prod(series.shape[k:]) == key.size
    )
    dtype, note = np.result_type(series.dtype, np.float32), gap_note(path, "its LERC mask")

    def segment(page: Any, index: int) -> Array | float:
        if not page.databytecounts[index]:  # GDAL leaves out a tile that is all nodata.
            return key.nodata
        with Path(page.parent.filehandle.path).open("rb") as file:
            file.seek(page.dataoffsets[index])
            stored, valid = imagecodecs.lerc_decode(
                file.read(page.databytecounts[index]), masks=True
            )
        values = stored.astype(dtype)
        if valid is not None and not valid.all():
            note()
            values[~valid] = np.nan
        # Bands whose masks differ are stored one after another, whatever the TIFF's layout.
        if valid is not None and valid.ndim == 3:
            values = np.moveaxis(values, 0, -1)
        return values.reshape(-1, width, samples)

    def read(box: Box) -> Array:
        *outer, down, across, bands = box
        values = np.empty(box_shape(box), dtype)
        tops, lefts = (
            range(s.start // n * n, s.stop, n) for s, n in ((down, height), (across, width))
        )
        for place, top, left in product(np.ndindex(values.shape[:-3]), tops, lefts):
            *frame, plane = (span.start + i for span, i in zip(outer, place, strict=True))
            page = series.pages[int(np.ravel_multi_index(frame, frames)) if frames else 0]
            part = segment(
                page, int(np.ravel_multi_index((plane, top // height, left // width), grid))
            )
            into, out_of = zip(_spans(down, top, height), _spans(across, left, width), strict=True)
            values[*place, *into] = part[*out_of, bands] if isinstance(part, np.ndarray) else part
        return values

    return with_shape(
        LazyArray((*frames, planes, rows, columns, samples), dtype, read), series.shape
    )


def _spans(wanted: slice, start: int, length: int) -> tuple[slice, slice]:
    """Where a segment meets the wanted span, counted in the span and in the segment."""
    low, high = max(wanted.start, start), min(wanted.stop, start + length)
    return slice(low - wanted.start, high - wanted.start), slice(low - start, high - start)
