"""Stores made by release 6b89c34 open and go on, and a seed gives that release's draws."""

import shutil

import numpy as np
import pytest
from compatibility.kinds import FINISHED, INTERRUPTED, KINDS, RESUMED, keywords

import hpcdeblur

#: Draws are single precision, and up to 5 in size. The noise SD is 0.1.
ROUNDING = {"rtol": 1e-5, "atol": 1e-5}


def assert_results(run, path, but=None):
    with np.load(path) as expected:
        for name, values in (item for item in expected.items() if item[0] != but):
            np.testing.assert_allclose(
                np.asarray(run.field(name)), values, err_msg=name, **ROUNDING
            )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("ending", "state", "draws"),
    [("finished", "complete", FINISHED), ("interrupted", "stopped", INTERRUPTED)],
)
def test_a_store_opens_and_resumes(released, client, tmp_path, kind, ending, state, draws):
    store = shutil.copytree(released / f"{kind}-{ending}.zarr", tmp_path / "run.zarr")
    run = hpcdeblur.open_run(store)
    assert (run.status["state"], run.status["samples_done"]) == (state, draws)
    assert_results(run, released / f"{kind}-{ending}.npz")
    assert run.traces["misfit"].shape == (run.settings["chains"], draws)
    for name in "input", "lower", "upper", "median", "residual":
        assert np.asarray(run.field(name)).shape == (16, 8)

    longer = hpcdeblur.resume(
        store, samples=RESUMED if ending == "finished" else None, client=client
    )
    assert (longer.status["state"], longer.status["samples_done"]) == ("complete", RESUMED)
    assert_results(longer, released / f"{kind}-resumed.npz")


@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_gives_the_release_s_draws(released, client, kind):
    with np.load(released / "inputs.npz") as inputs:
        run = hpcdeblur.sample(**keywords(kind, inputs), samples=RESUMED, client=client)
    # From the same draws, a new run under a Gaussian prior makes a better estimate of the SD.
    assert_results(run, released / f"{kind}-resumed.npz", but=None if kind == "edge" else "sd")
    settings = hpcdeblur.open_run(released / f"{kind}-finished.zarr").settings
    for name in "block_size", "overlap", "components", "edge_pixels", "observed_pixels":
        assert run.settings[name] == settings[name], name
