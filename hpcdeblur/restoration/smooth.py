"""The smooth estimate that the adaptive methods start from."""

import numpy as np

from hpcdeblur.model.types import Array
from hpcdeblur.restoration.problem import Problem
from hpcdeblur.restoration.solve import solve_scene


def smooth_scene(problem: Problem, ratio: float) -> Array:
    """The scene under the unweighted prior of precision ``ratio``, in standard units."""
    if problem.data_weights is None:
        return solve_scene(problem, ratio)
    # The solver for weighted priors copes several times better with masks and noise maps.
    ones = np.ones(problem.blur.shape, np.float32)
    return solve_scene(problem, ratio, list(map(np.ones_like, problem.prior().increments(ones))))
