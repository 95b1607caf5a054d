"""A local run in processes from which the POSIX calls that Windows lacks have been taken."""

import json
import os
import subprocess
import sys

import numpy as np
from scipy import ndimage

# Python imports a module of this name as it starts, so the workers get it too.
SITECUSTOMIZE = """
import asyncio, errno, multiprocessing, os, signal, stat, sys
from fcntl import F_GETFL, fcntl

# Libraries that go by sys.platform still take this for Linux.
import locket, psutil

def only_for_libraries(call):
    def guarded():
        assert not (sys._getframe(1).f_globals.get("__package__") or "").startswith("hpcdeblur")
        return call()
    return guarded

os.uname, os.getuid = only_for_libraries(os.uname), only_for_libraries(os.getuid)

sys.modules["fcntl"] = None
del os.fork, os.O_DIRECTORY, signal.SIGUSR1
asyncio.SelectorEventLoop.add_reader_of_socket = asyncio.SelectorEventLoop.add_reader

def add_reader(loop, file, *rest):
    assert stat.S_ISSOCK(os.fstat(file if isinstance(file, int) else file.fileno()).st_mode)
    loop.add_reader_of_socket(file, *rest)

def fsync(descriptor):
    if fcntl(descriptor, F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
        raise OSError(errno.EBADF, "Bad file descriptor")

def rename(source, target, rename=os.rename):
    if os.path.abspath(source) in [file.path for file in psutil.Process().open_files()]:
        raise PermissionError(errno.EACCES, "The file is being used by another process")
    rename(source, target)

asyncio.SelectorEventLoop.add_reader, os.fsync, os.rename = add_reader, fsync, rename
multiprocessing.get_context = lambda _=None, get=multiprocessing.get_context: get("spawn")
"""


def test_help_run_and_status_work(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SITECUSTOMIZE)
    random = np.random.default_rng(0)
    scene = ndimage.gaussian_filter(random.normal(0, 100, (24, 24)), 2)
    np.save(tmp_path / "a.npy", random.normal(scene))
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONIOENCODING": "cp1252"}

    def command(line):
        words = [sys.executable, "-m", "hpcdeblur", *line.split()]
        ended = subprocess.run(
            words, cwd=tmp_path, env=environment, capture_output=True, timeout=99
        )
        assert (ended.returncode, b"Error" in ended.stderr) == (0, False), ended.stderr
        return ended.stdout.decode("cp1252")

    assert "restore" in command("--help")
    command("run a.npy --psf gaussian:1 -o a.zarr --samples 2 --workers 1")
    assert json.loads(command("status a.zarr --json"))["state"] == "complete"
    assert "complete" in command("status a.zarr")
    assert not list(tmp_path.glob("a.zarr/control/*writer*"))
