"""The cache of compiled kernels gives the right code or none, and never an error."""

import errno
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import numpy as np
import pytest

from hpcdeblur.compiled import kernel

VALUES = np.random.default_rng(0).normal(size=1000).astype(np.float32)


def total(values):
    result = np.float32(0)
    for index in range(len(values)):
        result += values[index]
    return result


def call(values=VALUES):
    """As in a new process: the sum, whose bits depend on the code, and whether that was loaded."""
    compiled = kernel(type(total)(total.__code__, globals()), fastmath=True)
    return compiled(values), bool(compiled.stats.cache_hits)


@pytest.fixture
def sound(tmp_path, monkeypatch):
    """The answer, and the one file of the cache that it leaves."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    answer, _ = call()
    assert answer == pytest.approx(VALUES.sum(dtype=float), abs=1e-3)
    [file] = tmp_path.glob("*/*")
    return answer, file


def refuse(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.skipif(sys.platform != "linux", reason="The racers are forked.")
def test_processes_that_race_each_get_their_own_kernel():
    # Not forked from here, where other tests have left threads.
    script = Path(__file__).parents[2] / "benchmarks" / "kernel_cache.py"
    printed = subprocess.check_output([sys.executable, script, "--processes=4", "--races=2"])
    assert printed.decode().splitlines() == [
        "0 of 2 races gave a wrong kernel.",
        "8 of 8 processes then loaded theirs.",
    ]


def test_a_damaged_file_is_compiled_again_and_mended(sound):
    answer, file = sound
    whole = file.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    for damaged in b"", whole[:-100], flipped:
        file.write_bytes(damaged)
        assert [call(), call()] == [(answer, False), (answer, True)]


def test_one_signature_s_code_under_another_s_name_is_not_run(sound):
    answer, file = sound
    call(VALUES.astype(np.int32))
    [other] = set(file.parent.iterdir()) - {file}
    other.replace(file)
    assert call() == (answer, False)


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_cache_that_stops_taking_files_is_done_without(sound, monkeypatch, number):
    answer, file = sound
    file.unlink()
    monkeypatch.setattr(os, "replace", refuse(number))
    assert call() == (answer, False)
    assert not list(file.parent.iterdir())


def test_so_is_one_that_has_no_folder_to_write_to(sound, monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse(errno.EACCES))
    assert call() == (sound[0], False)
