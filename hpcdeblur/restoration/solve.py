"""The weighted solve that every method shares."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.problem import Problem
from hpcdeblur.model.types import Array
from hpcdeblur.restoration.problem import Progress, stage
from hpcdeblur.restoration.windows import Window, sweep
from hpcdeblur.solvers.cg import SolveInfo
from hpcdeblur.solvers.solve import solve

logger = logging.getLogger(__name__)

_MAX_SWEEPS = 30


def solve_scene(
    problem: Problem,
    ratio: float,
    weights: Sequence[Array] | None = None,
    start: Array | None = None,
    *,
    tolerance: float = 0.01,
    relative: float = 0.0,
    steps: int | None = None,
    progress: Progress | None = None,
) -> Array:
    """The scene that minimises ``‖A x − data‖² + ratio · Σ weights · (D x)²``, in standard units.

    ``weights`` are as `Laplacian` takes them. The solve begins at ``start``, and stops at an error
    of the share ``tolerance`` of the posterior's spread. A method that will solve again with new
    weights can stop sooner: when the error has fallen by the factor ``relative``, or after
    ``steps`` iterations.
    """
    scene = problem.blur.extend(problem.data) if start is None else start.astype(np.float32)
    if weights is None and problem.data_weights is not None:
        # At this loose tolerance, the solver for weighted priors copes better with masks.
        weights = [np.ones(shape, np.float32) for shape in problem.prior().shapes(scene.shape)]
    if weights is None:
        operator = problem.operator(ratio)
        gradient = operator.gradient(scene, problem.data)
        step, info = solve(operator, gradient, tolerance=tolerance, relative=relative)
        _warn_unless(info.converged)
        return np.subtract(scene, step, out=scene)

    outcomes: list[SolveInfo] = []
    limit = steps or 2000

    def improve(window: Window) -> Array:
        local, part = crop(problem, window.blur, window.cut), window.cut(scene)
        operator = local.operator(ratio, window.cut_all(weights))
        gradient = operator.gradient(part, local.data)[window.free]
        step, info = solve(
            operator, gradient, window.free, tolerance=tolerance, relative=relative, steps=limit
        )
        outcomes.append(info)
        return part[window.free] - step

    sweep(problem.blur, scene, improve, progress)
    if relative or steps:
        return scene
    for _ in range(_MAX_SWEEPS if len(outcomes) > 1 else 0):
        outcomes.clear()
        sweep(problem.blur, scene, improve)
        if max(info.iterations for info in outcomes) <= 2:
            break
    _warn_unless(all(info.converged for info in outcomes))
    return scene


def solve_reweighted(
    problem: Problem,
    ratio: float,
    weights_of: Callable[[Array], Sequence[Array]],
    *,
    iterations: int,
    steps: int,
    progress: Progress | None = None,
) -> Array:
    """From the smooth estimate, descend again and again with the weights of the scene so far."""
    scene = previous = solve_scene(problem, problem.ratio)
    for done in range(iterations):
        ahead = extrapolate(scene, previous, done)
        report = stage(progress, done / iterations, (done + 1) / iterations)
        previous = scene
        scene = solve_scene(
            problem, ratio, weights_of(ahead), ahead, tolerance=0.0, steps=steps, progress=report
        )
    return scene


def extrapolate(scene: Array, previous: Array, iteration: int) -> Array:
    """Nesterov's momentum. Without it, edges sharpen only a little in each iteration."""
    return scene + max(iteration - 1, 0) / (iteration + 2) * (scene - previous)


def crop(problem: Problem, blur: Blur, cut: Callable[[Array], Array]) -> Problem:
    """The part of a problem that this blur sees."""
    weights = None if problem.data_weights is None else cut(problem.data_weights)
    return replace(problem, data=cut(problem.data), blur=blur, data_weights=weights)


def _warn_unless(converged: bool) -> None:
    if not converged:
        logger.warning("A solve stopped short of its tolerance. Check the noise SD and the PSF.")
