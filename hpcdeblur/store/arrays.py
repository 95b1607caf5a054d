"""Zarr arrays that never give back a wrong value.

Zarr reads a missing chunk as its fill value, and notices no flipped bit unless told to. These
arrays write every chunk, with a CRC, and treat an absent one as damage.
"""

import itertools
import json
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.buffer import default_buffer_prototype
from zarr.codecs import Crc32cCodec
from zarr.storage import LocalStore, StorePath

from hpcdeblur.model.types import Array
from hpcdeblur.store.records import (
    DamagedFile,
    read_metadata,
    refuse_unless_absent,
    sync,
    write_metadata,
    writing,
)


class StoredArray:
    """Indexed by integers, plain slices and a leading ellipsis. Each chunk must have one writer."""

    def __init__(self, path: Path) -> None:
        self.path, self._metadata = path, read_metadata(path)
        self.attributes: dict[str, Any] = self._metadata["attributes"]
        location = StorePath(LocalStore(path))
        config: Any = {"write_empty_chunks": True}
        metadata: Any = self._metadata
        self._array = zarr.Array(zarr.AsyncArray(metadata, location, config))
        self.shape, self.dtype = self._array.shape, self._array.dtype

    def __getitem__(self, key: Any, /) -> Array:
        files = self._files(key)
        try:
            values = np.asarray(self._array[key])
        except (OSError, ValueError, TypeError) as error:
            if isinstance(error, OSError):
                refuse_unless_absent(self.path, error)
            raise DamagedFile(
                next((f for f in files if not self._is_sound(f)), self.path)
            ) from error
        # Checked afterwards, since a live run may delete a checkpoint while it is being read.
        for file in files:
            if not file.is_file():
                raise DamagedFile(file)
        return values

    def write(self, key: Any, values: Array) -> list[Path]:
        """Returns the files written, which are not yet safe from a power cut: see `flush`."""
        with writing(self.path):
            self._array[key] = values
        return self._files(key)

    def write_padded(self, index: tuple[int, ...], values: Array) -> list[Path]:
        """Fill the chunk at these leading indices, whole, or Zarr would first read it back."""
        chunk = np.zeros(self.shape[len(index) :], self.dtype)
        chunk[*map(slice, values.shape)] = values
        return self.write(index, chunk)

    def resize(self, length: int) -> None:
        """Set the length of the first axis. No chunk is touched."""
        if length != self.shape[0]:
            write_metadata(self.path, self._metadata | {"shape": [length, *self.shape[1:]]})

    def _files(self, key: Any) -> list[Path]:
        parts = key if isinstance(key, tuple) else (key,)
        if parts[0] is Ellipsis:
            parts = (slice(None),) * (len(self.shape) + 1 - len(parts)) + parts[1:]
        ranges = []
        parts += (slice(None),) * (len(self.shape) - len(parts))
        for part, length, chunk in zip(parts, self.shape, self._array.chunks, strict=True):
            picked = range(length)[part if isinstance(part, slice) else slice(part, part + 1)]
            ranges.append(
                range(picked[0] // chunk, picked[-1] // chunk + 1) if picked else range(0)
            )
        return [self.path.joinpath("c", *map(str, at)) for at in itertools.product(*ranges)]

    def _is_sound(self, file: Path) -> bool:
        at = map(int, file.relative_to(self.path / "c").parts)
        try:
            self._array.get_block_selection(tuple(at))
        except (OSError, ValueError, TypeError):
            return False
        return True


def create_array(
    path: Path,
    shape: Sequence[int],
    chunks: Sequence[int],
    dtype: DTypeLike,
    dimensions: Sequence[str],
    **attributes: Any,
) -> StoredArray:
    """Noise does not compress, so the chunks are raw."""
    with warnings.catch_warnings(action="ignore"):
        model = zarr.create_array(
            {},
            shape=tuple(shape),
            chunks=tuple(chunks),
            dtype=np.dtype(dtype),
            fill_value=np.nan,
            compressors=[Crc32cCodec()],
            dimension_names=list(dimensions),
            attributes=attributes,
        )
    prototype = default_buffer_prototype()
    write_metadata(
        path, json.loads(model.metadata.to_buffer_dict(prototype)["zarr.json"].to_bytes())
    )
    return StoredArray(path)


def flush(files: Iterable[Path]) -> None:
    """Force chunks onto the disk, with the folders that lead to them from their arrays."""
    folders: set[Path] = set()
    for file in files:
        with writing(file):
            sync(file)
        depth = file.parts[::-1].index("c")
        folders.update(file.parents[: depth + 1])
    for folder in folders:
        with writing(folder):
            sync(folder)
