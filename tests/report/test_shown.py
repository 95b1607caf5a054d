"""What a fit leaves is shown: the significance map, its places, and every warning in every view."""

import html
import json
import logging
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import signal
from typer.testing import CliRunner

import hpcdeblur
from hpcdeblur.cli import app
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.matched import significance
from hpcdeblur.store import review
from hpcdeblur.store.layout import Store
from hpcdeblur.store.records import read_record, write_record

LINE = np.array([1, 4, 6, 4, 1]) / 16
PSF = np.outer(LINE, LINE)
#: So stiff a prior that the mean is all but flat, and leaves every spot in the residual.
STIFF = {"noise_sd": 2, "prior_precision": 1e3, "samples": 2}


def plate(*spots, shape=(70, 90)):
    image = np.random.default_rng(0).normal(100, 2, shape)
    for row, column, sds in spots:
        image[row - 2 : row + 3, column - 2 : column + 3] += 2 * sds * PSF / np.linalg.norm(PSF)
    return image


def command(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0
    return result


def logged(caplog):
    return [text for name, _, text in caplog.record_tuples if name.startswith("hpcdeblur")]


def listed(page):
    return [html.unescape(item) for item in re.findall("<li>(.*?)</li>", page)]


@pytest.fixture(scope="module")
def run(client, tmp_path_factory):
    """Two flaws and a hole, in several blocks and tiles."""
    image = plate((31, 32, 14), (50, 70, -10))
    image[5:20, 60:80] = np.nan
    store = tmp_path_factory.mktemp("plate") / "run.zarr"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(review, "_TILE_SIDE", 16)
        return hpcdeblur.sample(image, PSF, store=store, block_size=32, client=client, **STIFF)


def test_the_map_is_the_matched_residual_with_no_seam(run, monkeypatch, tmp_path):
    residual, blur = np.asarray(run.field("residual")) / 2, Blur.of(PSF, (70, 90))
    known = np.isfinite(residual)
    expected = significance(blur, np.nan_to_num(residual).astype(float), 1.0 * known)[blur.frame]
    expected[signal.convolve2d(known, PSF**2, "same") < 0.01 * np.sum(PSF**2)] = 0
    monkeypatch.setattr(review, "_TILE_SIDE", 16)
    assert len(review.tiles(Store(run.path))) > 1
    field = run.field("significance")
    for key in np.s_[:, :], np.s_[30:33, 5:60], np.s_[-1, -1], np.s_[8:17, 63:77]:
        np.testing.assert_allclose(field[key], expected[key], atol=1e-4)
    assert field[31, 32] == pytest.approx(14, abs=3)
    assert field[50, 70] == pytest.approx(-10, abs=3)
    command("export", run.path, "significance", tmp_path / "a.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), field[:])


def test_the_report_marks_and_lists_the_places_and_has_the_warnings_of_status(run, tmp_path):
    run.report(tmp_path / "a.html")
    page, warnings = (tmp_path / "a.html").read_text(encoding="utf-8"), run.status["warnings"]
    assert re.findall(r'"beyond" cx="(.*?)" cy="(.*?)"', page) == [
        ("32.5", "31.5"),
        ("70.5", "50.5"),
    ]
    rows = re.findall(r'"beyond"><td>.</td><td>(\d+)</td><td>(\d+)</td><td>.*?</td><td>(\w+)', page)
    assert rows == [("31", "32", "bright"), ("50", "70", "dark")]
    assert re.search("2 places: row 31, column 32 .*bright.*row 50, column 70 .*dark", warnings[0])
    assert "too short" in warnings[-1]
    assert listed(page) == warnings
    assert page.index("<li>") < page.index("<section")
    assert json.loads(command("status", run.path, "--json").stdout)["warnings"] == warnings


def test_the_workers_share_out_every_tile_once(run, monkeypatch):
    monkeypatch.setattr(review, "_TILE_SIDE", 16)
    store, covered = Store(run.path), np.zeros((70, 90))
    for index in store.target.tiling.blocks:
        for tile in review.tiles(store, store.target.tiling.pixels(index)):
            covered[tile] += 1
    assert (covered == 1).all()


def test_the_command_ends_with_the_warnings_and_an_old_store_gains_them(run, client, tmp_path):
    root = shutil.copytree(run.path, tmp_path / "old.zarr")
    for folder, key in (root, "warnings"), (root / "control", "fit_warnings"):
        write_record(folder, {k: v for k, v in read_record(folder).items() if k != key})
    status = hpcdeblur.open_run(root).status
    assert status["warnings"] == status["diagnostics"]["warnings"]
    done = command("resume", root, "--scheduler", client.scheduler.address)
    ending = "".join(f"Warning: {warning}\n" for warning in run.status["warnings"])
    assert done.stderr.endswith(ending)
    assert done.output.endswith(ending)
    assert done.output.count("too short") == 1


def test_a_warning_of_the_input_is_kept_when_silenced_and_logged_last_when_not(client, caplog):
    logging.getLogger("hpcdeblur").setLevel(logging.ERROR)
    image, even = plate(shape=(24, 24)), np.outer(*2 * [[1, 3, 3, 1]])
    run = hpcdeblur.sample(image, even, client=client, prior="smooth", samples=2)
    of_psf, of_fit, of_chain = run.status["warnings"]
    assert not logged(caplog)
    assert ("half a row" in of_psf, "stand-in" in of_fit, "too short" in of_chain) == (True,) * 3
    logging.getLogger("hpcdeblur").setLevel(logging.WARNING)
    hpcdeblur.resume(run.path, client=client)
    assert logged(caplog) == [of_psf, of_fit, of_chain]


def test_a_clean_run_under_the_default_prior_has_no_warning(client, caplog):
    scene = np.pad(np.full((16, 16), 40.0), 14)
    image = plate(shape=(40, 40)) + signal.convolve2d(scene, PSF, "valid")
    run = hpcdeblur.sample(image, PSF, client=client, keep_every=0)
    assert run.status["warnings"] == logged(caplog) == []


def test_a_stack_names_the_frames_of_each_warning(client, tmp_path, caplog):
    frames = np.array([plate(shape=(24, 24)), plate((9, 12, 12), shape=(24, 24))])
    options = {"frame": "all", "store": tmp_path / "a.zarr", "client": client}
    stack = hpcdeblur.sample(frames, PSF, **options, **STIFF)
    short, flaw = stack.status["warnings"]
    assert short.startswith("Every frame: The run is too short")
    assert re.match("Frame 1: .*row 9, column 12", flaw)
    assert logged(caplog)[-2:] == [short, flaw]
    assert [len(frame["warnings"]) for frame in stack.status["frames"]] == [1, 2]
    assert (stack.field("significance")[:, 9, 12] > 6).tolist() == [False, True]


def test_a_patch_without_photons_is_dark_in_the_map_of_counts(client):
    counts = np.random.default_rng(0).poisson(6, (32, 32))
    counts[14:19, 10:15] = 0
    # No scene can take away from a background.
    run = hpcdeblur.sample(counts, PSF, background=6, samples=4, burn_in=4, client=client)
    values = run.field("significance")[:]
    assert values[16, 12] < -7
    assert np.abs(values[:, 24:]).max() < 4
    assert re.search(r"row 1[567], column 1[123] \(.* SDs, dark", " ".join(run.status["warnings"]))


def test_a_field_computes_and_compares_as_an_array(run):
    field, values = run.field("input"), np.asarray(run.field("input"))
    np.testing.assert_array_equal(field == values[0, 0], values == values[0, 0])
    np.testing.assert_array_equal(values != field, np.isnan(values))
    np.testing.assert_array_equal(1 - abs(field) / run.field("mean"), 1 - values / run.mean)
    np.testing.assert_array_equal(np.isnan(field) | (field > 100), ~(values <= 100))
    assert field in {field}
    with pytest.raises(TypeError, match="cannot be changed"):
        field += 1


@pytest.mark.parametrize(
    ("version", "name"), [(1, "smooth"), (1, "edge"), (2, "local"), (2, "grid"), (2, "positive")]
)
def test_a_released_store_has_a_map(tmp_path, version, name):
    shutil.unpack_archive(Path(__file__).parents[1] / f"store/version-{version}.zip", tmp_path)
    run = hpcdeblur.open_run(tmp_path / f"{name}.zarr")
    values = run.field("significance")[:]
    assert values.shape == run.mean.shape
    assert 0 < np.abs(values).max() < np.inf
    np.testing.assert_allclose(run.field("significance")[3:5, 2:4], values[3:5, 2:4], atol=1e-4)


def test_parts_agree_under_a_psf_that_varies(client):
    wide = np.outer(*2 * [[1, 2, 2, 2, 1]])
    options = {"psf_grid": (1, 2), "client": client}
    run = hpcdeblur.sample(plate(shape=(12, 120)), np.array([PSF, wide]), **options, **STIFF)
    field = run.field("significance")
    for key in np.s_[:, :5], np.s_[3:7, 50:60], np.s_[:, -5:]:
        np.testing.assert_allclose(field[key], field[:][key], atol=1e-4)
