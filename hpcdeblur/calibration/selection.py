"""Choose the prior precision of any Gaussian posterior by GCV, UPRE or the discrepancy principle.

Notes
-----
With the misfit ``χ²`` of ``m`` pixels and the influence matrix ``S`` of `gcv`, the rules minimise

- ``gcv``: ``m χ² / (m − tr S)²``, which needs no noise level;
- ``upre``: ``(χ² + 2 tr S) / m − 1``, the unbiased predictive risk (Mallows, 1973);
- ``dp``: ``|χ² / m − 1|``, the discrepancy (Morozov, 1966).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import interpolate

from hpcdeblur.calibration import gcv
from hpcdeblur.errors import SolverError
from hpcdeblur.model.problem import Problem
from hpcdeblur.model.types import Array
from hpcdeblur.solvers.cg import inner
from hpcdeblur.solvers.solve import solve
from hpcdeblur.solvers.spectral import is_diagonal, spectrum

Rule = Literal["gcv", "upre", "dp"]

_STEP = math.log(10) / 2
_FIRST_STEPS, _MOST_STEPS = 3, 8
#: Below this δ/λ a solve is too ill conditioned to be worth the wait.
_LEAST_RATIO = 1e-7
#: The random probes of a trace have at least this many pixels together.
_PROBE_PIXELS = 16_000


class Curve(NamedTuple):
    """``χ²`` and ``tr S`` at increasing prior precisions, for this many observed pixels."""

    prior_precisions: Array
    misfit: Array
    trace: Array
    pixels: int

    def scores(self, rule: Rule) -> Array:
        if rule == "gcv":
            return gcv.Terms(self.misfit, self.pixels, self.trace).score
        if rule == "upre":
            return (self.misfit + 2 * self.trace) / self.pixels - 1
        return np.abs(self.misfit / self.pixels - 1)

    def refined(self) -> "Curve":
        """The curve on a fine grid. Both parts are sums of smooth steps, so splines fit well."""
        known = np.log(self.prior_precisions)
        fine = np.linspace(known[0], known[-1], 200 * (len(known) - 1) + 1)
        parts = np.log(np.maximum([self.misfit, self.pixels - self.trace], 1e-12 * self.pixels))
        misfit, rest = np.exp(interpolate.make_interp_spline(known, parts, 5, axis=1)(fine))
        return Curve(np.exp(fine), misfit, self.pixels - rest, self.pixels)

    def best(self, rule: Rule) -> "Choice":
        fine = self.refined()
        index = int(np.argmin(fine.scores(rule)))
        side = (index == len(fine.misfit) - 1) - (index == 0)
        return Choice(float(fine.prior_precisions[index]), side)


class Choice(NamedTuple):
    """``side`` is 0 for a true optimum, and −1 or 1 if the rule ran off that end of the search."""

    prior_precision: float
    side: int


def survey(
    problems: Sequence[Problem],
    rules: Sequence[Rule],
    announce: Callable[[float], None] | None = None,
) -> list[Curve]:
    """Each problem's curve, on one grid that is wide enough to hold the rules' joint optima.

    The problems share their precisions, and the grid grows from there by up to a factor of 10⁴.
    ``announce`` is called with each prior precision before it is tried.
    """
    start = problems[0]
    least = _LEAST_RATIO / start.noise_sd**2
    centre = max(start.prior_precision, least * math.exp(_FIRST_STEPS * _STEP))
    lowest = max(-_MOST_STEPS, math.ceil(math.log(least / centre) / _STEP))
    measured: dict[int, list[gcv.Terms]] = {}
    wanted = set(range(-_FIRST_STEPS, _FIRST_STEPS + 1))
    while wanted:
        # All problems at one precision before the next, so that they share the solver's factors.
        for step in sorted(wanted):
            precision = centre * math.exp(step * _STEP)
            if announce:
                announce(precision)
            measured[step] = [
                smooth_terms(replace(problem, prior_precision=precision), seed)
                for seed, problem in enumerate(problems)
            ]
        steps = sorted(measured)
        table = np.array([measured[step] for step in steps]).transpose(1, 2, 0)
        grid = centre * np.exp(_STEP * np.array(steps))
        curves = [Curve(grid, misfit, trace, int(pixels[0])) for misfit, pixels, trace in table]
        sides = {combined(curves).best(rule).side for rule in rules}
        beyond = {-1: steps[0] - 1, 1: steps[-1] + 1}
        wanted = {beyond[side] for side in sides if side and lowest <= beyond[side] <= _MOST_STEPS}
    return curves


def combined(curves: Sequence[Curve]) -> Curve:
    """The curve of several problems taken as one."""
    grids, misfits, traces, pixels = zip(*curves, strict=True)
    return Curve(grids[0], np.sum(misfits, axis=0), np.sum(traces, axis=0), sum(pixels))


def smooth_terms(problem: Problem, seed: int = 0) -> gcv.Terms:
    """GCV's terms under the smooth prior. Where a transform applies, the trace is exact."""
    blur, data, operator = problem.blur, problem.data, problem.operator(problem.ratio)

    def invert(rhs: Array, tolerance: float = 1e-2) -> Array:
        scene, info = solve(operator, rhs, tolerance=tolerance)
        if not info.converged:
            raise SolverError(
                f"The solve for a prior precision of {problem.prior_precision:.3g} did not "
                "converge. Check the PSF and the noise SD, or use the marginal likelihood."
            )
        return scene.astype(np.float64, copy=False)

    residual = blur.forward(invert(operator.pull_back(data.astype(np.float64)), 2e-3)) - data
    if operator.is_stationary and is_diagonal(blur):
        basis = spectrum(blur.kernel, blur.shape, blur.boundary.wraps)
        trace = np.sum(basis.multiplicity * basis.power / basis.eigenvalues(1, problem.ratio))
        return gcv.Terms(inner(residual, residual), data.size, float(trace))
    weights = np.ones(data.shape) if problem.data_weights is None else problem.data_weights
    count = min(math.ceil(_PROBE_PIXELS / data.size), 16)
    root = np.sqrt(weights, dtype=np.float64)
    return gcv.estimate_terms(residual, root, blur.adjoint, invert, count, seed)
