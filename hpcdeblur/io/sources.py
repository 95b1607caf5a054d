"""From what the user names (a file, FILE:NAME or an array) to a Stack."""

import gzip
import importlib
import os
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.arrays import array_stack, comes_from
from hpcdeblur.io.stack import ARRAY_LABEL, ZARR_MARKERS, Stack, missing_package, reading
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
    (0, (b"CDF\1", b"CDF\2", b"CDF\5"), "netcdf3"),
    (0, b"###CBF", "cbf"),
    (208, b"MAP ", "mrc"),
)
# These formats may lack a signature.
_ENDINGS = {".dcm": "dicom", ".mat": "matlab5", ".h5": "hdf5", ".hdf5": "hdf5", ".npz": "npz"}
_ENDINGS |= {".cbf": "cbf", ".mrc": "mrc", ".mrcs": "mrc"}
_EDF_HEADER = re.compile(rb"\s*\{\s*\w+\s*=[^;]*;")
# Its mark has only two bytes, so a pixel type must precede it, in the same byte order.
_DELTAVISION_HEADER = re.compile(
    rb".{12}([\0-\7]\0{3}.{80}\xa0\xc0|\0{3}[\0-\7].{80}\xc0\xa0)", re.DOTALL
)
_BINARY_ENDINGS = {".tif", ".tiff", ".png", ".jpg", ".jpeg", ".fits", ".fit", ".fts", ".npy"}
_KNOWN = "TIFF, PNG, JPEG, FITS, DICOM, HDF5, netCDF, EDF, CBF, MRC, MATLAB, NumPy, Zarr or text"


class MissingFileError(InputError):
    """The name given is not that of any file."""


def format_module(name: str) -> ModuleType:
    """Import the module of one format, or say which extra it needs."""
    try:
        return importlib.import_module(f"hpcdeblur.io.formats.{name}")
    except ModuleNotFoundError as error:
        raise missing_package(error) from error


def open_stack(source: Source) -> Stack:
    """Open any source without reading its values, where the format allows that."""
    if isinstance(source, str | os.PathLike):
        label = os.fspath(source)
        with reading(label):
            path, name = split_source(label)
            stack = format_module(detect_format(path)).read(path, name)
    else:
        label, stack = ARRAY_LABEL, _from_object(source)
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


def split_source(text: str) -> tuple[Path, str | None]:
    """Split FILE:NAME. Either part may hold colons, so the longest file that exists wins."""
    if not text.strip():
        raise InputError("The file name is empty.")
    for end in [len(text), *(i for i in range(len(text) - 1, 0, -1) if text[i] == ":")]:
        path = user_path(text[:end])
        if path.exists():
            return path, text[end + 1 :] or None
    raise MissingFileError(f"There is no file {text}. Check its name and folder.")


def detect_format(path: Path) -> str:
    if path.is_dir():
        return "zarr"
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise InputError(f"{path} is empty. Copy or save it again.")
    for offset, signature, module in _SIGNATURES:
        if head.startswith(signature, offset):
            return module
    if _DELTAVISION_HEADER.match(head):
        return "deltavision"
    if _EDF_HEADER.match(head):
        return "edf"
    if head.startswith(b"\x1f\x8b"):
        with gzip.open(path) as packed:
            head = packed.read(1024)
        if head.startswith(b"SIMPLE"):
            return "fits"
        if _EDF_HEADER.match(head) and path.suffix == ".gz":
            return "edf"
        raise InputError(f"{path} is gzipped, as only FITS and .edf.gz may be. Unpack it first.")
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if any(member.rpartition("/")[2] in ZARR_MARKERS for member in members):
            return "zarr"
        if any(member.endswith(".npy") for member in members):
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


def _from_object(source: Any) -> Stack:
    if comes_from(source, "astropy"):
        return format_module("astropy_objects").object_stack(source)
    if comes_from(source, "h5py") and hasattr(source, "dtype"):
        return format_module("hdf5").dataset_stack(ARRAY_LABEL, source)
    if comes_from(source, "zarr") and hasattr(source, "dtype"):
        return format_module("zarr").array_stack(ARRAY_LABEL, source)
    return array_stack(source)
