"""Writing results: the ending picks the format, and a file appears whole or not at all."""

import json
import os
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.lazy import LazyArray
from hpcdeblur.io.sources import format_module, user_path
from hpcdeblur.io.stack import Metadata, describe_shape
from hpcdeblur.model.types import Sliceable

# Ending: the format's module, and the numbers of dimensions that it can hold.
_WRITERS = {
    ".tif": ("tiff", (1, 2, 3)),
    ".tiff": ("tiff", (1, 2, 3)),
    ".fits": ("fits", (1, 2, 3)),
    ".npy": ("npy", (1, 2, 3, 4)),
    ".h5": ("hdf5", (1, 2, 3)),
    ".hdf5": ("hdf5", (1, 2, 3)),
    ".zarr": ("zarr", (1, 2, 3)),
    ".png": ("picture", (2,)),
    ".csv": ("text", (1, 2)),
    ".txt": ("text", (1, 2)),
}


def check_output(
    path: str | os.PathLike[str], overwrite: bool = False, *, endings: Collection[str] | None = None
) -> Path:
    """Refuse an output that could not be written, before any long work, and return its path.

    ``endings`` are those allowed, such as ``[".html"]``; by default, those of write_image.
    """
    target = user_path(path)
    allowed = _WRITERS if endings is None else endings
    if target.suffix.lower() not in allowed:
        raise InputError(f"The name {target} must end in {' or '.join(_grouped(allowed))}.")
    if endings is None:
        format_module(_WRITERS[target.suffix.lower()][0])
    _check_place(target, overwrite)
    return target


@contextmanager
def atomic_output(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path with the same name, and move it to ``path`` if all goes well."""
    target = user_path(path)
    _check_place(target, overwrite)
    try:
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as folder:
            temporary = Path(folder, target.name)
            yield temporary
            _check_place(target, overwrite)
            if temporary.is_dir() and target.exists():  # A folder cannot be renamed over another.
                target.rename(temporary.with_name(f"{target.name}.old"))
            temporary.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}.") from error


def write_image(
    path: str | os.PathLike[str],
    array: Sliceable,
    metadata: Metadata | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write a trace, an image or a stack of draws, a band at a time.

    Values are kept as they are, except in a PNG, which is an 8-bit preview.
    """
    target = check_output(path, overwrite)
    module, dimensions = _WRITERS[target.suffix.lower()]
    if 0 in array.shape:
        raise InputError(f"There is nothing to write to {target}: the array is empty.")
    if len(array.shape) not in dimensions:
        raise InputError(
            f"A {target.suffix} file cannot hold a {len(array.shape)}-D array "
            f"({describe_shape(array.shape)}). Use .npy, .tif, .fits, .h5 or .zarr."
        )
    # Not every format has booleans or half precision, and these types hold them exactly.
    dtype: Any = np.dtype(array.dtype)
    dtype = {"b1": np.uint8, "f2": np.float32}.get(dtype.str[1:], dtype)
    values = LazyArray(array.shape, dtype, array.__getitem__)
    with atomic_output(target, overwrite) as temporary:
        format_module(module).write(temporary, values, metadata or {})


def _grouped(endings: Collection[str]) -> list[str]:
    *others, last = endings
    return [", ".join(others), last] if others else [last]


def _check_place(target: Path, overwrite: bool) -> None:
    folder = target.parent
    if not os.path.isdir(folder):  # noqa: PTH112 (never raises, unlike Path.is_dir)
        raise InputError(f"There is no folder {folder} to write {target.name} in. Create it first.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"You have no permission to write in {folder}. Choose another folder.")
    if os.path.isdir(target) and not _is_zarr_array(target):  # noqa: PTH112
        raise InputError(
            f"{target} is a folder or a run, which is never replaced. Use another name."
        )
    if os.path.lexists(target) and not overwrite:
        raise InputError(f"{target} exists already. Use another name, or pass --overwrite.")


def _is_zarr_array(folder: Path) -> bool:
    """Whether a folder is an exported array, the only kind that is safe to replace."""
    try:
        return json.loads((folder / "zarr.json").read_bytes())["node_type"] == "array"
    except (OSError, ValueError, LookupError):
        return (folder / ".zarray").exists()
