"""The local prior for given maps, against dense matrices."""

import numpy as np
import pytest
from chains import NOISE_SD, assert_exact, make_target, run_chain, small_problem, solve_mean
from dense import BOUNDARIES, DenseField

from hpcdeblur.priors.local import Local

DATA, PSF = small_problem((14, 9))
DATA[3:6, 4:8] = np.nan
#: As a camera's: the variance grows with the signal.
SDS = NOISE_SD * np.sqrt(1 + 8 * np.nan_to_num(DATA - np.nanmin(DATA)))


def given(sky, boundary="extended", **options):
    """A target, its inputs and its dense posterior, with weights that span three decades."""
    prior, rng = Local(8.0, sky), np.random.default_rng(1)
    target = make_target(DATA, PSF, boundary=boundary, prior=prior, **options)
    maps = {
        name: rng.normal(size=shape) if name.endswith(("slope", "tilt", "doubt")) else
        10 ** rng.uniform(-1.5, 1.5, shape)
        for name, shape in prior.map_shapes(target.tiling.blur).items()
    }  # fmt: skip
    dense = DenseField(DATA, PSF, SDS, NOISE_SD, prior, maps, boundary)
    return target, {"noise_map": SDS, "prior_maps": maps}, dense


@pytest.mark.parametrize(("sky", "block_size"), [(None, None), (1000 / NOISE_SD, 7)])
def test_draws_follow_the_dense_posterior(sky, block_size):
    target, inputs, dense = given(sky, block_size=block_size, burn_in=5)
    chain = run_chain(target, DATA, 120, **inputs)
    assert_exact(chain.mean, chain.draws, dense, batches=20)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_mean_under_every_boundary(boundary):
    target, inputs, dense = given(None, boundary)
    error = solve_mean(target, DATA, **inputs)[dense.frame] - dense.mean
    assert np.abs(error / dense.sd).max() < 0.02
