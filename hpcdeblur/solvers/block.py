"""Accurate solves under a Laplacian prior, by the direct solvers and their refinement."""

import math
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.types import Array, Operator, Region
from hpcdeblur.solvers.bands import banded_preconditioner
from hpcdeblur.solvers.blend import kept_blend
from hpcdeblur.solvers.boundary_factors import Span
from hpcdeblur.solvers.cg import SolveInfo, conjugate_gradients, flexible_gradients, inner
from hpcdeblur.solvers.coarse_grid import coarse_correction
from hpcdeblur.solvers.spectral import is_diagonal, spectrum
from hpcdeblur.solvers.stencil import Stencil
from hpcdeblur.solvers.window import WindowSolver

_MAX_PASSES = 4
_RATIO_GRID = 0.1


def solve_block(
    operator: PrecisionOperator[Laplacian],
    rhs: Array,
    window: Region,
    tolerance: float,
    relative: float,
    anchor: float,
) -> tuple[Array, SolveInfo]:
    """See `hpcdeblur.solvers.solve.solve`.

    Thanks to the grid of factors, the result never depends on what happens to be cached.
    """
    typical = _typical(operator.data_weights)
    scale = operator.noise_precision * typical
    stiffness = 1.0 if operator.prior.weights is None else _typical(operator.prior.weights[0])
    # A NumPy scalar would promote single-precision arrays to double.
    ratio, anchor = float(operator.prior_precision * stiffness / scale), float(anchor)
    # Single precision has too few digits for a badly conditioned system.
    dtype = np.dtype(np.float32 if 2e-5 < ratio < 1e3 else np.float64)
    # In units where λ is 1, no size of data overflows.
    unit = math.sqrt(scale)
    residual = rhs if unit == 1 else np.divide(rhs, unit, dtype=np.result_type(rhs, dtype))
    residual = residual.astype(dtype, copy=False)
    scaled = PrecisionOperator(
        operator.blur,
        operator.prior,
        1 / typical,
        ratio / stiffness,
        operator.data_weights,
    )
    blur = operator.blur
    near = anchor * math.exp(round(math.log(ratio / anchor) / _RATIO_GRID) * _RATIO_GRID)
    caution = _caution(operator, typical, stiffness, near)
    goal, relative = caution * tolerance * math.sqrt(rhs.size), caution * relative
    # The coarse correction is approximate anyway, so a moving ratio need rebuild it only rarely.
    rough = anchor * 2.0 ** round(math.log2(ratio / anchor))
    coarse = coarse_correction(blur, operator.data_weights, window, typical, rough)
    nearby = replace(scaled, prior_precision=rough / stiffness)
    if blend := kept_blend(banded_preconditioner, nearby, window):
        apply = _on_window(scaled, window, dtype)
        solution, info = _iterate(apply, residual, _sum(blend, coarse), goal, relative)
    elif blur.boundary.basis:
        solution, info = _solve_in_basis(scaled, residual, ratio, coarse, goal, relative)
    else:
        solver = WindowSolver(Stencil(blur.kernel, _spans(operator, window), ratio, dtype), near)
        solution, info = _solve_by_passes(scaled, window, residual, solver, coarse, goal, relative)
    if unit != 1:
        solution /= unit
    return solution, info


def _solve_in_basis(
    operator: PrecisionOperator[Laplacian],
    rhs: Array,
    ratio: float,
    coarse: Operator | None,
    goal: float,
    relative: float,
) -> tuple[Array, SolveInfo]:
    blur = operator.blur
    basis = spectrum(blur.kernel, blur.shape, blur.boundary.wraps)
    eigenvalues = basis.eigenvalues(1.0, ratio).astype(rhs.dtype)
    if operator.is_stationary and is_diagonal(blur):
        return basis.solve(rhs, eigenvalues), SolveInfo(1, True)
    precondition = _sum(lambda residual: basis.solve(residual, eigenvalues), coarse)
    return _iterate(operator.apply, rhs, precondition, goal, relative)


def _on_window(operator: PrecisionOperator, window: Region, dtype: np.dtype) -> Operator:
    # One pass is often enough, and then these filters are never needed.
    filters = cache(partial(operator.blur.on_window, window, dtype))
    scene = np.zeros(operator.blur.shape, dtype)

    def apply(values: Array) -> Array:
        forward, adjoint = filters()
        scene[window] = values
        product = operator.prior.add_product(scene, operator.prior_precision, np.zeros_like(scene))
        image = adjoint(operator.weigh(forward(values)))
        image += product[window]
        return image

    return apply


def _solve_by_passes(
    operator: PrecisionOperator[Laplacian],
    window: Region,
    rhs: Array,
    solver: WindowSolver,
    coarse: Operator | None,
    goal: float,
    relative: float,
) -> tuple[Array, SolveInfo]:
    apply = _on_window(operator, window, rhs.dtype)

    def propose(residual: Array) -> tuple[Array, Array]:
        left = residual.copy()
        step = solver.reduce(left)
        if operator.is_stationary:
            return step, np.subtract(residual, left, out=left)
        if coarse is not None:
            step += coarse(residual)
        return step, apply(step)

    weights = operator.prior.weights
    if weights is not None and solver.stencil.ratio > 10 * weights[0].min(initial=1):
        # Edges then slow the iteration more than the sides do, and a pass cannot repay its cost.
        return _iterate(apply, rhs, _sum(solver.circulant, coarse), goal, relative)
    error = solver.error(rhs) if relative else math.sqrt(rhs.size)
    if relative and operator.is_stationary and error < goal:
        return np.zeros_like(rhs), SolveInfo(0, True)
    enough = max(goal, relative * error)
    solution, residual, passes = None, rhs, 0
    # One or two plain passes are often enough.
    is_close = coarse is None and operator.prior.weights is None and not solver.is_small
    while is_close and passes < _MAX_PASSES:
        left = residual.copy()
        step = solver.reduce(left)
        passes, previous = passes + 1, error
        if operator.is_stationary:
            error = solver.frame_error(left)
        else:
            # Missing data make every step fall short by much the same factor.
            image = apply(step)
            length = inner(residual, step) / (inner(step, image) or 1.0)
            step *= length
            left = residual - length * image
            # The first pass ignores the weights, so it cannot be the last, and goes unmeasured.
            error = solver.error(left) if passes > 1 or relative else previous / 8
        if not error < max(previous, enough):
            break
        solution, residual = step if solution is None else solution + step, left
        if error <= enough and (operator.is_stationary or passes > 1):
            return solution, SolveInfo(passes, True)
        if error > previous / 8:
            break
    if not solver.is_small:
        # A pass in one direction costs half as much as a symmetric one, and mostly does as well.
        residual = residual.copy()
        step, info = flexible_gradients(propose, residual, enough)
        solution, passes = step if solution is None else solution + step, passes + info.iterations
        if info.converged:
            return solution, SolveInfo(passes, True)
    step, info = _iterate(apply, residual, _sum(solver.precondition, coarse), goal, relative)
    if not info.converged:
        # Nothing proves the pass positive definite. The circulant solve is slow, but always is.
        passes += info.iterations
        step, info = _iterate(apply, residual, _sum(solver.circulant, coarse), goal, relative)
    solution = step if solution is None else solution + step
    return solution, SolveInfo(passes + info.iterations, info.converged)


def _iterate(
    apply: Operator, rhs: Array, precondition: Operator, goal: float, relative: float
) -> tuple[Array, SolveInfo]:
    # Its estimate lags behind the slowest modes, so aim lower.
    return conjugate_gradients(apply, rhs, precondition, absolute=goal / 2, relative=relative)


def _caution(
    operator: PrecisionOperator[Laplacian], typical: float, stiffness: float, ratio: float
) -> float:
    """By what factor to tighten a goal, since errors are measured as if all weights were typical.

    Where a weight is low, ``H`` is softer than that, and a small residual hides a larger error.
    """
    blur, weights, factor = operator.blur, operator.data_weights, 1.0
    if blur.boundary.basis and not is_diagonal(blur):
        factor = _prior_share(blur.kernel, ratio)
    elif weights is not None:
        factor = min(max(_prior_share(blur.kernel, ratio), float(weights.min()) / typical), 1.0)
    if operator.prior.weights is not None:
        least = min(float(part.min(initial=stiffness)) for part in operator.prior.weights)
        factor *= math.sqrt(least / stiffness)
    return max(factor, 1e-5)


@lru_cache(64)
def _prior_share(kernel: Kernel, ratio: float) -> float:
    """How much of its precision the blurred scene keeps at a pixel that loses its datum."""
    basis = spectrum(kernel, (2 * kernel.shape[0] + 30, 2 * kernel.shape[1] + 30), False)
    return 1 - float(np.mean(basis.power / basis.eigenvalues(1.0, ratio)))


def _sum(first: Operator, second: Operator | None) -> Operator:
    return first if second is None else lambda residual: first(residual) + second(residual)


def _typical(weights: Array | None) -> float:
    """The median of the positive weights, to within a power of 2 so that blocks share factors."""
    if weights is None:
        return 1.0
    sample = weights.ravel()[:: max(1, weights.size // 4099) | 1]
    positive = sample[sample > 0]
    return 2.0 ** round(math.log2(np.median(positive))) if positive.size else 1.0


def _spans(operator: PrecisionOperator[Laplacian], window: Region) -> tuple[Span, Span]:
    blur = operator.blur
    if blur.boundary.is_dark:
        axes = [
            Span(n, ends[::-1], (True, True))
            for n, ends in zip(blur.shape, blur.margins, strict=True)
        ]
    else:
        axes = [
            Span(n, (k - 1, k - 1), (False, False))
            for n, k in zip(blur.shape, blur.kernel.shape, strict=True)
        ]
    rows, columns = (axis.part(p.start, p.stop) for axis, p in zip(axes, window, strict=True))
    return rows, columns
