"""Camera noise through the sampler, the store, the report and the other commands."""

import numpy as np
import pytest
from chains import NOISE_SD, PRIOR_PRECISION, assert_exact, make_target, run_chain, small_problem
from dense import BOUNDARIES, DensePosterior, blur_matrix, matrix
from evaluation.detectors import correlated_noise, expose, tracks
from evaluation.phantoms import shapes
from runs import assert_same_bits
from scipy import signal

import hpcdeblur
from hpcdeblur.model import boundary
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel, normalise_psf
from hpcdeblur.model.shapes import gaussian
from hpcdeblur.noise import camera
from hpcdeblur.noise.base import Images
from hpcdeblur.noise.camera import Camera
from hpcdeblur.sampling import tiling

PSF = normalise_psf(gaussian(1.2))
TAPS = np.outer([-0.2, 1.4, -0.2], [-0.3, 1.6, -0.3])


def frame(side, seed=0):
    """With noise that grows with the signal and is correlated, and apart from it some tracks."""
    rng = np.random.default_rng(seed)
    light = signal.fftconvolve(100 + 2000 * shapes(side + len(PSF) - 1, seed=3), PSF, "valid")
    noise = correlated_noise(rng, light.shape, "blur")
    return light + np.sqrt(light) * noise, np.sqrt(light) * tracks(rng, light.shape, 6)


def test_camera_noise_samples_its_dense_posterior():
    data, psf = small_problem((14, 13))
    data[4, 5] += 20
    data[9, 9] = np.nan
    noise = Camera(NOISE_SD, NOISE_SD**2, gain=0.05, offset=999.5, sharpness=0.3)
    images = noise.with_maps(Images(data, Blur(Kernel(psf), data.shape)))
    sds = noise.likelihood(images).noise_map[:, :]
    assert np.isinf(sds[4, 5])
    assert np.ptp(sds[np.isfinite(sds)]) > 0.5 * NOISE_SD
    chain = run_chain(make_target(data, psf, has_data_weights=True), data, 400, noise_map=sds)
    assert_exact(chain.mean, chain.draws, DensePosterior(data, psf, sds, PRIOR_PRECISION))


@pytest.mark.parametrize("name", BOUNDARIES)
def test_correlated_noise_samples_its_dense_posterior(name):
    """The dense answer never whitens: it has the noise's full precision matrix, and the PSF."""
    data, psf = small_problem((14, 13), offset=0.0)
    blur = Blur(Kernel(psf), data.shape, boundary.BOUNDARIES[name])
    sds = NOISE_SD * np.linspace(1, 2, data.size).reshape(data.shape)
    noise = Camera(NOISE_SD, taps=TAPS.tolist(), whitening_factor=1.5)
    likelihood = noise.likelihood(Images(data, blur, maps={"sd": sds}))
    # The frame's pixels are filtered with guessed neighbours, which no dense model has.
    inner = likelihood.noise_map[:, :][1:-1, 1:-1]
    white = np.pad(likelihood.data[:, :][1:-1, 1:-1], 1, constant_values=np.nan)
    wide = likelihood.blur.kernel.values
    target = make_target(white, wide, boundary=name)
    chain = run_chain(target, white, 200, noise_map=likelihood.noise_map[:, :])

    dense = DensePosterior(white, wide, 1.0, PRIOR_PRECISION, name)
    unit = matrix(lambda x: signal.convolve2d(x, TAPS, "valid") / inner, data.shape)
    forward, noise_precision = blur_matrix(psf, data.shape, name), unit.T @ unit
    if name == "extended":
        forward = forward @ matrix(lambda x: x[1:-1, 1:-1], dense.shape)
    prior = PRIOR_PRECISION * dense.differences.T @ dense.differences
    dense.covariance = np.linalg.inv(forward.T @ noise_precision @ forward + prior)
    mean = dense.covariance @ forward.T @ noise_precision @ data.ravel()
    dense.mean = mean.reshape(dense.shape)[dense.frame]
    dense.sd = np.sqrt(np.diag(dense.covariance)).reshape(dense.shape)[dense.frame]
    assert_exact(chain.mean, chain.draws, dense, batches=20)


def test_tracks_hardly_move_the_mean_and_are_reported(client, tmp_path):
    data, hits = frame(96)
    clean = hpcdeblur.restore(data, PSF, method="tikhonov")
    run = hpcdeblur.sample(data + hits, PSF, prior="smooth", samples=4, client=client)
    assert run.status["noise_model"] == "camera"
    assert np.mean((np.abs(run.mean - clean.image) < 3 * run.sd)[hits > 0]) > 0.95
    outliers = np.isinf(run.field("noise_map")[:])
    assert outliers[hits > 0].mean() > 0.9
    np.testing.assert_array_equal(run.field("input")[:], data + hits)
    run.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert f"{outliers.sum()} left out" in page
    assert "neighbours correlate by" in page
    assert "The residual looks like the assumed noise" in page


def test_maps_that_workers_fit_do_not_depend_on_the_workers(client, tmp_path, monkeypatch):
    monkeypatch.setattr(camera, "PIXEL_BUDGET", 0)
    monkeypatch.setattr(tiling, "_FIT_SIDE", 1)
    data = sum(frame(72))
    options = {"prior": "smooth", "keep_every": 1, "client": client}
    run = hpcdeblur.sample(data, PSF, store=tmp_path / "three.zarr", samples=2, **options)
    assert run.settings["noise_record"]["taps"]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with type(client)(processes=False, n_workers=1, set_as_default=False, **local) as one:
        hpcdeblur.sample(
            data, PSF, store=tmp_path / "one.zarr", samples=1, **options | {"client": one}
        )
    hpcdeblur.resume(tmp_path / "one.zarr", samples=2, client=client)
    assert_same_bits(tmp_path / "three.zarr", tmp_path / "one.zarr")


def test_every_command_makes_the_same_choice(client):
    light = signal.fftconvolve(2000 * shapes(104, seed=3), PSF, "valid")
    data, _ = expose(np.random.default_rng(0), light)
    run = hpcdeblur.sample(data, PSF, prior="smooth", samples=1, client=client)
    found = hpcdeblur.calibrate(data, PSF, method="ml")
    assert found.noise_model == run.status["noise_model"] == "camera"
    assert found.prior_precision == pytest.approx(run.status["prior_precision"])
    restored = hpcdeblur.restore(data, PSF, method="tikhonov")
    assert np.abs(restored.image - run.mean).max() < 0.2 * np.median(run.sd)
