"""RHEA, COWPATH and DEPA, from a problem to a restored image."""

from functools import partial

import numpy as np
import pytest
from dense import blur_matrix, difference_matrix, lopsided_psf, matrix
from evaluation.quality import psnr
from scipy import optimize

from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.problem import Problem
from hpcdeblur.restoration.cowpath import cowpath
from hpcdeblur.restoration.depa import depa, increment_weights
from hpcdeblur.restoration.geman_yang import Potential
from hpcdeblur.restoration.problem import in_user_units, make_problem
from hpcdeblur.restoration.rhea import minimise, rhea
from hpcdeblur.restoration.solve import solve_scene
from hpcdeblur.restoration.wavelets.subbands import subbands

each_method = pytest.mark.parametrize(
    "method",
    [rhea, partial(rhea, rule="gaussian"), cowpath, depa, partial(depa, diagonals=True)],
    ids=["rhea", "rhea-gaussian", "cowpath", "depa", "depa-8"],
)
PSF = lopsided_psf()


def observe(shape, boundary="extended", noise_sd=0.02):
    """A disc and a slanted edge that leaves the frame: the data, and the truth on its pixels."""
    blur = Blur(Kernel(PSF), shape, BOUNDARIES[boundary])
    down, across = np.indices(blur.shape) / max(blur.shape)
    scene = 1.0 * (np.hypot(down - 0.4, across - 0.35) < 0.2) + 0.5 * (across + down / 2 > 0.9)
    noise = np.random.default_rng(0).normal(0, noise_sd, shape)
    return blur.forward(scene) + noise, scene[blur.frame]


def margin(method, problem, truth):
    scene = solve_scene(problem, problem.ratio)
    smooth = in_user_units(problem, scene, {}, 0 * scene)
    return psnr(method(problem).image, truth) - psnr(smooth.image, truth)


@each_method
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_edges_come_out_better_than_under_the_smooth_prior(method, boundary):
    data, truth = observe((45, 52), boundary)
    assert margin(method, make_problem(data, PSF, boundary=BOUNDARIES[boundary]), truth) > 1.5


@each_method
def test_masks_and_noise_maps_are_followed(method):
    noise_map = np.geomspace(0.005, 0.1, 52) * np.ones((45, 1))
    data, truth = observe(noise_map.shape, noise_sd=noise_map)
    data[3:9, 5:20] = data[::7, ::5] = np.nan
    assert margin(method, make_problem(data, PSF, noise_map=noise_map), truth) > 2


@each_method
def test_units_change_nothing_and_progress_runs_to_one(method):
    data, _ = observe((24, 21))
    reports = []
    plain = method(make_problem(data, PSF), progress=reports.append)
    assert np.diff(reports).min() > -1e-12
    assert reports[-1] == pytest.approx(1)
    assert 0 <= plain.edge_map.min() < plain.edge_map.max() <= 1
    for scale, offset in (1e-6, 0), (1e6, 0), (1, 60000):
        image = method(make_problem(data * scale + offset, PSF)).image
        np.testing.assert_allclose((image - offset) / scale, plain.image, atol=2e-3)


@each_method
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 2)])
def test_a_tiny_constant_image_stays_as_it_is(method, shape):
    found = method(make_problem(np.full(shape, 7.0), PSF, noise_sd=0.1, prior_precision=1.0))
    np.testing.assert_allclose(found.image, np.full(shape, 7.0))
    assert found.edge_map.shape == shape


@each_method
def test_pure_noise_gives_a_flat_image(method):
    noise = np.random.default_rng(0).normal(size=(40, 40))
    assert method(make_problem(noise, PSF)).image.std() < 0.1


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_rhea_finds_the_minimum_that_a_general_optimiser_does(boundary):
    problem = make_problem(
        observe((9, 10), boundary)[0], PSF, noise_sd=0.02, boundary=BOUNDARIES[boundary]
    )
    blur, data = blur_matrix(PSF, (9, 10), boundary), problem.data.ravel()
    differences = difference_matrix(problem.blur.shape, boundary) / 3

    def objective(x):
        misfit, u = blur @ x - data, differences @ x
        root = np.sqrt(1 + u**2)
        value = misfit @ misfit / 2 + 0.2 * np.sum(2 * root - 2)
        return value, blur.T @ misfit + 0.4 * differences.T @ (u / root)

    start = np.zeros(blur.shape[1])
    best = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", tol=1e-14)
    scene, _ = minimise(problem, Potential(0.2, 3.0), iterations=60)
    np.testing.assert_allclose(scene.ravel(), best.x, atol=0.03)
    scene, _ = minimise(problem, Potential(0.2, 3.0))
    assert objective(scene.ravel())[0] == pytest.approx(best.fun, rel=1e-3)


def test_rhea_names_its_rules():
    with pytest.raises(InputError, match="'mcmcml' or 'gaussian'"):
        rhea(make_problem(observe((9, 10))[0], PSF), rule="gcv")


@pytest.mark.parametrize("diagonals", [False, True])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_depa_is_the_posterior_mean_under_the_prior_that_it_returns(boundary, diagonals):
    data, _ = observe((9, 10), boundary)
    problem = make_problem(data, PSF, noise_sd=0.02, boundary=BOUNDARIES[boundary])
    found = depa(problem, diagonals=diagonals)
    assert len(found.weights) == (4 if diagonals else 2)
    blur = blur_matrix(PSF, data.shape, boundary) / 0.02
    prior = matrix(problem.prior(found.weights).apply, problem.blur.shape)
    precision = blur.T @ blur + found.prior_precision * prior
    error = found.scene.ravel() - np.linalg.solve(precision, blur.T @ data.ravel() / 0.02)
    assert error @ precision @ error < 0.03**2 * error.size


def test_depa_weights_are_flat_below_the_threshold_and_inverse_squares_above():
    weights = increment_weights(np.array([0, -0.19, 0.3, -1.5]), noise=0.1)
    np.testing.assert_allclose(weights, [1, 1, 0.25, 0.01])


@pytest.mark.parametrize("right_sd", [1.0, 4.0])
def test_predicted_subband_noise_matches_simulation(right_sd):
    """On each half of an image whose halves may differ in noise, away from where they meet."""
    noise_sd = np.where(np.arange(512) < 256, 1, right_sd) * np.ones((256, 1))
    noise = np.random.default_rng(0).normal(0, noise_sd).astype(np.float32)
    weights = None if right_sd == 1 else noise_sd.astype(np.float32) ** -2
    problem = Problem(
        noise, Blur(Kernel(PSF), noise.shape, BOUNDARIES["periodic"]), weights, 1.0, 0.01
    )
    bands = subbands(problem, 0.01, split=True)
    coefficients = bands.analyse(solve_scene(problem, 0.01))
    for band, variance in bands.variances.items():
        level = len(band[0])
        relative = np.abs(coefficients[band]) ** 2 / variance
        for start in 32, 288:
            first = (start + 2**bands.depth) >> level
            part = relative[:, : 256 >> level, first : first + (192 >> level)]
            # Coloured noise makes neighbours alike, which about halves their number.
            assert np.abs(np.log(part.mean(axis=(1, 2)))).max() < 4.5 * np.sqrt(2 / part[0].size)
