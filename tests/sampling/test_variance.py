import numpy as np
import pytest
from chains import NOISE_SD, PRIOR_PRECISION, small_problem
from dense import DensePosterior
from runs import GIVEN
from scipy import ndimage

import hpcdeblur
from hpcdeblur.sampling.variance import denoise, error_share

DRAWS = 100
PLAIN_ERROR = (2 * DRAWS) ** -0.5


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("kind", ["smooth", "masked", "adaptive"])
def test_the_sd_is_within_3_per_cent_of_the_dense_one_and_knows_it(client, kind):
    data, psf = small_problem((32, 30))
    rng, options, weights = np.random.default_rng(1), {}, None
    if kind == "masked":
        data[rng.random(data.shape) < 0.03] = data[8:14, 5:13] = np.nan
    if kind == "adaptive":
        edges = 0.99 * (ndimage.gaussian_filter(rng.normal(size=data.shape), 2) > 0.1)
        options, wide = (
            {"prior": "adaptive", "edges": edges},
            np.pad(edges, [(1, 2), (2, 2)], "edge"),
        )
        weights = 1 - wide[:-1], 1 - wide[:, :-1]
    run = hpcdeblur.sample(data, psf, samples=DRAWS, client=client, **GIVEN, **options)
    exact = DensePosterior(data, psf, NOISE_SD, PRIOR_PRECISION, weights=weights).sd
    errors = np.log(run.sd / exact)
    assert rms(errors) < 0.03
    # Neighbours share their errors, so the 960 pixels count as 30.
    assert abs(errors.mean()) < 4 * 0.03 / np.sqrt(30)
    assert 0.4 * rms(errors) < run.status["diagnostics"]["sd_error"] < 0.03
    np.testing.assert_allclose(run.field("sd")[10:12, 20:], run.sd[10:12, 20:], rtol=1e-6)


@pytest.mark.parametrize("count", [1, 3, 100])
def test_an_even_variance_comes_out_unbiased(count):
    estimate = np.random.default_rng(0).chisquare(count, (200, 200)) / count
    logs = np.log(denoise(estimate, count))
    assert abs(logs.mean()) < 4 * np.log(estimate).std() / 200
    assert logs.std() < 0.4 * np.log(estimate).std()


def test_detail_that_the_draws_can_show_is_kept():
    rng, count = np.random.default_rng(0), 10_000
    truth = np.where(rng.random((60, 60)) < 0.1, 4.0, 1.0)
    found = denoise(truth * rng.chisquare(count, truth.shape) / count, count)
    assert np.abs(np.log(found / truth)).max() < 5 * np.sqrt(2 / count)


def test_the_stated_error_is_that_between_two_runs():
    squares = np.random.default_rng(0).normal(size=(2, DRAWS + 1, 150, 150)) ** 2
    first, second = (denoise(run.mean(axis=0), DRAWS + 1) for run in squares)
    alternating = squares[0, ::2].sum(axis=0) - squares[0, 1::2].sum(axis=0)
    stated = PLAIN_ERROR * error_share(squares[0].sum(axis=0), alternating, DRAWS + 1, None)
    assert stated == pytest.approx(rms(np.log(first / second)) / 2 / np.sqrt(2), rel=0.2)
