"""What a user gives is used, or refused, or said to be left out."""

import json

import numpy as np
import pytest
from chains import small_problem
from runs import GIVEN
from typer.testing import CliRunner

import hpcdeblur
from hpcdeblur.cli import app


def cli(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).stdout


@pytest.fixture(scope="module")
def run(client):
    return hpcdeblur.sample(*small_problem(), samples=4, block_size=12, client=client, **GIVEN)


@pytest.mark.parametrize(
    "words",
    [
        "measure a.zarr --region 0:2,0:2 --region=2:4,2:4",
        "measure a.zarr --line 0,0:2,2 --line 1,1:3,3",
        "measure a.zarr --edge 0,0:2,2 --edge 1,1:3,3",
        "psf --region 0:2,0:2 --region 2:4,2:4",
        "calibrate a.tif --noise-region 0:2,0:2 --noise-region 2:4,2:4",
    ],
)
def test_a_second_place_is_refused(words):
    with pytest.raises(hpcdeblur.InputError, match=f"2 times, but `{words.split()[0]}` takes only"):
        cli(*words.split())


def test_another_flag_is_overridden_with_a_note(run, caplog):
    found = cli("measure", run.path, "--region=:,:", "--level=.5", "--level=.8", "--json", "--json")
    assert json.loads(found)["level"] == 0.8
    assert caplog.messages == ["--level is given 2 times. Only the last counts: .8."]


def test_fractions_in_a_region_s_mask_are_weights(run):
    weights = np.random.default_rng(0).random(run.mean.shape) * 3
    weights[:12], weights[-1, -1] = 1, 0  # One block has no fraction.
    found = run.region_mean(np.where(weights > 0, weights, np.nan))
    expected = [np.average(draw, weights=weights) for draw in run.samples[:]]
    np.testing.assert_allclose(found.draws, expected, rtol=1e-12)
    assert found.mean == pytest.approx(np.average(run.mean, weights=weights), rel=1e-12)
    with pytest.raises(hpcdeblur.InputError, match="some are negative"):
        run.region_mean(weights - 0.5)


def test_whole_numbers_count_alike_and_a_note_says_so(run, caplog):
    labels = np.random.default_rng(0).integers(0, 4, run.mean.shape)
    plain = run.region_mean(255 * (labels > 0))
    assert not caplog.text
    assert run.region_mean(labels).mean == plain.mean == pytest.approx(run.mean[labels > 0].mean())
    assert "from 1 to 3, which all count alike" in caplog.text
