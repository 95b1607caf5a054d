"""Whole runs under the local prior, which is the default."""

import math

import numpy as np
import pytest
from chains import assert_exact, small_problem
from dense import DenseField
from runs import assert_same_bits
from scipy import ndimage, signal

import hpcdeblur
from hpcdeblur.model.scenes import calibration_target
from hpcdeblur.model.shapes import gaussian
from hpcdeblur.options import ModelOptions
from hpcdeblur.priors import choose_prior
from hpcdeblur.priors.local import Local
from hpcdeblur.sampling import tiling
from hpcdeblur.store.layout import Store

PSF = gaussian(1.0) / gaussian(1.0).sum()
SCENE = calibration_target(80)
TRUTH = SCENE[4:-4, 4:-4]
DATA = signal.fftconvolve(SCENE, PSF, "valid") + np.random.default_rng(0).normal(0, 0.01, (72, 72))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def whole(client):
    return hpcdeblur.sample(DATA, PSF, samples=10, client=client)


def test_the_default_is_local_unless_a_precision_option_pins_smooth():
    assert choose_prior(ModelOptions(noise_sd=1)).name == "local"
    assert choose_prior(ModelOptions(prior_precision=1)).name == "smooth"
    assert choose_prior(ModelOptions(infer_precisions=True)).name == "smooth"


def test_the_mean_is_the_restoration_and_the_sd_follows_the_edges(whole):
    assert whole.status["prior"] == "local"
    assert whole.settings["prior_record"]["reason"]
    assert np.abs((whole.mean - hpcdeblur.restore(DATA, PSF).image) / whole.sd).max() < 0.05
    edges = np.hypot(*np.gradient(TRUTH)) > 0.1
    flat = ndimage.morphological_gradient(TRUTH, 7) < 0.02
    assert np.median(whole.sd[edges]) > 3 * np.median(whole.sd[flat])
    assert np.mean((np.abs(whole.mean - TRUTH) < 1.645 * whole.sd)[edges]) > 0.8


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0.06), (1e6, 0)])
def test_units_change_nothing(client, whole, scale, offset):
    run = hpcdeblur.sample(DATA * scale + offset, PSF, samples=10, client=client)
    assert rms(((run.mean - offset) / scale - whole.mean) / whole.sd) < 0.02
    assert rms(run.sd / scale / whole.sd - 1) < 0.02


def test_tiles_leave_no_seams_and_their_fit_resumes(client, whole, tmp_path, monkeypatch):
    monkeypatch.setattr(tiling, "_FIT_SIDE", 36)
    run = hpcdeblur.sample(DATA, PSF, store=tmp_path / "whole.zarr", samples=3, client=client)
    change = (run.mean - whole.mean) / whole.sd
    for lines in change, change.T:
        steps = np.diff(lines, axis=0)
        assert rms(steps[35]) < min(0.3, 2 * rms(steps))

    fitted, fit_maps, limit = [], Local.fit_maps, 3

    def failing(self, problem):
        if len(fitted) >= limit:
            raise MemoryError
        fitted.append(problem.origin)
        return fit_maps(self, problem)

    monkeypatch.setattr(Local, "fit_maps", failing)
    with pytest.raises(MemoryError):
        hpcdeblur.sample(DATA, PSF, store=tmp_path / "parts.zarr", samples=2, client=client)
    limit = math.inf
    hpcdeblur.resume(tmp_path / "parts.zarr", client=client)
    hpcdeblur.resume(tmp_path / "parts.zarr", samples=3, client=client)
    assert_same_bits(tmp_path / "whole.zarr", tmp_path / "parts.zarr")


def test_a_hole_wider_than_a_tile_is_filled_smoothly_and_doubted(client, monkeypatch):
    monkeypatch.setattr(tiling, "_FIT_SIDE", 32)
    data = small_problem((12, 160), PSF, offset=500)[0]
    data[:, 34:126] = np.nan
    run = hpcdeblur.sample(data, PSF, noise_sd=0.1, samples=4, client=client)
    assert np.abs(run.mean - 500).max() < 2 * np.nanmax(np.abs(data - 500))
    assert np.median(run.sd[:, 70:90]) > 2 * np.median(run.sd[:, :30])


def test_a_fitted_run_samples_its_dense_posterior(client, tmp_path):
    data, psf = small_problem((14, 13))
    data[5:7, 2:6] = np.nan
    floor = 0.1 * np.sqrt(1 + 8 * np.nan_to_num(data - np.nanmin(data)))
    camera = {"noise_model": "camera", "noise_map": floor}
    root = tmp_path / "run.zarr"
    run = hpcdeblur.sample(data, psf, store=root, samples=80, client=client, **camera)
    store = Store(root)
    maps = {name: values[:, :] for name, values in store.prior_maps.items()}
    dense = DenseField(
        data, psf, store.likelihood.noise_map[:, :], store.noise.sd, store.prior, maps
    )
    assert_exact(run.mean, run.samples[:], dense, batches=20)


@pytest.mark.parametrize("shape", [(1, 30), (2, 2), (12, 12)])
def test_tiny_and_constant_images(client, shape):
    given = {"prior": "local", "noise_sd": 0.1, "prior_precision": 5, "samples": 2}
    run = hpcdeblur.sample(np.full(shape, 7.0), np.ones((1, 3)), client=client, **given)
    np.testing.assert_allclose(run.mean, 7, atol=1e-3)
    assert np.all((run.sd > 0) & (run.sd < 2))


def test_the_intervals_of_faint_stars_hold_under_a_wide_psf(client):
    rng, psf = np.random.default_rng(3), gaussian(2.0) / gaussian(2.0).sum()
    scene, places = np.full((125, 125), 100.0), 25 * np.argwhere(np.ones((5, 5))) + 12
    scene[*places.T] += 10 ** rng.uniform(3.3, 4.3, len(places))
    data = rng.poisson(ndimage.convolve(scene, psf))
    run = hpcdeblur.sample(data, psf, samples=10, client=client)
    errors, deviations = run.mean - scene, run.samples[:] - run.mean
    boxes = [np.s_[i - 3 : i + 4, j - 3 : j + 4] for i, j in places]
    spread = rms([deviations[:, *box].sum(axis=(1, 2)) for box in boxes])
    # The RMS of 25 errors is known to 14%.
    assert 0.55 < rms([errors[box].sum() for box in boxes]) / spread < 1.45


def test_the_interval_of_a_long_thin_line_allows_for_its_unknown_width(client):
    psf, scene, widths = gaussian(2.0), np.ones((50, 130)), (2, 3, 5, 12)
    for n, width in enumerate(widths):
        scene[:, 15 + 30 * n :][:, :width] -= 0.3
    noise = np.random.default_rng(0).normal(0, 0.01, scene.shape)
    run = hpcdeblur.sample(ndimage.convolve(scene, psf / psf.sum()) + noise, psf, client=client)
    found = [run.region_mean(np.s_[:, 15 + 30 * n : 15 + 30 * n + w]) for n, w in enumerate(widths)]
    assert all(abs(each.mean - 0.7) < 3 * each.sd for each in found)
    # A wide band is resolved, and its depth is known far better.
    assert found[-1].sd < 0.2 * found[0].sd
