import numpy as np
import pytest
from dense import matrix
from evaluation.prior_draws import draw_prior
from scipy import stats

from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.laplacian import Laplacian


@pytest.mark.parametrize("boundary", BOUNDARIES.values(), ids=list(BOUNDARIES))
@pytest.mark.parametrize("directions", [0, 2, 4])
def test_draws_have_the_priors_covariance(boundary, directions):
    rng, shape, count = np.random.default_rng(0), (3, 4), 150
    increments = Laplacian(boundary, [None] * directions).increments(np.zeros(shape))
    prior = Laplacian(
        boundary, [10 ** rng.uniform(-3, 0, part.shape) for part in increments] or None
    )
    draws = np.array([draw_prior(prior, shape, 7.0, rng).ravel() for _ in range(count)])
    values, vectors = np.linalg.eigh(7.0 * matrix(prior.apply, shape))
    rank = prior.rank(shape)
    white = draws @ vectors[:, -rank:] * np.sqrt(values[-rank:])
    # Each entry of this matrix is close to standard normal.
    errors = (white.T @ white / count - np.eye(rank)) * np.sqrt(count / (1 + np.eye(rank)))
    assert np.abs(errors).max() < 4.5
    assert 1e-4 < stats.chi2.cdf(np.sum(white**2), white.size) < 1 - 1e-4
    assert boundary.is_dark or np.abs(draws.mean(axis=1)).max() < 1e-9
