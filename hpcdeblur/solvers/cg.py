"""Preconditioned conjugate gradients on images."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcdeblur.model.types import LEAST_COMPILED, Array, Operator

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
    if not _are_compiled(first, second):
        return float(np.einsum("ij,ij->i", first, second).sum(dtype=np.float64))
    from hpcdeblur.compiled import vectors

    return vectors.inner(first, second)


def add_multiple(target: Array, factor: float, source: Array, keep: float = 1.0) -> None:
    """Replace the target by ``keep · target + factor · source``."""
    if not _are_compiled(target, source):
        target[...] = keep * target + factor * source
        return
    from hpcdeblur.compiled import vectors

    vectors.add_multiple(target, np.float32(factor), source, np.float32(keep))


def _are_compiled(*images: Array) -> bool:
    shape = images[0].shape
    return images[0].size >= LEAST_COMPILED and all(
        each.shape == shape and each.dtype == np.float32 and each.flags.carray for each in images
    )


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
        add_multiple(solution, step, direction)
        add_multiple(residual, -step, image)
        smoothed = precondition(residual)
        energy, previous = inner(residual, smoothed), energy
        add_multiple(direction, 1.0, smoothed, energy / previous)
    return solution, SolveInfo(max_iterations, abs(energy) <= goal)


def flexible_gradients(
    propose: Callable[[Array], tuple[Array, Array]], residual: Array, goal: float
) -> tuple[Array, SolveInfo]:
    """The same for an approximate inverse that need not be symmetric (Notay, 2000).

    ``propose`` gives a step for a residual, and ``H`` times that step. The residual is updated in
    place. This may stall, and then gives up with what it has.
    """
    solution, last = np.zeros_like(residual), None
    for iteration in range(1, MAX_ITERATIONS):
        step, image = propose(residual)
        size = curvature = inner(step, image)
        if last is not None:
            overlap = inner(step, last[1]) / last[2]
            add_multiple(step, -overlap, last[0])
            add_multiple(image, -overlap, last[1])
            curvature = inner(step, image)
        if not curvature > 0:
            return solution, SolveInfo(iteration, size == 0)
        length = inner(step, residual) / curvature
        add_multiple(solution, length, step)
        add_multiple(residual, -length, image)
        is_stalled = length < _SHORTEST_STEP
        if is_stalled or size * max(length, 1) ** 2 <= goal**2:
            return solution, SolveInfo(iteration, not is_stalled)
        last = step, image, curvature
    return solution, SolveInfo(MAX_ITERATIONS, False)
