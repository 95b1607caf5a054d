from dataclasses import replace

import numpy as np
import pytest
from chains import (
    NOISE_SD,
    PRIOR_PRECISION,
    assert_exact,
    make_target,
    run_chain,
    small_problem,
    solve_mean,
)
from dense import DensePosterior, lopsided_psf
from scipy import signal

from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.priors.adaptive import Adaptive
from hpcdeblur.sampling.tiling import Tiling, geometry

SYMMETRIC_PSF = np.outer([1, 3, 1], [1, 2, 4, 2, 1]) / 50


def check_blocks(overlap, draws=800, flip=False):
    data, psf = small_problem()
    target = make_target(data, psf[::-1, ::-1] if flip else psf, 8, overlap, burn_in=20)
    assert target.tiling.counts == (3, 2)
    chain = run_chain(target, data, draws)
    assert_exact(chain.mean, chain.draws, DensePosterior(data, psf, NOISE_SD, PRIOR_PRECISION))


@pytest.mark.parametrize("overlap", [0, 2])
def test_ragged_blocks_sample_the_dense_posterior(overlap):
    check_blocks(overlap)


def test_the_check_notices_a_flipped_psf():
    with pytest.raises(AssertionError, match="mean is wrong"):
        check_blocks(2, 40, flip=True)


@pytest.mark.parametrize("overlap", [0, 2])
def test_the_check_notices_a_halo_one_pixel_short(monkeypatch, overlap):
    short = property(lambda tiling: tuple(n - 1 for n in tiling.blur.kernel.reach))
    monkeypatch.setattr(Tiling, "halo", short)
    # The cache would keep the true halo, or hand the short one to other tests.
    monkeypatch.setattr("hpcdeblur.sampling.block.geometry", geometry.__wrapped__)
    with pytest.raises(AssertionError, match="variance is wrong"):
        check_blocks(overlap)


@pytest.mark.parametrize("overlap", [0, 2])
def test_the_check_notices_no_noise_on_edges_that_cross_the_border(monkeypatch, overlap):
    exact = Laplacian.add_perturbation

    def faulty(prior, rng, scene, window, factor, out):
        inside = np.zeros(scene.shape)
        inside[window] = 1
        within = [1.0 * (step == 0) for step in prior.increments(inside)]
        exact(replace(prior, weights=within), rng, scene, window, factor, out)
        return replace(prior, weights=[1 - w for w in within]).add_product(scene, -factor, out)

    monkeypatch.setattr(Laplacian, "add_perturbation", faulty)
    with pytest.raises(AssertionError, match="variance is wrong"):
        check_blocks(overlap)


def test_noiseless_sweeps_over_many_blocks_reach_the_mean():
    data, psf = small_problem((43, 41))
    target = make_target(data, psf, 20)
    assert target.tiling.counts == (2, 2)
    dense = DensePosterior(data, psf, NOISE_SD, PRIOR_PRECISION)
    assert np.abs(solve_mean(target, data) - dense.scene_mean).max() < 0.01 * dense.sd.min()


@pytest.mark.parametrize(("boundary", "block_size"), [("extended", 24), ("zero", None)])
@pytest.mark.parametrize("ratio", [1e4, 1e8])
def test_the_mean_under_a_very_stiff_prior(boundary, block_size, ratio):
    data, psf = small_problem((48, 20))
    precision = ratio / NOISE_SD**2
    target = make_target(data, psf, block_size, None, boundary, prior_precision=precision)
    dense = DensePosterior(data, psf, NOISE_SD, precision, boundary)
    assert np.abs(solve_mean(target, data) - dense.scene_mean).max() < 0.02 * dense.sd.min()


def test_masks_and_a_noise_map():
    rng = np.random.default_rng(1)
    data, psf = small_problem()
    data[rng.random(data.shape) < 0.05] = data[6:15, 5:13] = np.nan
    noise_map = NOISE_SD * rng.uniform(0.5, 3, data.shape)
    chain = run_chain(make_target(data, psf, 11, 3, burn_in=20), data, 400, noise_map=noise_map)
    assert_exact(chain.mean, chain.draws, DensePosterior(data, psf, noise_map, PRIOR_PRECISION))


def test_fixed_increment_weights():
    rng = np.random.default_rng(2)
    data, psf = small_problem()
    weights = [10 ** rng.uniform(-2, 0, shape) for shape in [(25, 24), (26, 23)]]
    target = make_target(data, psf, 11, 3, burn_in=20, prior=Adaptive(PRIOR_PRECISION))
    chain = run_chain(
        target, data, 200, prior_maps={"vertical": weights[0], "horizontal": weights[1]}
    )
    dense = DensePosterior(data, psf, NOISE_SD, PRIOR_PRECISION, weights=weights)
    assert_exact(chain.mean, chain.draws, dense)


@pytest.mark.parametrize(
    ("boundary", "shape", "psf", "masked", "spectral"),
    [
        ("periodic", (12, 10), lopsided_psf(), False, True),
        ("periodic", (11, 13), lopsided_psf(), False, True),
        ("periodic", (12, 11), lopsided_psf(), True, False),
        ("reflect", (12, 11), SYMMETRIC_PSF, False, True),
        ("reflect", (12, 11), SYMMETRIC_PSF, True, False),
        ("reflect", (12, 11), lopsided_psf(), False, False),
        ("zero", (12, 11), lopsided_psf(), False, False),
    ],
)
def test_each_boundary_rule(boundary, shape, psf, masked, spectral):
    data, _ = small_problem(shape, psf)
    if masked:
        data[3:6, 2:7] = np.nan
    target = make_target(data, psf, boundary=boundary)
    assert target.update.is_marginal == spectral
    chain = run_chain(target, data, 3000 if spectral else 400)
    dense = DensePosterior(data, psf, NOISE_SD, PRIOR_PRECISION, boundary)
    assert_exact(chain.mean, chain.draws, dense)
    residuals = chain.draws.reshape(len(chain.draws), -1) @ dense.blur.T - data.ravel()
    misfits = np.nanmean(residuals**2, axis=1) / NOISE_SD**2
    np.testing.assert_allclose(chain.traces["misfit"], misfits, rtol=1e-4)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 60000), (1e-25, 0)])
def test_units_change_nothing(scale, shift):
    data, psf = small_problem(offset=0)
    plain = run_chain(make_target(data, psf, 11), data, 3)
    units = {"noise_sd": NOISE_SD * scale, "prior_precision": PRIOR_PRECISION / scale**2}
    moved = run_chain(make_target(data, psf, 11, **units), data * scale + shift, 3)
    np.testing.assert_allclose((moved.draws - shift) / scale, plain.draws, atol=1e-3 * NOISE_SD)


def test_overlap_makes_draws_at_a_seam_independent():
    psf = np.outer(*[signal.windows.gaussian(7, 1.5)] * 2)
    data, psf = small_problem((40, 20), psf / psf.sum())

    def correlation(overlap):
        draws = run_chain(make_target(data, psf, 20, overlap, prior_precision=0.5), data, 400).draws
        draws = draws[:, 19:21]
        draws -= draws.mean(axis=0)
        return np.mean(draws[1:] * draws[:-1]) / np.mean(draws**2)

    # Neighbours along the seam are correlated, so count the 40 pixels as 4.
    assert abs(correlation(None)) < 4 / np.sqrt(400 * 4) < correlation(0)
