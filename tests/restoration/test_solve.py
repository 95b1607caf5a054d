import numpy as np
import pytest
from dense import DensePosterior, lopsided_psf, matrix

from hpcdeblur.errors import InputError
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.restoration import windows
from hpcdeblur.restoration.edges import weight_edge_map
from hpcdeblur.restoration.problem import in_user_units, make_problem
from hpcdeblur.restoration.solve import solve_scene


def random_weights(boundary, shape, directions, rng):
    increments = Laplacian(boundary, [None] * directions).increments(np.zeros(shape))
    return [(10 ** rng.uniform(-3, 0, part.shape)).astype(np.float32) for part in increments]


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("weighted", [False, True])
def test_the_solve_matches_a_dense_one(boundary, weighted):
    rng, psf = np.random.default_rng(0), lopsided_psf()
    data, noise_map = rng.normal(50, 8, (13, 16)), rng.uniform(1, 3, (13, 16))
    data[3:7, 4:9] = np.nan
    problem = make_problem(
        data, psf, noise_map=noise_map, prior_precision=0.2, boundary=BOUNDARIES[boundary]
    )
    weights = (
        random_weights(problem.blur.boundary, problem.blur.shape, 2, rng) if weighted else None
    )
    scene = solve_scene(problem, problem.ratio, weights, tolerance=1e-4)
    exact = DensePosterior(data, psf, noise_map, 0.2, boundary, weights)
    assert (
        np.abs((in_user_units(problem, scene, {}, 0 * scene).image - exact.mean) / exact.sd).max()
        < 0.005
    )


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("directions", [2, 4])
def test_windows_give_the_answer_of_the_whole(boundary, directions, monkeypatch):
    rng = np.random.default_rng(1)
    data = rng.normal(0, 10, (110, 75))
    data[30, 20:60] = np.nan
    problem = make_problem(
        data, lopsided_psf(), noise_sd=1, prior_precision=1, boundary=BOUNDARIES[boundary]
    )
    weights = random_weights(problem.prior().boundary, problem.blur.shape, directions, rng)
    at_once = solve_scene(problem, 1.0, weights, tolerance=1e-3)
    monkeypatch.setattr(windows, "SIDE", 32)
    assert len(windows.colours(problem.blur)) == 4
    error = solve_scene(problem, 1.0, weights, tolerance=1e-3) - at_once
    assert np.mean(error * problem.operator(1.0, weights).apply(error)) < 0.005**2


@pytest.mark.parametrize("boundary", BOUNDARIES.values(), ids=list(BOUNDARIES))
def test_the_priors_diagonal(boundary):
    for weights in None, random_weights(boundary, (4, 5), 4, np.random.default_rng(2)):
        prior = Laplacian(boundary, weights)
        expected = np.diag(matrix(prior.apply, (4, 5)))
        np.testing.assert_allclose(prior.diagonal((4, 5)).ravel(), expected, rtol=1e-5)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_edge_map_lies_on_the_images_pixels(boundary):
    data = np.zeros((8, 9))
    data[:, 5:] = 1
    problem = make_problem(
        data, lopsided_psf(), noise_sd=1, prior_precision=1, boundary=BOUNDARIES[boundary]
    )
    increments = problem.prior().increments(problem.blur.extend(data))
    prior = problem.prior([1 / (1 + 3 * part**2) for part in increments])
    edges = weight_edge_map(prior, problem.blur.shape)[problem.blur.frame]
    np.testing.assert_allclose(edges[:-1, :-1], np.tile(0.75 * (np.arange(8) == 4), (7, 1)))


def test_an_image_without_data_is_refused():
    with pytest.raises(InputError, match="masked or not finite"):
        make_problem(np.full((8, 8), np.nan), lopsided_psf())
