"""``--frame all``: one campaign, in which each frame is a run of its own."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from runs import GIVEN, assert_same_bits
from stacks import write_stack
from typer.testing import CliRunner

import hpcdeblur
from hpcdeblur.api.stack import create_stack, frame_stores
from hpcdeblur.campaign import frames
from hpcdeblur.campaign.dashboard import page
from hpcdeblur.cli import app
from hpcdeblur.errors import InputError, StoreError
from hpcdeblur.options import ChainOptions, InputOptions, ModelOptions, RunOptions
from hpcdeblur.store.records import read_record, write_record
from hpcdeblur.store.status import request_stop

PSF, OPTIONS = "gaussian:0.6", {"samples": 2, **GIVEN}
OTHER_PROCESSOR = {"name": "other", "features": ""}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cli(*words):
    return CliRunner().invoke(app, words, catch_exceptions=False).stdout


def states():
    return [frame["state"] for frame in json.loads(cli("status", "a.zarr", "--json"))["frames"]]


def test_a_stack_with_a_bad_frame_is_stopped_resumed_exported_and_mended(client, monkeypatch):
    sound, driven = write_stack(Path("<b>.tif"), 5, unreadable=0), []
    drive = frames.StackDriver._drive

    def drive_and_stop_once(self, frame, lease):
        is_complete = drive(self, frame, lease)
        driven.extend([frame] * is_complete)
        if driven == [1]:
            request_stop(Path("a.zarr"))
        return is_complete

    monkeypatch.setattr(frames.StackDriver, "_drive", drive_and_stop_once)
    with monkeypatch.context() as patch:
        patch.setattr(frames, "_MOST_AT_ONCE", 1)
        run = hpcdeblur.sample(
            "<b>.tif", PSF, store="a.zarr", frame="all", client=client, **OPTIONS
        )
    assert run.status["state"] == "stopped"
    assert states() == ["failed", "complete", "stopped", "stopped", "stopped"]

    error = hpcdeblur.resume("a.zarr", client=client).status["error"]
    assert re.match(r"(?s)1 of 5 frames failed.*Frame 0: Cannot read", error)
    assert sorted(driven) == [1, 2, 3, 4]
    assert "a.zarr: failed, 4 of 5 frames complete, 1 failed" in cli("status", "a.zarr")
    html = page._render(page._boards[client.cluster.scheduler].news)
    assert "4 of 5 frames complete" in html
    assert "&lt;b&gt;.tif" in html

    alone = hpcdeblur.sample("<b>.tif", PSF, frame=3, client=client, **OPTIONS)
    assert_same_bits("a-3.zarr", alone.path)
    cli("export", "a.zarr", "sd", "sd.tif")
    exported = tifffile.imread("sd.tif")
    np.testing.assert_array_equal(exported[3], alone.sd)
    assert np.isnan(exported).all((1, 2)).tolist() == [True, False, False, False, False]
    with pytest.raises(StoreError, match=r"such as a-0\.zarr"):
        cli("report", "a.zarr", "-o", "a.html")

    tifffile.imwrite("<b>.tif", sound, photometric="minisblack")
    assert hpcdeblur.resume("a.zarr", client=client).status["state"] == "complete"
    assert sorted(driven) == [0, 1, 2, 3, 4]


def test_a_stack_in_memory_is_sampled_and_extended(client):
    stack = write_stack(Path("unused.tif"), 2, unreadable=0)
    run = hpcdeblur.sample(stack, PSF, frame="all", client=client, **OPTIONS)
    assert run.mean.shape == stack.shape
    assert np.abs(run.mean - stack).max() < 1
    longer = hpcdeblur.resume(run.path, samples=3, client=client)
    assert np.asarray(longer.field("noise_sd")).shape == (2, 3)


def test_a_mistake_leaves_nothing(client):
    write_stack(Path("a.tif"), 5, unreadable=1)
    with pytest.raises(InputError, match=r"no file absent\.npy"):
        hpcdeblur.sample(
            "a.tif", PSF, store="a.zarr", frame="all", mask="absent.npy", client=client
        )
    Path("a-4.zarr").mkdir()
    with pytest.raises(InputError, match=r"a-4\.zarr exists"):
        hpcdeblur.sample("a.tif", PSF, store="a.zarr", frame="all", client=client)
    assert sorted(path.name for path in Path().iterdir()) == ["a-4.zarr", "a.tif"]


@pytest.fixture(params=["this release", "an earlier release"])
def begun(request):
    """The frames of a stack of three, of which the first has its store."""
    values = np.random.default_rng(0).normal(size=(3, 12, 14))
    np.save("a.npy", values)
    np.save("psf.npy", np.outer([1, 2, 1], [1, 2, 1]))
    options = RunOptions(InputOptions(frame="all"), ModelOptions(**GIVEN), ChainOptions(samples=2))
    root = Path("a.zarr")
    create_stack("a.npy", "psf.npy", root, options, frame_stores("a.npy", root, options))
    for path in (root, Path("a-0.zarr")) if "earlier" in request.param else ():
        record = read_record(path)
        write_record(
            path, {k: v for k, v in record.items() if k not in ("id", "inputs", "frame_of")}
        )
    return values


def test_a_stack_whose_files_were_rewritten_is_not_resumed(begun, client):
    Path("site.yaml").write_text("cores: 1\nmemory: 2GB")
    for name, values, words in [
        ("a.npy", begun[::-1], r"Frame 0 of .*a\.npy has changed since a\.zarr began"),
        ("a.npy", begun[:2], "from 3 frames to 2"),
        ("psf.npy", np.ones((3, 3), int), "has changed"),
    ]:
        kept, facts = Path(name).read_bytes(), Path(name).stat()
        np.save(name, values)
        os.utime(name, ns=(facts.st_atime_ns, facts.st_mtime_ns))
        with pytest.raises(InputError, match=words):
            hpcdeblur.resume("a.zarr", client=client)
        with pytest.raises(InputError, match=words):
            cli("submit", "a.zarr", "--cluster=site.yaml", "--dry-run")
        Path(name).write_bytes(kept)
    assert not Path("a-1.zarr").exists()


@pytest.mark.parametrize("begun", ["this release"], indirect=True)
def test_nor_does_it_go_on_if_they_are_rewritten_as_it_runs(begun, client, monkeypatch, caplog):
    drive = frames.StackDriver._drive
    write_record(Path("a.zarr"), read_record(Path("a.zarr")) | {"processor": OTHER_PROCESSOR})
    with monkeypatch.context() as patch:
        patch.setattr(frames, "_MOST_AT_ONCE", 1)
        patch.setattr(
            frames.StackDriver, "_drive", lambda *x: np.save("a.npy", -begun) or drive(*x)
        )
        assert "has changed since" in hpcdeblur.resume("a.zarr", client=client).status["error"]
    assert states() == ["complete", "failed", "failed"]
    assert re.search("another kind of processor: .* after other", caplog.text)
    np.save("a.npy", begun)
    np.testing.assert_array_equal(hpcdeblur.resume("a.zarr", client=client).field("input"), begun)


def test_a_stranger_under_a_frame_s_name_is_not_taken_for_it(begun, client):
    hpcdeblur.sample(begun[1] + 5, PSF, store="a-1.zarr", client=client, **OPTIONS)
    words = r"a-1\.zarr is another run, and not frame 1 of a\.zarr"
    assert re.search(words, hpcdeblur.resume("a.zarr", client=client).status["error"])
    assert states() == ["complete", "failed", "complete"]
    with pytest.raises(StoreError, match=words):
        cli("export", "a.zarr", "mean", "mean.tif")

    shutil.rmtree("a-1.zarr")
    shutil.copytree("a-2.zarr", "a-1.zarr")
    with pytest.raises(StoreError, match=words):
        hpcdeblur.open_run("a.zarr").field("input")
