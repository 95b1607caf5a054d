"""DeltaVision and Priism, the dialect of MRC with wavelengths and times, through mrc."""

from pathlib import Path

import mrc

from hpcdeblur.io.lazy import on_disk
from hpcdeblur.io.metadata import pixel_metadata
from hpcdeblur.io.stack import Stack, refuse_name

_HEADER_BYTES = 1024


def read(path: Path, name: str | None) -> Stack:
    refuse_name(path, name)
    with mrc.DVFile(path) as file:
        header, sizes, dtype = file.hdr, file.sizes, file.dtype
    # Some writers count a single wavelength or time as none.
    shape = [length or 1 if axis in "CT" else length for axis, length in sizes.items()]
    values = on_disk(path, _HEADER_BYTES + header.ext_hdr_len, shape, dtype)
    return Stack(values, "".join(sizes), (), pixel_metadata((header.dy, header.dx), "um"))
