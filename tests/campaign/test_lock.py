import errno
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from chains import small_problem
from runs import GIVEN

import hpcdeblur
from hpcdeblur.campaign.schedule import Schedule
from hpcdeblur.store import lock
from hpcdeblur.store.lock import InUse, confirm_lock, is_locked, writer_lock
from hpcdeblur.store.status import read_status, update_control

DAY = 86400
JOB = {"id": "7", "restarts": 0}
HOLDER = f"""
import pathlib, sys
from hpcdeblur.store import lock
lock.BEAT_SECONDS = 0.01
with lock.writer_lock(pathlib.Path(sys.argv[1]), job={JOB}):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(scope="module")
def finished(client):
    return hpcdeblur.sample(*small_problem((12, 11)), client=client, samples=2, **GIVEN)


@pytest.fixture
def root(finished, tmp_path):
    return shutil.copytree(finished.path, tmp_path / "run.zarr")


@pytest.fixture
def holder(root):
    """A driver in another process."""
    words = [sys.executable, "-c", HOLDER, root]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"held\n"
        update_control(root, state="running")
        yield process


@pytest.fixture(params=["same node", "other node", "no flock"])
def place(request, monkeypatch):
    """Where this process is. On the other node, flock knows nothing of the holder's."""

    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if request.param == "other node":
        monkeypatch.setattr(lock, "_machine", lambda: "elsewhere")
        monkeypatch.setattr(lock.fcntl, "flock", lambda *_: None)
    elif request.param == "no flock":
        monkeypatch.setattr(lock.fcntl, "flock", unsupported)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.1)
    return request.param


def age(root, seconds):
    for claim in root.glob("control/writer-*"):
        os.utime(claim, (time.time() - seconds,) * 2)


def test_a_second_driver_is_refused(root, holder, place, client):
    with pytest.raises(InUse, match=f"in use by another driver .process {holder.pid} on"):
        hpcdeblur.resume(root, samples=3, client=client)
    assert read_status(root)["state"] == "running"


def test_a_killed_driver_leaves_no_lock(root, holder, place, client):
    holder.kill()
    holder.wait()
    if place != "same node":
        assert read_status(root)["state"] == "running"
        age(root, DAY)
    assert read_status(root)["state"] == "failed"
    assert hpcdeblur.resume(root, samples=3, client=client).status["state"] == "complete"
    assert not list(root.glob("control/*writer*"))


@pytest.mark.parametrize("skew", [-DAY, -300, 300, DAY])
def test_a_wrong_clock_neither_hides_nor_evicts_a_live_driver(root, holder, monkeypatch, skew):
    monkeypatch.setattr(lock, "_machine", lambda: "elsewhere")
    now = time.time()
    # For the lock alone: the shared workers would put off their heartbeats by as much.
    ahead = SimpleNamespace(**vars(time) | {"time": lambda: now + skew})
    monkeypatch.setattr(lock, "time", ahead)
    assert read_status(root)["state"] == "running"
    with pytest.raises(InUse), writer_lock(root):
        pass


def test_a_claim_from_the_future_does_not_keep_a_dead_driver_alive(root, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.01)
    (root / "control" / "writer-0").write_text("{}")
    age(root, -300)
    assert not is_locked(root)


def test_a_driver_leaves_only_for_a_later_start_of_its_own_job(root, holder, monkeypatch):
    monkeypatch.setattr(lock, "_machine", lambda: "elsewhere")
    for job in JOB, {"id": "8", "restarts": 1}:
        with pytest.raises(InUse), writer_lock(root, job=job):
            pass
    with writer_lock(root, job=JOB | {"restarts": 1}):
        assert holder.wait(120) == 1


def test_a_copy_is_free_and_a_moved_store_is_not(root, holder, place):
    copy = shutil.copytree(root, root.with_name("copy.zarr"))
    assert not is_locked(copy)
    with writer_lock(copy):
        assert is_locked(copy)
    assert is_locked(root.rename(root.with_name("moved.zarr")))


@pytest.mark.parametrize("content", [b"", b"[1, 2]", b"\xff{"])
def test_a_damaged_claim_expires(root, content, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.01)
    (root / "control" / "writer-0").write_bytes(content)
    age(root, DAY)
    with writer_lock(root):
        confirm_lock(root)
    assert not is_locked(root)


def test_a_driver_that_was_replaced_writes_no_more(root, client, monkeypatch):
    note_sweeps = Schedule.note_sweeps

    def evict(*arguments):
        note_sweeps(*arguments)
        for claim in root.glob("control/writer-*"):
            claim.unlink()

    monkeypatch.setattr(Schedule, "note_sweeps", evict)
    with pytest.raises(InUse, match="taken over"):
        hpcdeblur.resume(root, samples=50, client=client)
    assert read_status(root)["samples_done"] == 2


def test_rivals_take_turns(root, place):
    inside = []

    def visit(number):
        with writer_lock(root, patience=120):
            inside.append(number)
            time.sleep(0.01)
            inside.remove(number)
            return len(inside)

    with ThreadPoolExecutor(6) as threads:
        assert list(threads.map(visit, range(6))) == [0] * 6
