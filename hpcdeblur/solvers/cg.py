"""Preconditioned conjugate gradients on images."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hpcdeblur.model.types import Array, Operator

MAX_ITERATIONS = 3000
#: A step that must be cut to less than this share has hardly found a way down.
_SHORTEST_STEP = 0.1


class SolveInfo(NamedTuple):
    iterations: int
    converged: bool


def inner(first: Array, second: Array) -> float:
    """The inner product of two images.

    BLAS is avoided on purpose: its sums depend on the number of threads.
    """
    return float(np.einsum("ij,ij->i", first, second).sum(dtype=np.float64))


def conjugate_gradients(
    apply: Operator,
    rhs: Array,
    precondition: Operator,
    *,
    absolute: float = 0.0,
    relative: float = 0.0,
    max_iterations: int = MAX_ITERATIONS,
) -> tuple[Array, SolveInfo]:
    """Solve ``H x = rhs`` from zero, for a symmetric positive definite ``H``.

    SciPy's version stops on the size of the residual, which says little about the error when
    ``H`` is ill conditioned. This one stops when ``√(rᵀ M⁻¹ r)``, its estimate of the error's
    norm ``√(eᵀ H e)``, falls to ``absolute``, or to ``relative`` times its first value.
    """
    solution, residual = np.zeros(rhs.shape, rhs.dtype), np.array(rhs, order="C")
    direction = np.array(precondition(residual), rhs.dtype, order="C")
    # It adds a multiple in place, where NumPy would make a temporary.
    add = linalg.get_blas_funcs("axpy", (rhs,))
    energy = inner(residual, direction)
    goal = max(absolute**2, relative**2 * energy)
    for iteration in range(max_iterations):
        if energy <= goal:
            return solution, SolveInfo(iteration, energy >= -goal)
        image = apply(direction)
        curvature = inner(direction, image)
        if not curvature > 0:
            return solution, SolveInfo(iteration, False)
        step = energy / curvature
        add(direction.ravel(), solution.ravel(), a=step)
        add(image.ravel(), residual.ravel(), a=-step)
        smoothed = precondition(residual)
        energy, previous = inner(residual, smoothed), energy
        direction *= energy / previous
        direction += smoothed
    return solution, SolveInfo(max_iterations, abs(energy) <= goal)


def flexible_gradients(
    propose: Callable[[Array], tuple[Array, Array]], residual: Array, goal: float
) -> tuple[Array, SolveInfo]:
    """The same for an approximate inverse that need not be symmetric (Notay, 2000).

    ``propose`` gives a step for a residual, and ``H`` times that step. The residual is updated in
    place. This may stall, and then gives up with what it has.
    """
    solution, last = np.zeros_like(residual), None
    add = linalg.get_blas_funcs("axpy", (residual,))
    for iteration in range(1, MAX_ITERATIONS):
        step, image = (np.ascontiguousarray(each) for each in propose(residual))
        size = curvature = inner(step, image)
        if last is not None:
            overlap = inner(step, last[1]) / last[2]
            add(last[0].ravel(), step.ravel(), a=-overlap)
            add(last[1].ravel(), image.ravel(), a=-overlap)
            curvature = inner(step, image)
        if not curvature > 0:
            return solution, SolveInfo(iteration, size == 0)
        length = inner(step, residual) / curvature
        add(step.ravel(), solution.ravel(), a=length)
        add(image.ravel(), residual.ravel(), a=-length)
        is_stalled = length < _SHORTEST_STEP
        if is_stalled or size * max(length, 1) ** 2 <= goal**2:
            return solution, SolveInfo(iteration, not is_stalled)
        last = step, image, curvature
    return solution, SolveInfo(MAX_ITERATIONS, False)
