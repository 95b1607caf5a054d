"""Choose the prior precision of any Gaussian posterior by GCV, UPRE or the discrepancy principle.

Notes
-----
The mean ``x`` fits the ``m`` observed pixels through the influence matrix ``S = λ A H⁻¹ Aᵀ W``.
With the misfit ``χ² = λ (A x − b)ᵀ W (A x − b)``, the rules minimise

- ``gcv``: ``m χ² / (m − tr S)²`` (Golub, Heath and Wahba, 1979), which needs no noise level;
- ``upre``: ``(χ² + 2 tr S) / m − 1``, the unbiased predictive risk (Mallows, 1973);
- ``dp``: ``|χ² / m − 1|``, the discrepancy (Morozov, 1966).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import interpolate

from hpcdeblur.errors import SolverError
from hpcdeblur.model.precision import PrecisionOperator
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


class Problem(NamedTuple):
    """Pixels of ``data`` that have no weight in the posterior may be NaN."""

    operator: PrecisionOperator
    data: Array


class Curve(NamedTuple):
    """``χ²`` and ``tr S`` at increasing prior precisions, for this many observed pixels."""

    prior_precisions: Array
    misfit: Array
    trace: Array
    pixels: int

    def scores(self, rule: Rule) -> Array:
        if rule == "gcv":
            return self.pixels * self.misfit / (self.pixels - self.trace) ** 2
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
    start = problems[0].operator
    least = _LEAST_RATIO * start.noise_precision
    centre = max(start.prior_precision, least * math.exp(_FIRST_STEPS * _STEP))
    lowest = max(-_MOST_STEPS, math.ceil(math.log(least / centre) / _STEP))
    measured: dict[int, list[tuple[float, float]]] = {}
    wanted = set(range(-_FIRST_STEPS, _FIRST_STEPS + 1))
    while wanted:
        # All problems at one precision before the next, so that they share the solver's factors.
        for step in sorted(wanted):
            precision = centre * math.exp(step * _STEP)
            if announce:
                announce(precision)
            measured[step] = [
                misfit_and_trace(replace(operator, prior_precision=precision), data, seed)
                for seed, (operator, data) in enumerate(problems)
            ]
        steps = sorted(measured)
        table = np.array([measured[step] for step in steps])
        grid = centre * np.exp(_STEP * np.array(steps))
        curves = [
            Curve(grid, table[:, index, 0], table[:, index, 1], _observed(problem.operator))
            for index, problem in enumerate(problems)
        ]
        sides = {combined(curves).best(rule).side for rule in rules}
        beyond = {-1: steps[0] - 1, 1: steps[-1] + 1}
        wanted = {beyond[side] for side in sides if side and lowest <= beyond[side] <= _MOST_STEPS}
    return curves


def combined(curves: Sequence[Curve]) -> Curve:
    """The curve of several problems taken as one."""
    grids, misfits, traces, pixels = zip(*curves, strict=True)
    return Curve(grids[0], np.sum(misfits, axis=0), np.sum(traces, axis=0), sum(pixels))


def misfit_and_trace(
    operator: PrecisionOperator, data: Array, seed: int = 0
) -> tuple[float, float]:
    """``χ²`` and ``tr S``. Where no transform applies, the trace is Hutchinson's estimate."""
    blur = operator.blur
    weights = 1.0 if operator.data_weights is None else operator.data_weights
    root = np.broadcast_to(np.sqrt(operator.noise_precision * weights), blur.data_shape)

    def smoothed(whitened: Array, tolerance: float) -> Array:
        scene, info = solve(operator, blur.adjoint(root * whitened), tolerance=tolerance)
        if not info.converged:
            raise SolverError(
                f"The solve for a prior precision of {operator.prior_precision:.3g} did not "
                "converge. Check the PSF and the noise SD, or use the marginal likelihood."
            )
        return root * blur.forward(scene.astype(np.float64))

    # Only the zero boundary cares about the level, and elsewhere an offset would cost digits.
    level = 0.0 if blur.boundary.is_dark else data[root > 0].mean(dtype=np.float64)
    whitened = root * np.where(root > 0, data - level, 0)
    residual = whitened - smoothed(whitened, 2e-3)
    trace: float
    if operator.is_stationary and is_diagonal(blur):
        basis = spectrum(blur.kernel, blur.shape, blur.boundary.wraps)
        eigenvalues = basis.eigenvalues(operator.noise_precision, operator.prior_precision)
        trace = np.sum(basis.multiplicity * operator.noise_precision * basis.power / eigenvalues)
    else:
        count = min(math.ceil(_PROBE_PIXELS / data.size), 16)
        probes = np.random.default_rng(seed).choice([-1.0, 1.0], (count, *data.shape))
        trace = sum(inner(probe, smoothed(probe, 1e-2)) for probe in probes) / count
    return inner(residual, residual), float(trace)


def _observed(operator: PrecisionOperator) -> int:
    if operator.data_weights is None:
        return math.prod(operator.blur.data_shape)
    return int(np.count_nonzero(operator.data_weights))
