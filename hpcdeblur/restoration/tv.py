"""Total variation by lagged diffusivity (Vogel and Oman, 1996; Bardsley, 2013, Algorithm 1).

It minimises ``‖A x − b‖² / 2σ² + strength · Σ √(|∇x|² + β)`` as a series of weighted solves, each
with the weights ``1 / √(|∇x|² + β)`` of the scene before it.
"""

import logging
import math
from collections.abc import Sequence
from functools import partial
from operator import itemgetter

import numpy as np

from hpcdeblur.calibration import gcv
from hpcdeblur.calibration.tiles import contrast_tiles
from hpcdeblur.model.problem import Problem
from hpcdeblur.model.types import Array
from hpcdeblur.restoration.edges import ROUNDING, diffusivity, slope_edge_map
from hpcdeblur.restoration.problem import Progress, Restoration, in_user_units, stage
from hpcdeblur.restoration.solve import crop, extrapolate, solve_reweighted, solve_scene
from hpcdeblur.solvers.solve import solve

logger = logging.getLogger(__name__)

# The weights will change again, so an exact solve would be wasted.
_STEPS, _GCV_STEPS = 8, 20


def tv(
    problem: Problem,
    *,
    progress: Progress | None = None,
    iterations: int = 16,
    gcv_every: int = 4,
    strength: float | None = None,
) -> Restoration:
    """Restore with the ``strength`` that GCV chooses on a few tiles, unless it is given.

    GCV is repeated after every ``gcv_every`` iterations, or done only once if that is 0.
    """
    rounding = ROUNDING / math.sqrt(problem.ratio)
    choosing = 0.0 if strength is not None else 1 / (1.2 + problem.data.size / 512**2)
    if strength is None:
        slope = _choose(problem, rounding, iterations, gcv_every, stage(progress, 0, choosing))
    else:
        slope = strength * problem.noise_sd
    weights_of = partial(diffusivity, problem.prior(), rounding=rounding)
    ratio, report = slope / rounding, stage(progress, choosing, 1)
    scene = solve_reweighted(
        problem, ratio, weights_of, iterations=iterations, steps=_STEPS, progress=report
    )
    parameters = {"strength": slope / problem.noise_sd, "rounding": rounding * problem.noise_sd}
    edge_map = slope_edge_map(problem.prior(), scene, rounding / ROUNDING)
    return in_user_units(
        problem, scene, parameters, edge_map, weights=weights_of(scene), ratio=ratio
    )


def _choose(
    problem: Problem, rounding: float, iterations: int, gcv_every: int, progress: Progress
) -> float:
    """Run the iteration on tiles as far as its last GCV, and return that strength."""
    tiles = contrast_tiles(problem.data, problem.data_weights, problem.blur)
    parts = [crop(problem, blur, itemgetter(region)) for region, blur in tiles]
    scenes = previous = [solve_scene(part, problem.ratio) for part in parts]
    # Maximum likelihood gives the strength 1 / mean |∇x|, which is never below the smooth prior's
    # 1 / rms |∇x|. GCV goes lower only when it takes correlated noise for detail.
    least = math.sqrt(problem.ratio)
    slope = wanted = 2 * least
    last = (iterations - 1) // gcv_every * gcv_every if gcv_every else 0
    for iteration in range(last + 1):
        ahead = [extrapolate(*pair, iteration) for pair in zip(scenes, previous, strict=True)]
        weights = [diffusivity(p.prior(), x, rounding) for p, x in zip(parts, ahead, strict=True)]
        states = list(zip(parts, weights, ahead, strict=True))
        if iteration % (gcv_every or 1) == 0:
            wanted = rounding * gcv.descend(partial(_score, states), slope / rounding, 2.0, 2)
            slope = max(wanted, least)
        previous = scenes
        scenes = [
            solve_scene(p, slope / rounding, w, x, tolerance=0.0, steps=_STEPS)
            for p, w, x in states
        ]
        progress((iteration + 1) / (last + 1))
    if wanted < 0.6 * least:
        logger.warning(
            "The noise seems to be correlated, or stronger in bright areas, so the result may be "
            "grainy. If it is, raise --strength, give --noise-map, or try --method poisson."
        )
    return slope


def _score(states: Sequence[tuple[Problem, list[Array], Array]], ratio: float) -> float:
    return gcv.total(gcv_terms(p, ratio, w, x) for p, w, x in states).score


def gcv_terms(problem: Problem, ratio: float, weights: Sequence[Array], start: Array) -> gcv.Terms:
    """Those of the weighted solve, from rough solves."""
    root = np.ones_like(problem.data) if problem.data_weights is None else problem.data_weights**0.5
    scene = solve_scene(problem, ratio, weights, start, relative=0.05, steps=_GCV_STEPS)
    residual, operator = (
        problem.blur.forward(scene) - problem.data,
        problem.operator(ratio, weights),
    )
    invert = partial(solve, operator, tolerance=0, relative=0.05, steps=_GCV_STEPS)
    return gcv.estimate_terms(residual, root, problem.blur.adjoint, lambda rhs: invert(rhs)[0])
