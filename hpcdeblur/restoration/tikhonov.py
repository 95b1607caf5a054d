"""The quadratic estimate: the posterior mean under the smooth prior."""

import logging
from typing import Literal

from hpcdeblur.calibration.selection import select
from hpcdeblur.restoration.problem import Problem, Progress, Restoration
from hpcdeblur.restoration.slopes import edge_strength
from hpcdeblur.restoration.solve import solve_scene

logger = logging.getLogger(__name__)


def tikhonov(
    problem: Problem, *, progress: Progress | None = None, rule: Literal["ml", "gcv"] = "ml"
) -> Restoration:
    """Restore with the problem's own prior precision, or with the one that GCV chooses."""
    ratio = problem.ratio
    if rule == "gcv":
        ratio, side = select(problem.posterior(ratio), problem.data, "gcv")
        if side:
            logger.warning("GCV has no minimum for this image. Try the marginal likelihood.")
    scene = solve_scene(problem, ratio, tolerance=1e-3)
    edges = edge_strength(problem.prior(), scene, ratio**-0.5)[problem.blur.frame]
    if progress is not None:
        progress(1.0)
    parameters = {"prior_precision": ratio / problem.noise_sd**2}
    return problem.result(scene, parameters, ratio=ratio, edges=edges)
