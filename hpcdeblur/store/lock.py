"""One writer at a time, on any file system that nodes share.

A writer leaves a claim, and goes on only if it then finds no other live one. On the writer's own
machine ``flock`` tells at once whether it lives. Elsewhere ``flock`` may be blind or missing, so
the writer also touches its claim every few seconds, and a claim that lies still is dead.
A claim's time may come from any machine's clock, so it is only a hint of how long to watch it.

SLURM starts a job again when it loses touch with its node, where the old driver may live on. The
new one then tells it to go, and waits until it has.
"""

import json
import logging
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from hpcdeblur.errors import StoreError
from hpcdeblur.store.job import Job
from hpcdeblur.store.records import is_there, writing

try:
    import fcntl
except ImportError:  # On Windows only the heartbeat tells whether a writer lives.
    fcntl = None  # type: ignore[assignment]

logger = logging.getLogger(__name__)

BEAT_SECONDS = 2.0
LEASE_SECONDS = 60.0
#: A claim that seems older than this is watched only briefly.
_SKEW_SECONDS = 3600.0

_own_claims: dict[str, Path] = {}


class InUse(StoreError):
    """Another process is the store's writer."""


@contextmanager
def writer_lock(root: Path, patience: float = 0.0, job: Job | None = None) -> Iterator[None]:
    """``patience`` is how many seconds to wait for a live writer to leave. ``job`` is our own."""
    deadline = time.monotonic() + patience
    while True:
        if (rival := _live_rival(root, job)) is None:
            with _claim(root, job) as path:
                if _claims(root) == [path]:
                    yield
                    return
        elif time.monotonic() >= deadline:
            raise InUse(
                f"{root} is in use by another driver (process {rival.get('process', '?')} on "
                f"{rival.get('host', '?')}). Wait for it, or end it with `hpcdeblur stop`."
            )
        # Two that came together have both withdrawn, and must not come together again.
        time.sleep(random.SystemRandom().uniform(0.02, 0.3))


def confirm_lock(root: Path) -> None:
    """A driver that was suspended for longer than its lease may have been replaced."""
    if not any(path.name in _own_claims for path in _claims(root)):
        raise InUse(f"{root} was moved, or taken over by another driver. This one has stopped.")


def is_locked(root: Path) -> bool:
    for path in _claims(root):
        lives = _verdict(root, path)
        if lives is None and (beat := _last_beat(path)) is not None:
            is_fresh = -BEAT_SECONDS < time.time() - beat < LEASE_SECONDS
            lives = is_fresh or _beats_within(path, 3 * BEAT_SECONDS)
        if lives:
            return True
    return False


@contextmanager
def _claim(root: Path, job: Job | None) -> Iterator[Path]:
    path = root.absolute() / "control" / f"writer-{uuid.uuid4().hex}"
    draft, done = path.with_name(f".{path.name}.partial"), threading.Event()
    with writing(path.parent):
        path.parent.mkdir(exist_ok=True)
        file = draft.open("wb", buffering=0)
    try:
        facts = {"host": socket.gethostname(), "process": os.getpid(), "store": _identity(root)}
        facts["job"] = job
        # Some file systems refuse flock, and some accept it and do nothing.
        with suppress(OSError), draft.open("rb") as probe:
            if fcntl is not None:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if _is_flocked(probe):
                    facts["flock_on"] = _machine()
        with writing(path.parent):
            file.write(json.dumps(facts).encode())
            os.fsync(file.fileno())
            if fcntl is None:  # Windows neither renames nor removes a file that is open.
                file.close()
            draft.rename(path)
        _own_claims[path.name] = path
        threading.Thread(target=_beat, args=(path, done), daemon=True).start()
        yield path
    finally:
        done.set()
        _own_claims.pop(path.name, None)
        for leftover in path, draft:
            with suppress(OSError):
                leftover.unlink()
        file.close()


def _beat(path: Path, done: threading.Event) -> None:
    while not done.wait(BEAT_SECONDS):
        with suppress(OSError):
            os.utime(path)
        if is_there(_notice(path)):
            logger.error("SLURM has started this job again elsewhere. This driver has stopped.")
            # At once: the main thread may be waiting on a dead network, and write when it wakes.
            for leftover in *_own_claims.values(), _notice(path):
                with suppress(OSError):
                    leftover.unlink()
            os._exit(1)


def _notice(claim: Path) -> Path:
    return claim.with_name(f"leave-{claim.name}")


def _live_rival(root: Path, job: Job | None) -> dict[str, Any] | None:
    """Removes the claims of the dead on its way."""
    for path in _claims(root):
        lives, earlier = _verdict(root, path), _read(path).get("job")
        if job and earlier and earlier["id"] == job["id"] and earlier["restarts"] < job["restarts"]:
            with writing(path):
                _notice(path).touch()
            # A process that is frozen finds the notice when it wakes, so that stays.
            while lives is not False and _beats_within(path, 5 * BEAT_SECONDS):
                pass
        elif _is_beating(path) if lives is None else lives:
            return _read(path)
        with writing(path):
            path.unlink(missing_ok=True)
    return None


def _verdict(root: Path, path: Path) -> bool | None:
    """Whether a claim's writer lives, or None if only its heartbeat can tell."""
    facts = _read(path)
    # A copy differs in both. A store that was moved, or is mounted elsewhere, differs in one.
    if "store" in facts and not any(part in facts["store"] for part in _identity(root)):
        return False
    if fcntl is not None and facts.get("flock_on") == _machine():
        with suppress(OSError), path.open("rb") as file:
            return _is_flocked(file)
    return None


def _is_flocked(file: IO[bytes]) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


def _is_beating(path: Path) -> bool:
    if (beat := _last_beat(path)) is None:
        return False
    wait = 3 * BEAT_SECONDS if time.time() - beat > _SKEW_SECONDS else LEASE_SECONDS
    logger.info("Checking for up to %.0f s whether the last driver still runs.", wait)
    return _beats_within(path, wait)


def _beats_within(path: Path, seconds: float) -> bool:
    first, deadline = _last_beat(path), time.monotonic() + seconds
    while first and (latest := _last_beat(path)) and time.monotonic() < deadline:
        if latest != first:
            return True
        time.sleep(BEAT_SECONDS / 10)
    return False


def _last_beat(path: Path) -> float | None:
    # Opening makes NFS ask the server, where a plain stat could answer from its cache.
    with suppress(OSError), path.open("rb") as file:
        return os.fstat(file.fileno()).st_mtime
    with suppress(OSError):
        return path.stat().st_mtime
    return None


def _claims(root: Path) -> list[Path]:
    return list((root.absolute() / "control").glob("writer-*"))


def _read(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(path.read_bytes()))
    return {}


def _identity(root: Path) -> list[str | int]:
    return [str(root.resolve()), root.stat().st_ino]


def _machine() -> str:
    boot = Path("/proc/sys/kernel/random/boot_id")
    return socket.gethostname() + (f" {boot.read_text().strip()}" if boot.exists() else "")
