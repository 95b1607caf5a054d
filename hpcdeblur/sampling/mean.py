"""Solving for the mean by noiseless sweeps: on which blocks, and when to stop."""

import math
from dataclasses import replace

import numpy as np

from hpcdeblur.errors import InputError, SolverError
from hpcdeblur.sampling.reach import overlap_for_draws, overlap_for_mean
from hpcdeblur.sampling.target import Target
from hpcdeblur.sampling.tiling import is_thin, plan_tiling, widen

#: The bound on ``√(eᵀ H e)``, and so on the error of any pixel as a share of its SD.
_ACCURACY = 0.01
_PATIENCE = 25
#: Under the edge prior, so many sweeps towards the smooth mean, and then so many towards a mode.
SMOOTH_SWEEPS, _SHARPENING_SWEEPS = 2, 10


def mean_target(target: Target) -> Target:
    """Without a fair overlap the sweeps converge very slowly, so the mean always gets one."""
    tiling, blur = target.tiling, target.tiling.blur
    # Inside a large hole in the data, an error fades only over the width of the hole.
    has_holes = target.observed < 0.98 * np.prod(blur.data_shape)
    overlap = overlap_for_draws if target.components else overlap_for_mean
    # The other rules have no seams, and their PSF may be as large as the image.
    rows, columns = overlap(blur.kernel, target.ratio) if blur.boundary.is_open else (0, 0)
    if has_holes or is_thin(tiling, (rows, columns)):
        tiling = plan_tiling(blur)
        least = math.ceil(max(tiling.size) / 8) if has_holes else 0
        tiling = widen(tiling, (max(rows, least), max(columns, least)))
    if len(tiling.blocks) > 1 and target.ratio > max(tiling.size) ** 2:
        # The sweeps would crawl, and their small steps would pass for convergence.
        raise InputError(
            f"This prior precision ties pixels together over {target.ratio**0.5:.0f} pixels, which "
            "is more than a block. Check its units, or bin the image."
        )
    return replace(target, tiling=tiling, noiseless=True, infer_precisions=False)


def is_solved(target: Target, steps: list[float]) -> bool:
    """Under the edge prior the reference is only the chain's start, and need not converge."""
    if target.components:
        return len(steps) >= SMOOTH_SWEEPS + _SHARPENING_SWEEPS
    return has_converged(steps)


def has_converged(steps: list[float]) -> bool:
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
