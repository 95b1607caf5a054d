"""Generalised cross-validation where no transform gives its trace: patches, a probe, a search."""

import math
from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.types import Array, Region

_PATCHES = 4
_SIDE = 128


def patches(data: Array, weights: Array | None, blur: Blur) -> list[tuple[Region, Blur]]:
    """A few parts of the data that stand for the whole, each with its own blur.

    They are picked in proportion to their contrast, since empty areas are content with any amount
    of smoothing. A small image is its own patch.
    """
    rows, columns = (
        min(max(_SIDE, 2 * k), n) for k, n in zip(blur.kernel.shape, data.shape, strict=True)
    )
    if data.size <= _PATCHES * rows * columns:
        return [((slice(None), slice(None)), blur)]
    tops, lefts = (
        np.linspace(0, n - side, math.ceil(n / side)).astype(int).tolist()
        for n, side in zip(data.shape, (rows, columns), strict=True)
    )
    regions = [(slice(r, r + rows), slice(c, c + columns)) for r, c in product(tops, lefts)]
    contrast = np.array([_contrast(data, weights, region) for region in regions])
    order = np.argsort(contrast, kind="stable")
    total = np.cumsum(contrast[order])
    picks = np.searchsorted(total, (np.arange(_PATCHES) + 0.5) / _PATCHES * total[-1])
    return [(regions[i], Blur(blur.kernel, (rows, columns))) for i in order[np.unique(picks)]]


def probe(shape: tuple[int, ...]) -> Array:
    """Random signs ``v``, so that ``vᵀ M v`` estimates the trace of ``M``. Always the same ones."""
    return np.random.default_rng(0).choice(np.array([-1, 1], np.float32), shape)


def gcv_score(misfit: float, count: float, trace: float) -> float:
    """``n ‖residual‖² / (n − trace of the influence matrix)²``."""
    return count * misfit / max(count - trace, 1.0) ** 2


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


def _contrast(data: Array, weights: Array | None, region: Region) -> float:
    values = data[region] if weights is None else data[region][weights[region] > 0]
    return values.size * (float(values.std()) + 1e-12) if values.size else 0.0
