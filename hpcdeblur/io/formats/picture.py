"""PNG at its full bit depth and JPEG in; an 8-bit PNG preview out."""

import logging
import math
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from hpcdeblur.io.decoding import with_gaps
from hpcdeblur.io.metadata import orientation_metadata
from hpcdeblur.io.stack import RGB, Metadata, Stack, check_whole, refuse_name
from hpcdeblur.model.types import Array, Sliceable

log = logging.getLogger(__name__)

_PREVIEW_SIDE = 4096
_PREVIEW_PERCENTILES = (0.1, 99.9)


def read(path: Path, name: str | None) -> Stack:
    refuse_name(path, name)
    with path.open("rb") as file:
        is_png = file.peek(4).startswith(b"\x89PNG")
        # Image.open would apply Pillow's own size limit, which real detectors exceed.
        picture = (PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile)(file)
        check_whole(path, picture.size[::-1], 2 * len(picture.getbands()))
        if is_png:  # Pillow cuts 16-bit colour to 8 bits.
            values = imagecodecs.png_decode(path.read_bytes())
        else:
            values = np.asarray(picture.convert("RGB") if picture.mode == "CMYK" else picture)
        # To look for Exif data after a PNG's pixels, Pillow would decode them again.
        exif = picture.getexif() if not is_png or "exif" in picture.info else Image.Exif()
        metadata = orientation_metadata(exif.get(ExifTags.Base.Orientation), path)
    if values.ndim == 2:
        return Stack(values, "YX", (), metadata)
    stack = Stack(values, "YXC", RGB if values.shape[-1] >= 3 else ("0",), metadata)
    if values.shape[-1] in (2, 4):
        return with_gaps(
            stack, path, "their transparency", lambda _, b: values[b[:2]][..., -1:] == 0
        )
    return stack


def write(path: Path, array: Sliceable, metadata: Metadata) -> None:
    factor = math.ceil(max(array.shape) / _PREVIEW_SIDE)
    values = _binned(array, factor)
    known = np.isfinite(values)
    low, high = 0.0, 1.0
    if known.any():
        low, high = np.percentile(values[known], _PREVIEW_PERCENTILES)
        if low == high:
            low, high = values[known].min(), values[known].max()
    values[~known] = low
    grey = np.rint(255 * np.clip((values - low) / (high - low or 1), 0, 1)).astype(np.uint8)
    pixels = grey if known.all() else np.dstack([grey, 255 * known.astype(np.uint8)])
    exif = Image.Exif()
    if "orientation" in metadata:
        exif[ExifTags.Base.Orientation] = metadata["orientation"]
    Image.fromarray(pixels).save(path, "PNG", exif=exif if exif else None)
    binning = f", binned {factor}×{factor}" if factor > 1 else ""
    log.info("The PNG is a preview, from %.6g (black) to %.6g (white)%s.", low, high, binning)


def _binned(array: Sliceable, factor: int) -> Array:
    """The mean of the finite values in each square of ``factor`` pixels a side."""
    rows, columns = array.shape
    step = factor * max(1, 256 // factor)
    bands = []
    for start in range(0, rows, step):
        band = np.asarray(array[start : start + step, :], np.float64)
        known = np.isfinite(band)
        sums = np.stack([np.where(known, band, 0), known])
        for axis, length in ((1, len(band)), (2, columns)):
            sums = np.add.reduceat(sums, np.arange(0, length, factor), axis)
        bands.append(sums[0] / np.where(sums[1] > 0, sums[1], np.nan))
    return np.concatenate(bands)
