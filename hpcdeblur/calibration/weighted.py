"""The prior precision that makes the data most likely, when increments have fixed weights."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcdeblur.calibration.modes import RATIO_RANGE
from hpcdeblur.model.problem import Problem
from hpcdeblur.model.types import Array
from hpcdeblur.solvers.cg import inner
from hpcdeblur.solvers.solve import solve

_MAX_ROUNDS = 12
_SETTLED = 0.05


def weighted_precision(parts: Sequence[tuple[Problem, Sequence[Array]]]) -> float:
    """δ where the weight is 1, from one or more parts of an image with their weights.

    Notes
    -----
    This is MacKay's (1992) fixed point ``δ = γ / μᵀ L μ``, for the mean ``μ`` and the number ``γ``
    of modes that the data determine. One probe of random signs in each part gives ``γ``.
    """
    rng = np.random.default_rng(0)
    first = parts[0][0]
    ratio, solvers = first.ratio, [_Part(rng, *part) for part in parts]
    for _ in range(_MAX_ROUNDS):
        modes, roughness = np.sum([part.terms(ratio) for part in solvers], axis=0)
        previous, ratio = ratio, float(np.clip(modes / max(roughness, 1e-30), *RATIO_RANGE))
        if abs(math.log(ratio / previous)) < _SETTLED:
            break
    return ratio / first.noise_sd**2


class _Part:
    """One part, with its last two solutions as a warm start."""

    def __init__(
        self, rng: np.random.Generator, problem: Problem, weights: Sequence[Array]
    ) -> None:
        blur, data = problem.blur, problem.data.astype(np.float64)
        root = 1.0 if problem.data_weights is None else np.sqrt(problem.data_weights)
        self.operator = problem.operator(1.0, weights)
        probe = rng.choice([-1.0, 1.0], data.shape)
        self.pulls = [self.operator.pull_back(data.copy()), blur.adjoint(root * probe)]
        self.solutions: list[Array] = [blur.extend(data), np.zeros(blur.shape)]

    def terms(self, ratio: float) -> tuple[float, float]:
        """The part's share of ``γ`` and of ``μᵀ L μ``."""
        operator = replace(self.operator, prior_precision=ratio)
        for pull, solution in zip(self.pulls, self.solutions, strict=True):
            left = (pull - operator.apply(solution)).astype(np.float32)
            solution += solve(operator, left, tolerance=0.01, steps=2000)[0]
        mean, response = self.solutions
        return inner(self.pulls[1], response), inner(mean, operator.prior.apply(mean))
