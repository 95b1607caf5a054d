"""Solving for the mean by noiseless sweeps: on which blocks, and when to stop."""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np

from hpcdeblur.errors import InputError, SolverError
from hpcdeblur.model.regions import extent
from hpcdeblur.model.types import Array, Shape
from hpcdeblur.sampling.block import Block
from hpcdeblur.sampling.reach import overlap_for_mean
from hpcdeblur.sampling.state import BlockStats, ChainState
from hpcdeblur.sampling.target import Patch, Target
from hpcdeblur.sampling.tiling import is_thin, plan_tiling, widen
from hpcdeblur.sampling.update import BlockUpdate
from hpcdeblur.solvers.cg import SolveInfo, inner
from hpcdeblur.solvers.solve import solve

#: The bound on ``√(eᵀ H e)``, and so on the error of any pixel as a share of its SD.
_ACCURACY = 0.01
_PATIENCE = 25
#: An error ``√(eᵀ H e)`` this small in the mean is not worth a solve.
_NEGLIGIBLE = 5e-5


class MeanSolve(BlockUpdate):
    """The Gaussian update without its noise, in float64. Its scene becomes the reference."""

    goal: ClassVar[str] = "the mean"

    def overlap(self) -> Shape:
        return overlap_for_mean(self.target.tiling.blur.kernels[-1], self.target.ratio)

    def init(self, patch: Patch, chain: int) -> Array:
        # Each block solves for its window, so the guess matters only in the halos.
        weights = patch.operator.data_weights
        known = np.ones_like(patch.data, bool) if weights is None else weights > 0
        level = patch.data[known].mean() if known.any() else 0.0
        return patch.operator.blur.extend(np.where(known, patch.data, level))

    def step(self, rng: np.random.Generator, block: Block, state: ChainState) -> BlockStats:
        info, energy = self.move(block)
        return BlockStats(info, state.noise_precision, state.prior_precision, step_energy=energy)

    def move(self, block: Block) -> tuple[SolveInfo, float]:
        """Move the window to its conditional mean. Also returns ``sᵀ H s`` for the step ``s``.

        The residual is formed in the scene's precision, so repeating this refines a float64 scene
        beyond the accuracy of one solve.
        """
        operator, scene, window = block.patch.operator, block.scene, block.geometry.window
        rhs = -operator.gradient(scene, block.patch.data)[window]
        # Under a long reach the neighbours soon undo much of a step, so a rough one does as well.
        has_neighbours, widest = extent(window) != scene.shape, max(*operator.blur.kernel.shape, 16)
        is_long = has_neighbours and max(MeanSolve.overlap(self)) > 2 * widest
        step, info = solve(
            operator,
            rhs,
            window,
            tolerance=_NEGLIGIBLE / rhs.size**0.5,
            relative=0.05 if is_long else 2e-3,
            anchor=self.target.ratio,
        )
        scene[window] += step
        return info, abs(inner(rhs, step))

    def is_done(self, steps: list[float]) -> bool:
        """Judge by the sizes ``√(sᵀ H s)`` of the sweeps' steps, which fall geometrically."""
        if len(steps) < 2:
            return False
        if len(steps) > _PATIENCE and not steps[-1] < steps[-_PATIENCE]:
            raise SolverError(
                "The mean does not converge. The noise SD is probably far too small for these data."
            )
        if steps[-1] < _ACCURACY / 100:
            return True
        # Early sweeps shrink the error faster than later ones will.
        rate = max(steps[-1] / steps[-2], 0.2)
        return rate < 1 and steps[-1] * rate / (1 - rate) < _ACCURACY


def mean_target(target: Target) -> Target:
    """Without a fair overlap the sweeps converge very slowly, so the mean always gets one."""
    tiling, blur = target.tiling, target.tiling.blur
    # Inside a large hole in the data, an error fades only over the width of the hole.
    has_holes = target.observed < 0.98 * np.prod(blur.data_shape)
    # The other rules have no seams, and their PSF may be as large as the image.
    rows, columns = target.prior.solve(target).overlap() if blur.boundary.is_open else (0, 0)
    if has_holes or is_thin(tiling, (rows, columns)):
        tiling = plan_tiling(blur, prior_reach=tiling.prior_reach, side=target.prior.block_side)
        least = math.ceil(max(tiling.size) / 8) if has_holes else 0
        tiling = widen(tiling, (max(rows, least), max(columns, least)))
    if len(tiling.blocks) > 1 and target.ratio > max(tiling.size) ** 2:
        # The sweeps would crawl, and their small steps would pass for convergence.
        raise InputError(
            f"This prior precision ties pixels together over {target.ratio**0.5:.0f} pixels, which "
            "is more than a block. Check its units, or bin the image."
        )
    return replace(target, tiling=tiling, noiseless=True, infer_precisions=False, subchains=1)
