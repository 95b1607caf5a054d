"""One writer at a time, by a lock that the system releases when its holder dies."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from hpcdeblur.errors import StoreError
from hpcdeblur.store.records import writing


@contextmanager
def writer_lock(root: Path) -> Iterator[None]:
    path = _lock_file(root)
    with writing(path):
        path.parent.mkdir(exist_ok=True)
        file = path.open("a")
    with file:
        # A `status` call holds the lock for an instant, which must not turn a driver away.
        for _ in range(10):
            if _try(file, fcntl.LOCK_EX):
                break
            time.sleep(0.05)
        else:
            raise StoreError(
                f"{root} is in use by another driver. Wait for it, or end it with `hpcdeblur stop`."
            )
        yield


def is_locked(root: Path) -> bool:
    try:
        with _lock_file(root).open() as file:
            return not _try(file, fcntl.LOCK_SH)
    except OSError:
        return False


def _lock_file(root: Path) -> Path:
    return root / "control" / "lock"


def _try(file: IO[str], mode: int) -> bool:
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
