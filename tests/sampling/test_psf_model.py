"""Blocks against the dense posterior, for a PSF that varies and for one that is uncertain."""

from dataclasses import replace

import numpy as np
import pytest
from chains import NOISE_SD, PRIOR_PRECISION, assert_exact, make_target, run_chain, small_problem
from dense import DensePosterior, blur_matrix, lopsided_grid, lopsided_psf
from scipy import stats

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.psf_error import PsfError
from hpcdeblur.model.psf_grid import PsfGrid
from hpcdeblur.priors.edge import Edge
from hpcdeblur.solvers.solve import solve

GRID = lopsided_grid([3, 14.5], [2, 9])


def check_grid(grid, draws):
    data, _ = small_problem((18, 14))
    data[4, 5] = np.nan
    target = make_target(data, grid, 8, 1, burn_in=10)
    assert target.tiling.counts == (2, 2)
    chain = run_chain(target, data, draws)
    dense = DensePosterior(data, GRID, NOISE_SD, PRIOR_PRECISION)
    assert_exact(chain.mean, chain.draws, dense, batches=20)


def test_blocks_sample_the_dense_posterior_of_a_grid():
    check_grid(GRID, 120)


def test_the_check_notices_nodes_half_a_pixel_off():
    with pytest.raises(AssertionError, match="mean is wrong"):
        check_grid(PsfGrid(GRID.values, GRID.rows + 0.5, GRID.columns), 20)


@pytest.mark.parametrize(("sds", "most"), [((0.8, 1.4, 2.0), 35), ((1.35, 1.4, 1.45), 8)])
def test_the_solver_follows_a_psf_that_changes_much_or_little(sds, most):
    lines = np.exp(-0.5 * (np.arange(-8, 9) / np.array(sds)[:, None]) ** 2)
    psfs = np.array([[np.outer(line, line) / line.sum() ** 2 for line in lines]])
    blur = Blur.of(PsfGrid.of_cells(psfs, (60, 300)), (60, 300))
    operator = PrecisionOperator(blur, Laplacian(), 1.0, 1e-3)
    scene = np.random.default_rng(0).normal(size=blur.shape)
    rhs = operator.apply(scene)
    found, info = solve(operator, rhs)
    assert np.mean((found - scene) * operator.apply(found - scene)) < (4e-4) ** 2
    assert info.converged and info.iterations < most


def psf_error(size):
    return PsfError(size * np.array([lopsided_psf(seed=n) - lopsided_psf() for n in (1, 2, 3)]))


@pytest.mark.parametrize(("boundary", "block_size"), [("extended", 14), ("periodic", None)])
def test_an_uncertain_psf_adds_the_spread_of_the_dense_means(boundary, block_size):
    data, psf = small_problem((28, 10))
    data += 5 * (np.arange(28)[:, None] // 4 % 2)
    error, dense = psf_error(0.5), DensePosterior(data, psf, NOISE_SD, PRIOR_PRECISION, boundary)
    exact = dense.sd
    gain = dense.covariance @ dense.blur.T / NOISE_SD**2
    for mode in error.modes:
        response = gain @ blur_matrix(mode, data.shape, boundary) @ dense.scene_mean.ravel()
        dense.covariance = dense.covariance + np.outer(response, response)
    spread = np.sqrt(np.diag(dense.covariance)).reshape(dense.shape)[dense.frame]
    assert np.median(spread / exact) > 1.3

    target = make_target(data, psf, block_size, None, boundary, psf_error=error)
    chain = run_chain(target, data, 600)
    assert_exact(chain.mean, chain.draws, dense)


def test_a_psf_that_glides_has_the_law_of_its_error_in_every_sweep():
    data, psf = small_problem()
    target = make_target(data, psf, prior=Edge(PRIOR_PRECISION), psf_error=psf_error(1))
    expected = np.square(target.psf_error.modes).sum()
    for sweep in 0, target.update.psf_sweeps // 2:
        sizes = [np.square(target.psf_change(chain, sweep)).sum() for chain in range(600)]
        assert abs(np.mean(sizes) - expected) < 4 * stats.sem(sizes)
    other = replace(target, seed=1)
    assert not np.allclose(other.psf_change(0, 0), target.psf_change(0, 0))
