"""MRC, the format of electron microscopy, through mrcfile."""

import warnings
from pathlib import Path

import mrcfile
import numpy as np
from mrcfile import utils

from hpcdeblur.io.lazy import Box, LazyArray, on_disk
from hpcdeblur.io.metadata import pixel_metadata
from hpcdeblur.io.stack import Stack, refuse_name
from hpcdeblur.model.types import Array

_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152
_FOUR_BITS = 101


def read(path: Path, name: str | None) -> Stack:
    refuse_name(path, name)
    # Microscopes often leave out the map ID or the machine stamp, neither of which is needed.
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        header = file.header
    shape, start = utils.data_shape_from_header(header), header.nbytes + int(header.nsymbt)
    cell, samples = header.cella.item(), (header.mx, header.my, header.mz)
    sizes = {i: length / n for i, (length, n) in enumerate(zip(cell, samples, strict=True), 1) if n}
    size = sizes.get(int(header.mapr) or 2), sizes.get(int(header.mapc) or 1)
    axes, metadata = "F" * (len(shape) - 2) + "YX", pixel_metadata(size, "Angstrom")
    if header.mode == _FOUR_BITS:
        return Stack(_nibbles(path, start, shape), axes, (), metadata, ceiling=15)
    dtype = utils.data_dtype_from_header(header)
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_STAMP_AT)
    # The standard's bytes are signed, but IMOD's only if it flags them so.
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    return Stack(on_disk(path, start, shape, dtype), axes, (), metadata)


def _nibbles(path: Path, start: int, shape: tuple[int, ...]) -> LazyArray:
    """mrcfile lacks this mode. A byte holds two pixels, the first in its low bits."""
    pairs = on_disk(path, start, (*shape[:-1], (shape[-1] + 1) // 2), np.uint8)

    def read(box: Box) -> Array:
        rows = pairs[box[:-1]]
        return np.stack([rows & 15, rows >> 4], -1).reshape(*rows.shape[:-1], -1)[..., box[-1]]

    return LazyArray(shape, np.uint8, read)
