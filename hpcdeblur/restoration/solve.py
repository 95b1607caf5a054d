"""The weighted solve that every method shares."""

from collections.abc import Sequence

import numpy as np

from hpcdeblur.model.types import Array
from hpcdeblur.restoration.problem import Problem
from hpcdeblur.solvers.block import solve


def solve_scene(
    problem: Problem,
    ratio: float,
    weights: Sequence[Array] | None = None,
    start: Array | None = None,
    *,
    tolerance: float = 0.01,
    relative: float = 0.0,
) -> Array:
    """The scene that minimises ``‖A x − data‖² + ratio · Σ weights · (D x)²``, in standard units.

    ``weights`` are as `Prior` takes them. The solve begins at ``start``, and stops when its error
    is the share ``tolerance`` of the posterior's spread, or has fallen by the factor ``relative``.
    """
    posterior = problem.posterior(ratio, weights)
    scene = problem.blur.extend(problem.data) if start is None else start.astype(np.float32)
    misfit = problem.blur.forward(scene) - problem.data
    gradient = posterior.pull_back(misfit, posterior.prior.increments(scene))
    step, _ = solve(posterior, gradient, tolerance=tolerance, relative=relative)
    scene -= step
    return scene
