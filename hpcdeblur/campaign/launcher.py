"""Starting the process that holds a machine's workers. Nothing here is slow to import."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

#: One maths thread, and an allocator that keeps its pages: each sweep needs the same again.
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(256 << 20),
    "MALLOC_ARENA_MAX": "1",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_LOGGING__DISTRIBUTED": "error",
}

_spare: list[subprocess.Popen] = []


def worker_command(python: str) -> list[str]:
    return [python, "-P", "-m", "hpcdeblur.campaign.worker"]


def launch() -> subprocess.Popen:
    """A local process that awaits its order on standard input."""
    if _spare:
        return _spare.pop()
    # Workers find their modules where this process does, and so run the same code.
    import_path = os.pathsep.join(path or os.curdir for path in sys.path)
    return subprocess.Popen(
        worker_command(sys.executable),
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        bufsize=0,
        env=os.environ | ENVIRONMENT | {"PYTHONPATH": import_path},
        # In its own session it does not get the terminal's Ctrl-C, and can still checkpoint.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


@contextmanager
def head_start() -> Iterator[None]:
    """Let the local workers import their libraries while the caller imports its own."""
    process = launch()
    _spare.append(process)
    try:
        yield
    finally:
        if process in _spare:
            _spare.remove(process)
            process.kill()
            process.communicate()
