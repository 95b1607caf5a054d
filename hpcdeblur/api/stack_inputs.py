"""Whether a stack's files still hold what its first frames were made from.

The image's file may be huge, and may be mended where a frame could not be read. So it is not
hashed: once it has been touched, the frames that have begun are compared with it.
"""

import hashlib
import logging
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpcdeblur.api.recipe import plan_frame, recipe_files
from hpcdeblur.errors import InputError
from hpcdeblur.io.image import open_planes
from hpcdeblur.model.types import Sliceable
from hpcdeblur.store.layout import Store
from hpcdeblur.store.records import DamagedFile, read_record, write_record
from hpcdeblur.store.stack import StackStore

logger = logging.getLogger(__name__)

_BAND_ROWS = 512
# A Zarr input has many files to look at. That may take this share of the time, once it is slow.
_LOOKING_SHARE, _QUICK_SECONDS = 0.05, 0.5


def describe_inputs(recipe: dict[str, Any]) -> dict[str, Any]:
    files = recipe_files(recipe)
    return {"stamp": _stamp(files), "digests": _digests(files)}


class InputWatch:
    """The drivers of several frames may call it at once."""

    def __init__(self, stack: StackStore) -> None:
        self._stack, self._recipe = stack, stack.manifest["recipe"]
        # Stacks of earlier releases have no such record.
        inputs = stack.manifest.get("inputs") or {}
        self._digests, self._saved = inputs.get("digests", {}), inputs.get("stamp")
        #: Not in the control record, which the stack's driver writes from another thread.
        self._record = stack.root / "control" / "inputs"
        with suppress(DamagedFile):
            self._saved = read_record(self._record)["stamp"]
        self._stamp, self._lock, self._next_look = self._saved, threading.Lock(), 0.0

    def check(self) -> None:
        """Raise if the frames yet to be made would not belong with those that have been."""
        if self._recipe and not all(path.exists() for path in self._stack.frames):
            self._look()

    def check_and_save(self) -> None:
        """Around the making of a frame. The caller holds the stack's lock."""
        with self._lock:
            if self._recipe and time.monotonic() >= self._next_look:
                self._look()
            if self._stamp != self._saved:
                write_record(self._record, {"stamp": self._stamp})
                self._saved = self._stamp

    def _look(self) -> None:
        began, files = time.monotonic(), recipe_files(self._recipe)
        stamp, seconds = _stamp(files), time.monotonic() - began
        # Without one of its files no frame can be made, and each will say why.
        if stamp != self._stamp and files.keys() >= {"image", *self._digests}:
            self._compare(files)
            self._stamp = stamp
        if seconds > _QUICK_SECONDS:
            self._next_look = began + seconds / _LOOKING_SHARE

    def _compare(self, files: dict[str, Path]) -> None:
        stack, image = self._stack, files["image"]
        for name, digest in _digests(files).items():
            if self._digests.get(name, digest) != digest:
                raise self._refusal(f"{files[name]} has changed")
        if (count := open_planes(self._recipe["image"]).frames) != len(stack.frames):
            raise self._refusal(f"{image} has gone from {len(stack.frames)} frames to {count}")
        begun = [
            n for n, path in enumerate(stack.frames) if path.exists() and not stack.stranger(n)
        ]
        for frame in begun:
            if not self._is_unchanged(frame):
                raise self._refusal(f"Frame {frame} of {image} has changed")
        if self._stamp:
            logger.warning(
                "The stack's files have been touched since it began. The %d frames that were read "
                "before are the same, so the rest are read as they are now.",
                len(begun),
            )

    def _is_unchanged(self, frame: int) -> bool:
        unused = self._stack.root.with_name(uuid.uuid4().hex)
        plan = plan_frame(self._recipe, frame, unused)
        now, blur = plan.observation, plan.tiling.blur
        try:
            store = Store(self._stack.frames[frame])
            if store.settings.has_noise_map != (now.noise_map is not None):
                return False
            psf = (blur.grid or blur.kernel).values
            arrays = {"input": now.data, "noise_map": now.noise_map, "psf": psf}
            return all(
                values is None or _is_same(values, store.array(name))
                for name, values in arrays.items()
            )
        except DamagedFile:
            return True  # That is the frame's own fault, and must not hold up the rest.

    def _refusal(self, change: str) -> InputError:
        return InputError(
            f"{change} since {self._stack.root.name} began, so its frames would not belong "
            "together. Put the old file back, or start a new run."
        )


def _is_same(first: Sliceable, second: Sliceable) -> bool:
    """But for rounding, which another processor may do differently."""
    if tuple(first.shape) != tuple(second.shape):
        return False
    for start in range(0, first.shape[0], _BAND_ROWS):
        band = slice(start, min(start + _BAND_ROWS, first.shape[0])), slice(0, first.shape[1])
        if not np.allclose(first[band], second[band], rtol=1e-6, atol=0, equal_nan=True):
            return False
    return True


def _stamp(files: dict[str, Path]) -> str:
    """It changes whenever a file is written, even by a tool that puts the old date back."""
    total = hashlib.sha256()
    for path in sorted(set(files.values())):
        for part in _parts(path):
            with suppress(OSError):
                facts = part.stat()
                total.update(repr((facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns)).encode())
    return total.hexdigest()


def _digests(files: dict[str, Path]) -> dict[str, str]:
    return {name: _digest(path) for name, path in files.items() if path != files.get("image")}


def _digest(path: Path) -> str:
    total = hashlib.sha256()
    try:
        for part in _parts(path):
            with part.open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    return total.hexdigest()


def _parts(path: Path) -> Iterator[Path]:
    return filter(Path.is_file, sorted(path.rglob("*")) if path.is_dir() else [path])
