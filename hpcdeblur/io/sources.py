"""From what the user names (a file, FILE:NAME or an array) to a Stack."""

import gzip
import importlib
import os
import zipfile
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.lazy import Box, LazyArray
from hpcdeblur.io.metadata import from_attributes
from hpcdeblur.io.stack import Stack, axes_from_names, reading
from hpcdeblur.model.types import Array
from hpcdeblur.options import Source

# Contents decide the format, since endings are often missing or wrong: (offset, bytes, module).
_SIGNATURES = (
    (128, b"DICM", "dicom"),
    (0, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff"),
    (0, (b"\x89PNG", b"\xff\xd8\xff"), "picture"),
    (0, b"SIMPLE  =", "fits"),
    (0, b"\x93NUMPY", "npy"),
    (0, b"MATLAB 7.3", "matlab73"),
    (0, b"MATLAB", "matlab5"),
    (0, b"\x89HDF", "hdf5"),
    (512, b"\x89HDF", "hdf5"),
)
# These formats may lack a signature.
_ENDINGS = {".dcm": "dicom", ".mat": "matlab5", ".h5": "hdf5", ".hdf5": "hdf5", ".npz": "npz"}
_BINARY_ENDINGS = {".tif", ".tiff", ".png", ".jpg", ".jpeg", ".fits", ".fit", ".fts", ".npy"}
_OPTIONAL = {"astropy", "h5py", "pydicom"}
_KNOWN = "TIFF, PNG, JPEG, FITS, DICOM, HDF5, MATLAB, .npy, .npz, Zarr or a text matrix"


class MissingFileError(InputError):
    """The name given is not that of any file."""


def format_module(name: str) -> ModuleType:
    """Import the module of one format, or say which extra it needs."""
    try:
        return importlib.import_module(f"hpcdeblur.io.formats.{name}")
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package not in _OPTIONAL:
            raise
        raise InputError(
            f"This file format needs {package}. "
            "In your clone of hpcdeblur, run: pip install '.[formats]'"
        ) from error


def open_stack(source: Source) -> Stack:
    """Open any source without reading its values, where the format allows that."""
    if isinstance(source, str | os.PathLike):
        label = os.fspath(source)
        with reading(label):
            path, name = _split_source(label)
            stack = format_module(_detect_format(path)).read(path, name)
    else:
        label, stack = "the array", _from_array(source)
    kind = np.dtype(stack.values.dtype).kind
    if kind == "c":
        raise InputError(f"There are complex numbers in {label}. Save their real part or modulus.")
    if kind not in "biuf":
        raise InputError(f"Expected numbers in {label}, but its type is {stack.values.dtype}.")
    if 0 in stack.values.shape:
        raise InputError(f"There are no values in {label}: its shape is {stack.values.shape}.")
    return replace(stack, metadata={**stack.metadata, "source": label})


def user_path(path: str | os.PathLike[str]) -> Path:
    """Expand ~, but leave a name such as ~draft.tif alone, where Path.expanduser would fail."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def _split_source(text: str) -> tuple[Path, str | None]:
    """Split FILE:NAME. Either part may hold colons, so the longest file that exists wins."""
    if not text.strip():
        raise InputError("The file name is empty.")
    for end in [len(text), *(i for i in range(len(text) - 1, 0, -1) if text[i] == ":")]:
        path = user_path(text[:end])
        if path.exists():
            return path, text[end + 1 :] or None
    raise MissingFileError(f"There is no file {text}. Check its name and folder.")


def _detect_format(path: Path) -> str:
    if path.is_dir():
        return "zarr"
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise InputError(f"{path} is empty. Copy or save it again.")
    for offset, signature, module in _SIGNATURES:
        if head.startswith(signature, offset):
            return module
    if head.startswith(b"\x1f\x8b"):
        with gzip.open(path) as packed:
            if packed.read(6) == b"SIMPLE":
                return "fits"
        raise InputError(f"{path} is gzipped, which is supported only for FITS. Unpack it first.")
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            if any(member.endswith(".npy") for member in archive.namelist()):
                return "npz"
        raise InputError(f"{path} is a spreadsheet or ZIP archive. Save it as CSV, or unpack it.")
    if head[0] == 0x80 and head[1:2] in b"\2\3\4\5":
        raise InputError(f"{path} is a pickle, which is unsafe to load. Save it with numpy.save.")
    if head[:2] in (b"\2\0", b"\x08\0") and head[3:4] == b"\0":  # DICOM with no preamble.
        return "dicom"
    ending = path.suffix.lower()
    if ending in _ENDINGS:
        return _ENDINGS[ending]
    if ending in _BINARY_ENDINGS:
        raise InputError(
            f"{path} does not start as a {ending} file does. Is it damaged or misnamed?"
        )
    if not format_module("text").looks_like_text(head):
        raise InputError(f"The format of {path} is unknown. Save it as {_KNOWN}.")
    return "text"


def _from_array(array: Any) -> Stack:
    if not (hasattr(array, "shape") and isinstance(getattr(array, "dtype", None), np.dtype)):
        try:
            array = np.asarray(array)
        except (TypeError, ValueError) as error:
            raise InputError(
                "Expected a file name, or an array with rows of one length."
            ) from error
    if any(n != n for n in array.shape):
        raise InputError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    if type(array) is np.ndarray:
        return Stack(array)

    # A Dask array tells through _meta whether its chunks are masked arrays.
    masked = np.ma.isMaskedArray(getattr(array, "_meta", array))
    dtype = np.result_type(array.dtype, np.float32) if masked else array.dtype

    def read(box: Box) -> Array:
        part = array[box]
        part = part.compute() if hasattr(part, "compute") else part
        return np.ma.filled(part.astype(dtype), np.nan) if masked else np.asarray(part)

    axes = axes_from_names(getattr(array, "dims", ()))
    metadata = getattr(array, "metadata", None)
    if not isinstance(metadata, dict):
        metadata = from_attributes(getattr(array, "attrs", {}))
    return Stack(LazyArray(array.shape, dtype, read), axes, metadata=metadata)
