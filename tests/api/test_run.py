import gc
import json
import shutil

import numpy as np
import pytest
from astropy.io import fits
from chains import NOISE_SD, PRIOR_PRECISION, small_problem
from dense import DensePosterior
from runs import GIVEN
from scipy import ndimage, signal, stats
from typer.testing import CliRunner

import hpcdeblur
from hpcdeblur import InputError, io
from hpcdeblur.cli import app
from hpcdeblur.diagnostics.autocorrelation import iact
from hpcdeblur.errors import StoreError
from hpcdeblur.report import fields
from hpcdeblur.store.layout import Store
from hpcdeblur.store.results import from_newest

DATA, PSF = small_problem(offset=3.0)
DATA[5, 7] = np.nan
DRAWS = 100


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture(scope="module")
def run(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("gaussian")
    cards = {"BUNIT": "counts", "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 4.5}
    fits.writeto(folder / "a.fits", DATA, fits.Header(cards))
    options = {"store": folder / "run.zarr", "samples": DRAWS, "client": client}
    return hpcdeblur.sample(folder / "a.fits", PSF, **options, **GIVEN)


@pytest.fixture(scope="module")
def inferred(client):
    options = {"samples": 10, "chains": 2, "burn_in": 1, "block_size": 11}
    return hpcdeblur.sample(DATA, PSF, infer_precisions=True, client=client, **options, **GIVEN)


@pytest.fixture(scope="module")
def exact():
    return DensePosterior(DATA, PSF, NOISE_SD, PRIOR_PRECISION)


def test_gaussian_bounds_come_from_the_mean_and_sd(run):
    for name, expected in zip(("lower", "upper"), stats.norm.interval(0.8), strict=True):
        bound = np.asarray(run.field(name, level=0.8))
        np.testing.assert_allclose(bound, run.mean + expected * run.sd, rtol=1e-6)


def test_other_statistics_come_from_the_kept_draws(inferred, monkeypatch):
    monkeypatch.setattr(fields, "_STACK_BYTES", 4000)
    monkeypatch.setattr(fields, "_SORTED_VALUES", 500)
    draws = np.asarray(inferred.samples)
    assert len(inferred.samples) == 20
    expected = {
        "median": np.median(draws, axis=0),
        "upper": stats.mstats.mquantiles(draws.reshape(20, -1), 0.9, 0, 0, axis=0),
        "iact_wolff": (iact(draws[::2], "wolff") + iact(draws[1::2], "wolff")) / 2,
    }
    for name, values in expected.items():
        found = inferred.field(name, level=0.8)[:]
        np.testing.assert_allclose(found, values.reshape(DATA.shape), rtol=1e-6)


def test_too_few_draws_for_quantiles_give_normal_bounds_and_a_warning(inferred, caplog):
    upper = inferred.field("upper", level=0.99)[:]
    np.testing.assert_allclose(upper, inferred.mean + 2.5758293 * inferred.sd, rtol=1e-6)
    assert "199 kept draws" in caplog.text


def test_a_field_keeps_its_temporary_run(client):
    draws = hpcdeblur.sample(DATA, PSF, samples=1, client=client, **GIVEN).samples
    gc.collect()
    assert np.isfinite(draws).all()


def test_any_slice_is_that_of_the_whole(inferred):
    keys = np.s_[3:14, 5:, 4, -1, ::-3, 9:9, 2:15], np.s_[:, 7:9, :, 3, 1::4, :, :]
    for name, first in ("sd", ()), ("residual", ()), ("samples", (3,)), ("samples", np.s_[2:5,]):
        field = inferred.field(name)
        whole = np.asarray(field)
        for key in zip(*keys, strict=True):
            np.testing.assert_allclose(field[*first, *key], whole[*first, *key], atol=1e-6)


def test_the_residual_uses_the_scene_outside_the_frame(run, exact):
    expected = DATA - signal.convolve2d(exact.scene_mean, PSF, "valid")
    np.testing.assert_allclose(run.field("residual")[:], expected, atol=0.01 * NOISE_SD)


def test_the_residual_of_a_chain_uses_its_average(inferred):
    expected = DATA - ndimage.convolve(inferred.mean, PSF)
    inside = np.s_[2:-2, 2:-2]
    np.testing.assert_allclose(inferred.field("residual")[inside], expected[inside], atol=1e-6)


@pytest.mark.parametrize(
    ("boundary", "mode"), [("reflect", "reflect"), ("periodic", "wrap"), ("zero", "constant")]
)
def test_the_residual_follows_the_boundary_rule(client, boundary, mode):
    run = hpcdeblur.sample(DATA, PSF, samples=1, boundary=boundary, client=client, **GIVEN)
    expected = DATA - ndimage.convolve(run.mean, PSF, mode=mode)
    for key in np.s_[:, :], np.s_[:3, -4:], np.s_[-1:, :1]:
        np.testing.assert_allclose(run.field("residual")[key], expected[key], atol=1e-6)


def test_a_region_and_a_line_have_the_dense_posterior_sd(run, exact):
    def sd_of_mean(region):
        weights = np.zeros(exact.shape)
        weights[exact.frame][region] = 1 / exact.mean[region].size
        return np.sqrt(weights.ravel() @ exact.covariance @ weights.ravel())

    region, tolerance = np.s_[4:16, 3:15], 4 / np.sqrt(2 * DRAWS)
    found = run.region_mean(region)
    assert found.mean == pytest.approx(exact.mean[region].mean(), abs=1e-3)
    assert found.sd == pytest.approx(sd_of_mean(region), rel=tolerance)
    assert found.upper - found.lower == pytest.approx(2 * stats.t.ppf(0.95, DRAWS) * found.sd)
    line = run.line_out((10, 0), (10, 19), width=5)
    np.testing.assert_allclose(line.mean, exact.mean[8:13].mean(axis=0), atol=2e-3)
    np.testing.assert_allclose(line.sd, [sd_of_mean(np.s_[8:13, c]) for c in range(20)], tolerance)


def test_a_region_may_be_text_or_a_mask(inferred, tmp_path):
    mask = np.zeros(DATA.shape, bool)
    mask[4:16, 3:] = True
    np.save(tmp_path / "mask.npy", mask)
    expected = inferred.samples[:][:, mask].mean(axis=1, dtype=float)
    for region in "4:16, 3:", mask, str(tmp_path / "mask.npy"):
        np.testing.assert_allclose(inferred.region_mean(region).draws, expected)


def test_measure_prints_what_python_returns(inferred):
    found = json.loads(command("measure", inferred.path, "--region", "2:9,:", "--json"))
    assert found["upper"] == inferred.region_mean("2:9,:").upper
    text = command("measure", inferred.path, "--line", "2,3:14,19", "--level", 0.5)
    table = np.genfromtxt(text.splitlines(), delimiter=",", names=True)
    np.testing.assert_allclose(table["lower"], inferred.line_out((2, 3), (14, 19), level=0.5).lower)
    assert (table["row"][-1], table["column"][-1]) == (14, 19)


def test_coordinates_and_units_go_only_where_they_apply(run, tmp_path):
    kept = {"lower": (1, 1), "iact_sokal": (1, 0), "psf": (0, 0), "noise_sd": (0, 0)}
    for name, expected in kept.items():
        command("export", run.path, name, tmp_path / f"{name}.fits", "--level", 0.5)
        values, header = fits.getdata(tmp_path / f"{name}.fits", header=True)
        np.testing.assert_array_equal(values, run.field(name, level=0.5)[:])
        assert ("CRPIX1" in header, "BUNIT" in header) == expected


@pytest.mark.parametrize("ending", ["tif", "npy", "h5", "zarr"])
def test_images_and_draws_come_back_from_each_format(inferred, tmp_path, ending):
    for name in "residual", "samples":
        inferred.export(name, tmp_path / f"{name}.{ending}")
        found = io.read_array(tmp_path / f"{name}.{ending}")
        np.testing.assert_array_equal(found, inferred.field(name)[:])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda run: run.field("average"), "no field"),
        (lambda run: run.field("lower", level=90), "0.9 for 90%"),
        (lambda run: run.region_mean("0:99,0:5"), "outside"),
        (lambda run: run.region_mean("3,4"), "rows and then columns"),
        (lambda run: run.region_mean(np.ones((3, 3))), "that shape"),
        (lambda run: run.region_mean(np.zeros(DATA.shape)), "zero everywhere"),
        (lambda run: run.line_out((0, 0), (0, 20)), "leaves the image"),
        (lambda run: run.line_out((0, 0), (0, 9), width=3), "leaves the image"),
        (lambda run: run.line_out((2, 2), (2, 2)), "longer"),
        (lambda run: run.line_out(2, (2, np.nan)), "two ends"),
        (lambda run: run.export("mean", run.path / "mean.npy"), "inside the run"),
        (lambda run: command("measure", run.path), "one of"),
        (lambda run: command("measure", run.path, "--edge", "1:2,3:4"), "each end"),
    ],
)
def test_mistakes_are_named(run, mistake, words):
    with pytest.raises(InputError, match=words):
        mistake(run)


def test_a_reader_starts_again_when_the_run_deletes_its_checkpoint(client, tmp_path):
    options = {"samples": 2, "keep_every": 0, "checkpoint_every": 1, "client": client}
    run, seen = hpcdeblur.sample(DATA, PSF, **options, **GIVEN), []

    def read(results):
        seen.append(results.draws)
        hpcdeblur.resume(run.path, samples=4, client=client)
        return results.sd(np.s_[0:23, 0:20])

    np.testing.assert_allclose(from_newest(Store(run.path), read), run.sd, rtol=1e-6)
    assert seen == [2, 4]
    with pytest.raises(StoreError, match="--keep-every 0"):
        run.region_mean(":,:")
    shutil.rmtree(run.path / "checkpoints" / "000000004" / "squares")
    with pytest.raises(StoreError, match="damaged"):
        run.export("sd", tmp_path / "sd.npy")
