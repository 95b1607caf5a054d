"""NumPy's .npy files, streamed and never unpickled."""

from pathlib import Path
from typing import IO

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.lazy import on_disk, pieces, transposed
from hpcdeblur.io.stack import Metadata, Stack, refuse_name
from hpcdeblur.model.types import Sliceable


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def refuse_objects(path: Path, dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled objects, which are unsafe to load. Save an array of numbers."
        )


def read(path: Path, name: str | None) -> Stack:
    refuse_name(path, name)
    with path.open("rb") as file:
        shape, fortran, dtype = read_header(file)
        offset = file.tell()
    refuse_objects(path, dtype)
    if fortran:
        return Stack(transposed(on_disk(path, offset, shape[::-1], dtype)))
    return Stack(on_disk(path, offset, shape or (1,), dtype))


def write(path: Path, array: Sliceable, metadata: Metadata) -> None:
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for _, values in pieces(array):
            file.write(values.tobytes())
