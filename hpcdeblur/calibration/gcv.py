"""Generalised cross-validation (Golub, Heath and Wahba, 1979): its terms, its score and a search.

Notes
-----
An estimate ``x = H⁻¹ Aᵀ W b`` fits ``m`` data through the influence matrix ``S = A H⁻¹ Aᵀ W``, and
leaves the misfit ``χ² = (A x − b)ᵀ W (A x − b)``. The score is ``m χ² / (m − tr S)²``.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hpcdeblur.model.types import Array, Operator
from hpcdeblur.solvers.cg import inner


class Terms(NamedTuple):
    """``χ²``, ``m`` and ``tr S``: numbers, or arrays along a curve."""

    misfit: Any
    pixels: Any
    trace: Any

    @property
    def score(self) -> Any:
        return self.pixels * self.misfit / (self.pixels - self.trace) ** 2


def probes(shape: tuple[int, ...], count: int = 1, seed: int = 0) -> Array:
    """Arrays of random signs ``v``, so that ``vᵀ M v`` estimates the trace of ``M``."""
    return np.random.default_rng(seed).choice(np.array([-1, 1], np.float32), (count, *shape))


def estimate_terms(
    residual: Array, root: Array, adjoint: Operator, invert: Operator, count: int = 1, seed: int = 0
) -> Terms:
    """From ``A x − b``, ``√W``, ``Aᵀ`` and ``H⁻¹``, with Hutchinson's estimate of the trace."""
    pulls = (adjoint(root * probe) for probe in probes(root.shape, count, seed))
    trace = sum(inner(pull, invert(pull)) for pull in pulls) / count
    whitened = root * residual
    return Terms(inner(whitened, whitened), int(np.count_nonzero(root)), trace)


def total(parts: Iterable[Terms]) -> Terms:
    """Several parts as one. Rough solves can overstate the trace, so one datum is left free."""
    misfit, pixels, trace = np.sum(list(parts), axis=0).tolist()
    return Terms(misfit, pixels, min(trace, pixels - 1))


def descend(score: Callable[[float], float], start: float, factor: float, reach: int) -> float:
    """The positive number near ``start`` with the least score.

    It walks downhill in at most ``reach`` steps of ``factor``, then fits a parabola. A score costs
    two solves, and this takes three of them from a good start, where Brent's method takes eight.
    """

    @cache
    def at(step: int) -> float:
        return score(start * factor**step)

    best = 0
    while abs(best) < reach:
        middle, below, above = at(best), at(best - 1), at(best + 1)
        if middle <= min(above, below):
            curvature = above + below - 2 * middle
            shift = (below - above) / (2 * curvature) if curvature else 0.0
            return start * factor ** (best + shift)
        best += 1 if above < below else -1
    return start * factor**best
