"""A chain under a given positive prior, in this process and in units of one count."""

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.photons import PhotonLikelihood
from hpcdeblur.model.regions import whole
from hpcdeblur.priors.positive import Positive
from hpcdeblur.sampling.block import start_block
from hpcdeblur.sampling.serial import run_sweeps
from hpcdeblur.sampling.state import first_state
from hpcdeblur.sampling.target import Target, load_patch
from hpcdeblur.sampling.tiling import plan_tiling

#: For tiny images. Its sources are many and faint, so that a plain sampler can mix too.
TINY_PRIOR = Positive(1.0, 1.0, 0.5, (0.1, 1.0, 1.0), 1.0, 0.04, 6.0)


def likelihood_of(counts, psf, exposure=1.0, background=0.0):
    exposure, background = (np.broadcast_to(v, counts.shape) for v in (exposure, background))
    blur = Blur.of(psf, counts.shape)
    return PhotonLikelihood(
        counts, blur, 1.0, counts=counts, exposure=exposure, background=background
    )


def run_positive(prior, likelihood, draws, burn_in, start=None, tiles=(None, None), seed=0):
    """The draws, and the blocks as they end. ``tiles`` is the block size and the overlap."""
    blur = likelihood.blur
    start = start or prior.fit_region(likelihood, whole(blur.data_shape))
    tiling = plan_tiling(blur, *tiles, prior.reach_under(blur))
    target = Target(tiling, 1.0, prior, int(np.isfinite(likelihood.counts).sum()), seed, burn_in)
    kept, blocks = np.empty((draws, *blur.data_shape), np.float32), {}

    def keep(block, draw, deviation):
        kept[draw][tiling.pixels(block.index)] = block.in_user_units(deviation)

    for index in tiling.blocks:
        patch = load_patch(target, index, likelihood, start, np.zeros(blur.shape))
        blocks[index] = start_block(target, 0, index, patch)
        blocks[index].on_draw = keep
    run_sweeps(blocks, first_state(target, 0), burn_in + draws)
    return kept, blocks


def tiny_problem(shape=(10, 9), seed=3):
    """Counts with a source, a hole, an uneven exposure and a background, under a lopsided PSF."""
    from scipy import signal

    rng, psf = np.random.default_rng(seed), np.array([[1.0, 4, 2], [0, 3, 1]]) / 11
    scene = np.ones(np.add(shape, psf.shape) - 1)
    scene[5, 5] = 25
    exposure, background = rng.uniform(0.5, 1.5, shape), rng.uniform(0, 0.5, shape)
    counts = 1.0 * rng.poisson(exposure * signal.convolve2d(scene, psf, "valid") + background)
    counts[2, 6] = np.nan
    return counts, psf, exposure, background


def disagreement(first, second, batches=20):
    """Each pixel's differences in three bounded statistics of two chains, in standard errors.

    The fluxes have no mean, so they are the averages of t and t² for ``t = x / (x + 1)``, and of
    the product of neighbours' t.
    """

    def batch_means(draws):
        t = (draws / (draws + 1))[: len(draws) // batches * batches]
        values = np.stack([t, t**2, t * np.roll(t, 1, 1)], axis=1)
        return values.reshape(batches, -1, *values.shape[1:]).mean(axis=1)

    one, other = batch_means(first), batch_means(second)
    error = np.sqrt((one.var(axis=0, ddof=1) + other.var(axis=0, ddof=1)) / batches)
    return (one.mean(axis=0) - other.mean(axis=0)) / error
