"""Poisson counts seen through any linear operator, and the non-negative scene that fits them."""

import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import ndimage

from hpcdeblur.calibration import gcv
from hpcdeblur.errors import InputError
from hpcdeblur.model.boundary import EXTENDED, Boundary
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.photons import check_background
from hpcdeblur.model.regions import surround, whole
from hpcdeblur.model.types import Array, Region, Shape
from hpcdeblur.solvers.cg import conjugate_gradients, inner
from hpcdeblur.solvers.weighted import restricted

logger = logging.getLogger(__name__)

# As shares of the usual count. The first keeps the logarithm finite. Below the second a pixel
# expects no counts, so it says nothing about the noise.
_TINY, _DARK = 1e-6, 1e-3
# As multiples of the median positive count: the most that is usual, a bright pixel, a peak whose
# misfit outweighs the noise, and one whose rounding errors in float32 show in the faint parts.
_USUAL, _BRIGHT, _DOMINANT, _BEYOND_FLOAT32 = 10.0, 30.0, 1e3, 1e4
# A bright source is left out with so many pixels around it, and the rest is fitted again.
_WINGS, _REFIT_STEPS = 3, 150


class LinearMap(Protocol):
    """From a scene of ``shape`` to a 2-D array of expected counts. No entry is negative."""

    @property
    def shape(self) -> Shape: ...

    def forward(self, scene: Array, /) -> Array: ...

    def adjoint(self, image: Array, /) -> Array: ...


@dataclass(frozen=True, eq=False)
class Counts:
    """``values ~ Poisson(A x + background)`` where ``known`` is 1, as multiples of ``unit``.

    ``net`` is ``values − background``, which keeps its digits however high the background is.
    """

    net: Array
    operator: LinearMap
    background: Array
    known: Array
    boundary: Boundary
    unit: float

    @cached_property
    def values(self) -> Array:
        return np.maximum(self.net + self.background, 0)

    @cached_property
    def sensitivity(self) -> Array:
        """``Aᵀ 1``: the share of each pixel's emission that is counted."""
        return np.maximum(self.operator.adjoint(self.known), 0)

    @cached_property
    def level(self) -> float:
        """The flat scene that would give a mean count of 1."""
        return max(float(self.known.sum()), 1.0) / (float(self.sensitivity.sum()) or 1.0)

    @cached_property
    def median(self) -> float:
        return _median_positive(self.values[self.known > 0])

    @cached_property
    def usual(self) -> float:
        """The mean count, which is 1, unless a few bright sources have lifted it far."""
        return min(_USUAL * self.median, 1.0)

    @cached_property
    def _least_signal(self) -> Array:
        return _TINY * self.usual - self.background

    @cached_property
    def _lift(self) -> float:
        # A pixel at zero must be able to leave it, and a background softens the data's hold.
        return self.level * (0.01 * self.usual + float(self.background.mean()))

    def fit(self, signal: Array) -> tuple[Array, Array]:
        """The expected counts given ``A x``, and their excess over the real ones."""
        signal = np.maximum(signal, self._least_signal)
        return signal + self.background, signal - self.net

    def scaling(self, scene: Array, stiffness: Array | float) -> Array:
        """An estimate of the inverse Hessian's diagonal: Richardson–Lucy's, with the prior's."""
        lifted = scene + self._lift
        return lifted / (self.sensitivity + lifted * stiffness + _TINY / self.level)


def make_counts(
    data: Array, operator: LinearMap, background: float | Array = 0.0, boundary: Boundary = EXTENDED
) -> Counts:
    """Check the counts and divide them by their mean. NaN marks a pixel without data."""
    check_background(background)
    known = np.isfinite(data)
    values = np.where(known, data, 0)
    if negative := np.count_nonzero(values < 0):
        logger.warning(
            "%d values are negative, which counts cannot be, and are taken as 0. If a background "
            "was subtracted, give the raw counts and that background instead.",
            negative,
        )
        values = np.maximum(values, 0)
    if not values.any():
        raise InputError("The data hold no positive counts. Check the file and its mask.")
    net = np.subtract(values, background, dtype=np.float64)
    if np.mean(net, where=known) <= 0:
        raise InputError("The background is no less than the mean count. Check its units.")
    unit = float(np.mean(values, where=known, dtype=np.float64))
    floor = np.broadcast_to(np.float32(background / unit), data.shape)
    dtype = "f8" if values.max() > _BEYOND_FLOAT32 * _median_positive(values) else "f4"
    return Counts((net / unit).astype(dtype), operator, floor, known.astype("f4"), boundary, unit)


def _median_positive(values: Array) -> float:
    """Of a sample, in a large image. The mean count if there are none."""
    positive = values[values > 0]
    return float(np.median(positive[:: positive.size // 9973 + 1])) if positive.size else 1.0


def minimise(
    counts: Counts,
    prior: Laplacian,
    ratio: float,
    start: Array,
    free: Region | None = None,
    *,
    steps: int,
    tolerance: float = 5e-5,
) -> Array:
    """Lower ``Σ (m − b ln m) + ratio/2 · xᵀ L x`` over ``x ≥ 0``, where ``m = A x + background``.

    This is scaled gradient projection (Bonettini, Zanella and Zanni, 2009). Only the pixels in
    ``free`` move. It stops after ``steps``, or when ten steps have gained less than the share
    ``tolerance`` of the misfit.
    """
    scene, signal = start.copy(), counts.operator.forward(start)
    stiffness, pull = ratio * prior.diagonal(scene.shape), ratio * prior.apply(scene)
    history, lengths = deque([0.0], maxlen=10), _StepLengths()
    fixed = [] if free is None else surround(whole(scene.shape), free)
    last: tuple[Array, Array] | None = None
    for _ in range(steps):
        expected, excess = counts.fit(signal)
        relative = excess / expected * counts.known
        if len(history) == 10 and np.ptp(history) <= tolerance * inner(excess, relative):
            break
        gradient = counts.operator.adjoint(relative) + pull
        scaling = counts.scaling(scene, stiffness)
        length = 1.0 if last is None else lengths.next(last[0], gradient - last[1], scaling)
        move = np.maximum(-length * scaling * gradient, -scene)
        for part in fixed:
            move[part] = 0
        change, bend = counts.operator.forward(move), ratio * prior.apply(move)
        slope, slack = inner(gradient, move), max(history) - history[-1]
        share, rise = _search(counts.values, change / expected, slope, inner(move, bend), slack)
        if not share:
            break
        if share < 1:
            move, change, bend = share * move, share * change, share * bend
        scene += move
        pull += bend
        signal = signal + change
        last = move, gradient
        history.append(history[-1] + rise)
    return scene


def gcv_terms(counts: Counts, ratio: float, scene: Array) -> gcv.Terms:
    """Pearson's χ², the number of data and the trace, at the smooth prior's minimum ``scene``.

    The Poisson form of GCV (Bardsley and Goldes, 2009) weights the data by their expected
    variance, and leaves out of the trace the pixels that are held at zero.
    """
    operator, prior = counts.operator, Laplacian(counts.boundary)
    expected, residual = counts.fit(operator.forward(scene))
    precision = counts.known * (expected > _DARK * counts.usual) / expected
    scaling = counts.scaling(scene, 4 * ratio)
    invert = partial(
        conjugate_gradients,
        lambda x: operator.adjoint(precision * operator.forward(x)) + ratio * prior.apply(x),
        precondition=restricted(lambda residual: scaling * residual, scene > 0),
        relative=0.03,
        max_iterations=100,
    )
    return gcv.estimate_terms(residual, precision**0.5, operator.adjoint, lambda v: invert(v)[0])


def faint_gain(
    parts: Sequence[Counts], ratio: float, scenes: Sequence[Array], gain: float
) -> float:
    """The ``gain`` that all the data gave, unless they give a lower one without bright sources.

    A fit that is within 1% of a source of 10⁹ counts still misses it by hundreds of SDs.
    """
    if all(part.values.max() < _DOMINANT * part.median for part in parts):
        return gain
    terms = []
    for part, scene in zip(parts, scenes, strict=True):
        near = ndimage.maximum_filter(part.values > _BRIGHT * part.median, 2 * _WINGS + 1)
        faint = replace(part, known=part.known * ~near)
        refit = minimise(faint, Laplacian(part.boundary), ratio, scene, steps=_REFIT_STEPS)
        terms.append(gcv_terms(faint, ratio, refit))
    misfit, count, trace = np.sum(terms, axis=0).tolist()
    return min(gain, misfit / (count - trace)) if misfit and count > trace + 1 else gain


def _search(
    values: Array, growth: Array, slope: float, curvature: float, slack: float
) -> tuple[float, float]:
    """The share of a move to take, and the objective's change, which may be up to ``slack``.

    The change is summed term by term: in float32, the difference of two totals would be noise.
    """
    for share in (0.4**power for power in range(20 if slope < 0 else 0)):
        rise = share * slope + share**2 * curvature / 2 + inner(values, _bend(share * growth))
        if rise <= slack + 1e-4 * share * slope:
            return share, rise
    return 0.0, 0.0


def _bend(growth: Array) -> Array:
    """``u − ln(1 + u)``, by its series where the difference would cancel."""
    if max(growth.max(), -growth.min()) < 0.03:
        return np.square(growth) * (0.5 - growth / 3)
    growth = np.maximum(growth, -1 + _TINY)
    return growth - np.log1p(growth)


class _StepLengths:
    """Barzilai and Borwein's long and short step lengths, in adaptive alternation."""

    def __init__(self) -> None:
        self._short: deque[float] = deque(maxlen=3)
        self._threshold = 0.5

    def next(self, move: Array, turn: Array, scaling: Array) -> float:
        unscaled, scaled = move / scaling, turn * scaling
        long = _length(inner(unscaled, unscaled), inner(unscaled, turn))
        self._short.append(_length(inner(move, scaled), inner(scaled, scaled)))
        cautious = self._short[-1] <= self._threshold * long
        self._threshold *= 0.9 if cautious else 1.1
        return min(self._short) if cautious else long


def _length(numerator: float, denominator: float) -> float:
    return min(max(numerator / denominator, 1e-3), 1e5) if min(numerator, denominator) > 0 else 10.0
