"""A stack of frames, and the trial of a cluster file, on three hosts."""

import numpy as np
import pytest
from runs import assert_same_bits, command
from slurm.hosts import FAKETIME, NODES
from slurm.spread import eventually
from stacks import write_stack

import hpcdeblur

pytestmark = pytest.mark.slurm


def test_fifty_frames_with_one_unreadable_interrupted_once(spread):
    hosts, folder = spread.hosts, spread.folder
    write_stack(folder / "scan.tif", 50, unreadable=7)
    words = folder / "scan.tif", "--psf=gaussian:0.6", "--frame=all", "--samples=2"
    words += "--noise-sd=0.1", "--prior-precision=8"
    (folder / "slow").touch()
    hosts.hpcdeblur("submit", *words, "-o", spread.root, "--cluster", spread.write_cluster())
    spread.wait(lambda: (folder / "run-3.zarr").exists())
    hosts.hpcdeblur("stop", spread.root)
    frames = spread.status()["frames"]
    finished = [n for n, frame in enumerate(frames) if frame["state"] == "complete"]
    assert 0 < len(finished) < 49

    (folder / "slow").unlink()
    hosts.hpcdeblur("submit", spread.root, "--cluster", spread.cluster)
    eventually(lambda: not hosts.jobs(), 1200)
    status = spread.status()
    assert "1 of 50 frames failed" in status["error"]
    assert [n for n, frame in enumerate(status["frames"]) if frame["state"] != "complete"] == [7]
    assert all(spread.logs().count(f"Frame {n} is complete") == 1 for n in finished)

    local = command("run", *words, "-o", folder / "local.zarr", "--workers=1")
    assert (local.returncode, "1 of 50 frames failed" in local.stdout) == (1, True)
    assert_same_bits(folder / "run-49.zarr", folder / "local-49.zarr")
    for field in "mean", "sd":
        hosts.hpcdeblur("export", spread.root, field, folder / f"{field}.npy")
        expected = hpcdeblur.open_run(folder / "local.zarr").field(field)
        np.testing.assert_array_equal(np.load(folder / f"{field}.npy"), expected)


def check(spread, folder=None, **changes):
    words = "check", spread.write_cluster(**changes), "--folder", folder or spread.folder
    done = spread.hosts.hpcdeblur(*words, check=False)
    assert "Traceback" not in done.stderr
    assert not list(spread.folder.glob("hpcdeblur-check-*"))
    eventually(lambda: not spread.hosts.jobs())
    return done


@pytest.mark.skipif(FAKETIME is None, reason="libfaketime is not installed")
def test_check_passes_a_sound_cluster_and_tells_of_its_clocks(spread):
    for node in NODES:
        spread.hosts.skew_clock(node, 300)
    done = check(spread)
    assert done.returncode == 0, done.stderr
    assert "s ahead" in done.stdout
    assert "a tiny run is complete" in done.stdout


def test_check_names_the_python_the_folder_and_the_network(spread):
    assert "Error: Python: /absent/python cannot" in check(spread, python="/absent/python").stderr
    # Each host has one of its own.
    assert "Error: Shared folder" in check(spread, "/dev/shm").stderr
    assert "Error: Network" in check(spread, interface="ib0").stderr
