"""``--frame all``: one campaign, in which each frame is a run of its own."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from runs import GIVEN, assert_same_bits
from stacks import write_stack
from typer.testing import CliRunner

import hpcdeblur
from hpcdeblur.campaign import frames
from hpcdeblur.campaign.dashboard import page
from hpcdeblur.cli import app
from hpcdeblur.errors import InputError, StoreError
from hpcdeblur.store.status import request_stop

PSF, OPTIONS = "gaussian:0.6", {"samples": 2, **GIVEN}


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
