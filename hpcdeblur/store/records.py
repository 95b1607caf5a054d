"""Zarr metadata that carries its own checksum, and is replaced atomically and durably.

Every small record of a run is the attributes of a Zarr group. Nothing here imports Zarr, so that
``status`` is quick.
"""

import json
import os
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcdeblur.errors import StoreError

METADATA = "zarr.json"
_CACHE_SECONDS = 65


class DamagedFile(StoreError):
    """A file of the store is missing, or is not as it was written."""

    def __init__(self, path: Path, remedy: str = "Restore it from a copy, or run again.") -> None:
        super().__init__(path, remedy)
        self.path, self.remedy = path, remedy

    def __str__(self) -> str:
        return f"{self.path} is missing or damaged. {self.remedy}"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full disk, or the like, into a message."""
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"Cannot write {path}: {error.strerror or error}. Mend that, then try again; "
            "a run's last checkpoint is unharmed."
        ) from error


def refuse_unless_absent(path: Path, error: OSError) -> None:
    """A file that cannot be read just now may be sound, and must not be given up as damaged."""
    if not isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError):
        raise StoreError(
            f"Cannot read {path}: {error.strerror or error}. Mend that, then try again."
        ) from error


def is_there(path: Path) -> bool:
    """NFS remembers "no such file" for up to a minute, but asks the server to list a folder."""
    deadline = time.monotonic() + _CACHE_SECONDS
    while not os.path.lexists(path):
        try:
            is_listed = is_there(path.parent) and path.name in os.listdir(path.parent)  # noqa: PTH208
        except OSError:
            return False
        if not is_listed or time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


def sync(path: Path) -> None:
    """Force a file, or a folder's list of files, onto the disk."""
    # Windows opens no folder, and syncs only a file that is open for writing.
    posix = hasattr(os, "O_DIRECTORY")
    if not posix and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDONLY if posix else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_metadata(folder: Path, metadata: dict[str, Any]) -> None:
    sealed = metadata | {"attributes": metadata["attributes"] | {"checksum": _checksum(metadata)}}
    temporary = folder / f".{uuid.uuid4().hex}.partial"
    with writing(folder / METADATA):
        folder.mkdir(exist_ok=True)
        try:
            temporary.write_text(json.dumps(sealed, indent=1))
            sync(temporary)
            temporary.replace(folder / METADATA)
        finally:
            temporary.unlink(missing_ok=True)
        sync(folder)
        sync(folder.parent)


def read_metadata(folder: Path) -> dict[str, Any]:
    is_there(folder.absolute() / METADATA)  # Waits out a stale "no such file".
    try:
        metadata = json.loads((folder / METADATA).read_bytes())
        if metadata["attributes"].pop("checksum") == _checksum(metadata):
            return metadata
    except OSError as error:
        refuse_unless_absent(folder / METADATA, error)
    except (ValueError, LookupError, TypeError, AttributeError):
        pass
    raise DamagedFile(folder / METADATA)


def write_record(folder: Path, record: dict[str, Any], **extra: Any) -> None:
    write_metadata(folder, {"zarr_format": 3, "node_type": "group", "attributes": record, **extra})


def read_record(folder: Path) -> dict[str, Any]:
    return read_metadata(folder)["attributes"]


def _checksum(metadata: dict[str, Any]) -> str:
    # Consolidated metadata is a copy for other readers, who may rewrite it.
    own = {key: value for key, value in metadata.items() if key != "consolidated_metadata"}
    return f"{zlib.crc32(json.dumps(own, sort_keys=True).encode()):08x}"
