"""Where the time of a block update goes."""

import cProfile
import pstats

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.scenes import reference_psf
from hpcdeblur.priors.smooth import Smooth
from hpcdeblur.sampling.block import advance, settle, start_block
from hpcdeblur.sampling.state import ChainState
from hpcdeblur.sampling.target import Target, load_patch
from hpcdeblur.sampling.tiling import plan_tiling
from speed.measure import GIVEN, table

STEPS = {
    "Random normals": "normal",
    "Blurring the halo": "_subtract_halo",
    "The right-hand side": "pull_back",
    "Bulk solve, and its residual at the sides": "_bulk",
    "Strips and corners": "_frame",
    "Checking the error": "frame_error",
    "The draw's misfit": "block_sums",
    "Moments": "_record",
}


def _updates(block_size):
    """A function that updates a corner block, two edge blocks and an interior one."""
    shape = 4 * block_size, 4 * block_size
    tiling = plan_tiling(Blur(Kernel(reference_psf()), shape), block_size)
    target = Target(tiling, GIVEN["noise_sd"], Smooth(GIVEN["prior_precision"]), shape[0] ** 2)
    likelihood = Likelihood(np.broadcast_to(0.0, shape), tiling.blur, target.noise_sd)
    inputs = likelihood, {}, np.broadcast_to(0.0, tiling.blur.shape)
    blocks = [start_block(target, 0, i, load_patch(target, i, *inputs)) for i in np.ndindex(2, 2)]

    def update(times):
        for block in blocks * times:
            state = ChainState(block.sweeps, 1.0, target.ratio)
            advance(block, block.sweeps, state)
            settle(block, block.sweeps, state)

    update(2)
    return update


def profile(_folder, size):
    profiler = cProfile.Profile()
    profiler.runcall(_updates(size // 4), 8)
    functions = pstats.Stats(profiler).get_stats_profile().func_profiles
    total = functions["advance"].cumtime + functions["settle"].cumtime
    shares = {
        step: functions[name].cumtime / total for step, name in STEPS.items() if name in functions
    }
    shares["The rest"] = 1 - sum(shares.values())
    table(f"A block of {size // 4}", "Step|Share", ((k, f"{v:.0%}") for k, v in shares.items()))
