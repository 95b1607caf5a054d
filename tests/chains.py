"""One harness for every sampler: run a chain in this process, and hold it to a dense posterior."""

from dataclasses import dataclass

import numpy as np
from dense import lopsided_psf
from scipy import signal, stats

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.regions import within
from hpcdeblur.priors.smooth import Smooth
from hpcdeblur.sampling.block import start_block
from hpcdeblur.sampling.mean import mean_target
from hpcdeblur.sampling.serial import run_sweeps
from hpcdeblur.sampling.state import first_state
from hpcdeblur.sampling.target import Target, load_patch
from hpcdeblur.sampling.tiling import plan_tiling

NOISE_SD, PRIOR_PRECISION = 0.1, 8.0
#: The chance that one statistical check fails for an exact sampler.
FALSE_ALARM = 1e-4


def small_problem(shape=(23, 20), psf=None, offset=1000.0, seed=0):
    """Data and a lopsided even-by-odd PSF."""
    rng = np.random.default_rng(seed)
    psf = lopsided_psf() if psf is None else psf
    scene = rng.normal(size=np.add(shape, psf.shape) - 1).cumsum(0).cumsum(1) / 20 + offset
    return signal.convolve2d(scene, psf, "valid") + rng.normal(0, NOISE_SD, shape), psf


def make_target(
    data, psf, block_size=None, overlap=None, boundary="extended", prior=None, **options
):
    prior = prior or Smooth(options.pop("prior_precision", PRIOR_PRECISION))
    blur = Blur.of(psf, data.shape, BOUNDARIES[boundary])
    observed = int(np.isfinite(data).sum())
    options = {"noise_sd": NOISE_SD, "has_data_weights": observed < data.size, **options}
    tiling = plan_tiling(blur, block_size, overlap, prior.reach_under(blur))
    return Target(tiling, prior=prior, observed=observed, **options)


def start(target, data, chain=0, noise_map=None, prior_maps=None, reference=None):
    inputs = Likelihood(data, target.tiling.blur, target.noise_sd, noise_map), prior_maps or {}
    return {
        index: start_block(target, chain, index, load_patch(target, index, *inputs, reference))
        for index in target.tiling.blocks
    }


def solve_mean(target, data, **inputs):
    """The mean of the whole scene."""
    target = mean_target(target)
    blocks, steps = start(target, data, **inputs), []
    state = first_state(target, 0)
    while not target.update.is_done(steps):
        [(state, row)] = run_sweeps(blocks, state, 1)
        steps.append(row["step"])
    mean, tiling = np.empty(target.tiling.blur.shape), target.tiling
    for index, block in blocks.items():
        mean[tiling.core(index)] = block.scene[within(tiling.core(index), tiling.patch(index))]
    return mean * target.noise_sd


@dataclass
class Chain:
    mean: np.ndarray
    draws: np.ndarray
    traces: dict


def run_chain(target, data, draws, chain=0, reference=None, **inputs):
    reference = solve_mean(target, data, **inputs) if reference is None else reference
    blocks = start(target, data, chain, reference=reference, **inputs)
    kept = np.empty((draws, *data.shape))

    def keep(block, draw, deviation):
        kept[draw][target.tiling.pixels(block.index)] = block.in_user_units(deviation)

    for block in blocks.values():
        block.on_draw = keep
    results = run_sweeps(blocks, first_state(target, chain), target.burn_in + draws)
    rows = [row for _, row in results[target.burn_in :]]
    traces = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return Chain(reference[target.tiling.blur.frame], kept, traces)


def assert_exact(mean, draws, dense, batches=40):
    """The mean to 0.02 SD, and whitened draws standard normal within Monte Carlo error.

    Errors come from batch means, so they allow for a chain's autocorrelation.
    """
    assert np.abs((mean - dense.mean) / dense.sd).max() < 0.02, "the mean is wrong"
    white = dense.whiten(draws)
    size = len(white) // batches
    white = white[: size * batches].reshape(batches, size, -1)

    overall = np.mean(white**2, axis=(1, 2))
    limit = stats.t.isf(FALSE_ALARM / 2, batches - 1) * stats.sem(overall)
    assert abs(overall.mean() - 1) < limit, "the variance is wrong"

    # Pixel by pixel. The cube root makes a variance nearly normal (Wilson and Hilferty).
    limit = stats.t.isf(FALSE_ALARM / 2 / white.shape[2], batches - 1)
    levels = white.mean(axis=1)
    assert np.all(np.abs(levels.mean(axis=0)) < limit * stats.sem(levels)), "the draws are biased"
    variances = np.mean(white**2, axis=1)
    error = np.maximum(stats.sem(variances), np.sqrt(2 / size / batches)) / 3
    assert np.all(np.abs(np.cbrt(variances.mean(axis=0)) - 1) < limit * error), (
        "the variance is wrong"
    )
