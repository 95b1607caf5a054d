import numpy as np
import pytest
from dense import DensePosterior, blur_matrix, lopsided_psf
from evaluation.phantoms import shapes
from evaluation.quality import psnr
from scipy import optimize, signal

from hpcdeblur.calibration import gcv, tiles
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.shapes import gaussian
from hpcdeblur.restoration.problem import make_problem
from hpcdeblur.restoration.solve import solve_scene
from hpcdeblur.restoration.tikhonov import tikhonov
from hpcdeblur.restoration.tv import gcv_terms, tv


def small_data(psf, boundary):
    rng = np.random.default_rng(0)
    blur = Blur(Kernel(psf), (10, 11), BOUNDARIES[boundary])
    scene = shapes(16, count=30)[: blur.shape[0], : blur.shape[1]]
    return blur.forward(scene) + rng.normal(0, 0.02, blur.data_shape)


def slopes(scene, boundary):
    """Both increments of each pixel, the scene continued as the boundary says."""
    if boundary == "zero":
        padded = np.pad(scene, 1)
    else:
        padded = np.pad(scene, (0, 1), "wrap" if boundary == "periodic" else "edge")
    return np.diff(padded, axis=0)[:, :-1], np.diff(padded, axis=1)[:-1]


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_tv_finds_the_minimum_that_a_general_optimiser_finds(boundary):
    psf = lopsided_psf((3, 2))
    data = small_data(psf, boundary)
    problem = make_problem(
        data, psf, noise_sd=0.02, prior_precision=1, boundary=BOUNDARIES[boundary]
    )
    result = tv(problem, strength=10, iterations=60)
    shape, rounding = result.scene.shape, result.parameters["rounding"]
    blur = blur_matrix(psf, data.shape, boundary)
    units = np.eye(result.scene.size).reshape(-1, *shape)
    steps = np.array([np.reshape(slopes(unit, boundary), (2, -1)) for unit in units])

    def objective(x):
        misfit, increments = (blur @ x - data.ravel()) / 0.02, np.tensordot(x, steps, 1)
        length = np.sqrt(np.sum(increments**2, axis=0) + rounding**2)
        gradient = blur.T @ misfit / 0.02 + 10 * np.tensordot(steps, increments / length)
        return misfit @ misfit / 2 + 10 * length.sum(), gradient

    options = {"ftol": 1e-13, "gtol": 1e-8}
    best = optimize.minimize(
        objective, 0 * units[0].ravel(), jac=True, method="L-BFGS-B", options=options
    )
    np.testing.assert_allclose(result.scene.ravel(), best.x, atol=1e-3)


@pytest.mark.parametrize("seed", [1, 2])
def test_tv_beats_tikhonov_on_flat_shapes(seed):
    psf, scene = gaussian(2) / gaussian(2).sum(), shapes(112, seed)
    data = signal.fftconvolve(scene, psf, "valid")
    data += np.random.default_rng(seed).normal(0, 0.01, data.shape)
    problem = make_problem(data, psf)
    truth, smooth = scene[problem.blur.frame], tikhonov(problem)
    for gcv_every in 0, 4:
        sharp = tv(problem, gcv_every=gcv_every)
        assert psnr(sharp.image, truth) > psnr(smooth.image, truth) + 2
    jumps = np.hypot(*slopes(truth, "reflect"))
    assert sharp.edge_map[jumps > 0.3].mean() > 0.5 > 10 * np.median(sharp.edge_map[jumps == 0])


def test_correlated_noise_does_not_make_gcv_drop_the_prior(caplog):
    psf, rng = gaussian(1) / gaussian(1).sum(), np.random.default_rng(0)
    noisy = signal.fftconvolve(shapes(48), psf, "valid")
    problem = make_problem(1.0 * (noisy + rng.normal(0, 0.02, noisy.shape) > 0.5), psf)
    result = tv(problem)
    assert result.parameters["strength"] >= 0.999 * problem.prior_precision**0.5
    assert np.abs(result.image).max() < 3
    assert "correlated" in caplog.text


def test_the_weights_and_their_precision_reproduce_the_scene():
    psf = lopsided_psf()
    data = small_data(psf, "extended")
    result = tv(
        make_problem(data, psf, noise_sd=0.02, prior_precision=9), strength=5, iterations=80
    )
    exact = DensePosterior(data, psf, 0.02, result.prior_precision, weights=result.weights)
    assert np.abs((result.image - exact.mean) / exact.sd).max() < 0.05


def test_tikhonov_by_gcv_minimises_the_dense_score():
    psf = lopsided_psf((3, 3))
    data = small_data(psf, "periodic")
    result = tikhonov(
        make_problem(data, psf, noise_sd=0.02, boundary=BOUNDARIES["periodic"]), rule="gcv"
    )
    chosen, scores = result.prior_precision, []
    for factor in 0.8, 1.25, 1:
        exact = DensePosterior(data, psf, 0.02, factor * chosen, "periodic")
        rest = np.eye(data.size) - exact.blur @ exact.covariance @ exact.blur.T / 0.02**2
        scores.append(np.sum((rest @ data.ravel()) ** 2) / np.trace(rest) ** 2)
    assert np.argmin(scores) == 2
    np.testing.assert_allclose(result.image, exact.mean, atol=1e-4)


def test_the_terms_of_gcv_match_dense_ones():
    rng, psf = np.random.default_rng(3), lopsided_psf()
    data, noise_map = rng.normal(0, 3, (14, 15)), rng.uniform(0.5, 2, (14, 15))
    data[2, 3:9] = np.nan
    problem = make_problem(data, psf, noise_sd=1, noise_map=noise_map, prior_precision=0.05)
    weights = [rng.uniform(0.1, 1, shape).astype("f4") for shape in ((16, 19), (17, 18))]
    start = solve_scene(problem, 0.05, weights)
    exact = DensePosterior(data, psf, noise_map, 0.05, weights=weights)
    residual = (data.ravel() - exact.blur @ exact.scene_mean.ravel()) / noise_map.ravel()
    probed = exact.blur.T @ (np.isfinite(data) * gcv.probes(data.shape)[0] / noise_map).ravel()
    expected = np.nansum(residual**2), data.size - 6, probed @ exact.covariance @ probed
    np.testing.assert_allclose(gcv_terms(problem, 0.05, weights, start), expected, rtol=0.01)


@pytest.mark.parametrize("best", [0.03, 1.0, 1.3, 40.0])
def test_the_search_finds_a_minimum_on_either_side(best):
    assert gcv.descend(lambda x: np.log(x / best) ** 2, 1.0, 2.0, 8) == pytest.approx(best)


def test_tiles_find_the_one_object_in_an_empty_field():
    data = np.zeros((700, 900))
    data[600:620, 30:50] = 1
    found = tiles.contrast_tiles(data, None, Blur(Kernel(lopsided_psf()), data.shape))
    assert found
    assert all(data[region].any() and data[region].shape == b.data_shape for region, b in found)
