"""The quadratic estimate: the posterior mean under the smooth prior."""

from typing import Literal

import numpy as np

from hpcdeblur.calibration.comparison import compare_methods
from hpcdeblur.model.problem import Problem
from hpcdeblur.restoration.edges import slope_edge_map
from hpcdeblur.restoration.problem import Progress, Restoration, in_user_units
from hpcdeblur.restoration.solve import solve_scene


def tikhonov(
    problem: Problem, *, progress: Progress | None = None, rule: Literal["ml", "gcv"] = "ml"
) -> Restoration:
    """Restore with the problem's own prior precision, or with the one that GCV chooses."""
    ratio = _by_gcv(problem) if rule == "gcv" else problem.ratio
    scene = solve_scene(problem, ratio, tolerance=1e-3)
    edge_map = slope_edge_map(problem.prior(), scene, ratio**-0.5)
    if progress is not None:
        progress(1.0)
    parameters = {"prior_precision": ratio / problem.noise_sd**2}
    return in_user_units(problem, scene, parameters, edge_map, ratio=ratio)


def _by_gcv(problem: Problem) -> float:
    """The choice that ``calibrate`` makes, which reads only a few parts of a large image."""
    # In the user's units, since the search names the precisions that it tries.
    unit = problem.noise_sd
    data, noise_map = unit * problem.data.astype(np.float64), None
    if problem.data_weights is not None:
        weights = np.where(problem.data_weights > 0, problem.data_weights, np.nan)
        data = np.where(np.isnan(weights), np.nan, data)
        noise_map = unit * weights**-0.5 if np.nanmin(weights) < np.nanmax(weights) else None
    return compare_methods(data, noise_map, problem.blur, unit, ["gcv"]).prior_precision * unit**2
