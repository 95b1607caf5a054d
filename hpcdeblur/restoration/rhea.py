"""RHEA: a prior that is quadratic for small increments and linear for large ones.

It minimises ``‖A x − b‖² / 2σ² + strength · Σ φ(D x / threshold)``, with the convex
``φ(u) = 2 √(1 + u²) − 2``.
"""

import math
from typing import Literal

from hpcdeblur.errors import InputError
from hpcdeblur.model.problem import Problem
from hpcdeblur.model.types import Array
from hpcdeblur.restoration.edges import weight_edge_map
from hpcdeblur.restoration.geman_yang import Potential
from hpcdeblur.restoration.mcmcml import gaussian_approximation, mcmcml
from hpcdeblur.restoration.problem import Progress, Restoration, in_user_units, stage
from hpcdeblur.restoration.solve import solve_reweighted

#: The threshold as a share of the increments' SD under the smooth prior, which makes it unit-free.
_THRESHOLD = 0.15

_ITERATIONS = 12
_STEPS = 6


def rhea(
    problem: Problem,
    *,
    progress: Progress | None = None,
    rule: Literal["mcmcml", "gaussian"] = "mcmcml",
) -> Restoration:
    """Restore with the strength that maximum likelihood chooses.

    The ``rule`` either samples the likelihood's gradient on a few tiles, or converts the
    smooth prior's precision, which costs nothing and smooths less.
    """
    if rule not in ("mcmcml", "gaussian"):
        raise InputError(f"Unknown rule {rule!r}. Choose 'mcmcml' or 'gaussian'.")
    potential = gaussian_approximation(problem.ratio, _THRESHOLD / math.sqrt(problem.ratio))
    choosing = 0.0
    if rule == "mcmcml":
        choosing = 1 / (1.1 + problem.data.size / 512**2)
        potential = mcmcml(problem, potential, stage(progress, 0, choosing))
    scene, weights = minimise(problem, potential, progress=stage(progress, choosing, 1))
    parameters: dict[str, float | str] = {
        "rule": rule,
        "strength": potential.strength,
        "threshold": potential.threshold * problem.noise_sd,
    }
    edge_map = weight_edge_map(problem.prior(weights), scene.shape)
    return in_user_units(
        problem, scene, parameters, edge_map, weights=weights, ratio=potential.curvature
    )


def minimise(
    problem: Problem,
    potential: Potential,
    iterations: int = _ITERATIONS,
    progress: Progress | None = None,
) -> tuple[Array, list[Array]]:
    """The scene and its weights, by half-quadratic minimisation with Nesterov's momentum.

    Each iteration replaces φ by the quadratic that touches it from above, and descends on that.
    """

    def weights_of(scene: Array) -> list[Array]:
        return [potential.weights(values) for values in problem.prior().increments(scene)]

    scene = solve_reweighted(
        problem,
        potential.curvature,
        weights_of,
        iterations=iterations,
        steps=_STEPS,
        progress=progress,
    )
    return scene, weights_of(scene)
