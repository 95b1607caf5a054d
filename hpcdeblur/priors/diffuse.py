"""The diffuse light of the positive prior, and its update by Hamiltonian Monte Carlo.

The light is ``knee · max(softplus(field) − 0.1, 0)²``, for a Gaussian Markov *field*. So the field
is about the light's logarithm where that is faint, and its square root where it is bright, and a
region may be wholly dark. The root of a Poisson count has one variance at any brightness. That
bounds the field's Fisher information, so a few stationary filters make a good mass matrix.
"""

import math
from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.fourier import Filter, fast_shape, laplacian_response
from hpcdeblur.model.kernel import transfer
from hpcdeblur.model.normals import normal
from hpcdeblur.model.photons import Photons
from hpcdeblur.model.regions import extent, whole
from hpcdeblur.model.smoothing import smooth
from hpcdeblur.model.types import Array, Region, Shape
from hpcdeblur.solvers.cg import inner

_DARK = 0.1
#: The range of a trajectory's duration. In π/2, a mode whose mass is right forgets its start.
_DURATIONS = 1.4, 3.4
_MOST_STEPS = 24
#: The width over which motion fades towards a window's fixed surroundings, in smoothing lengths.
_TAPER = 2.5
#: The filters of a mass matrix, and the fall in information from each to the next.
_LEVELS, _LEVEL_RATIO = 3, 8.0
_WIDEST_GAP = 40


@dataclass(frozen=True)
class Diffuse:
    """The field has the mean ``level``, and the precision ``Σ weights[n] · Lⁿ`` for n up to 2."""

    knee: float
    level: float
    weights: tuple[float, float, float]

    def light(self, field: Array) -> Array:
        return self.knee * np.square(np.maximum(_softplus(field) - _DARK, 0))

    def light_and_slope(self, field: Array) -> tuple[Array, Array]:
        soft = _softplus(field)
        root = np.maximum(soft - _DARK, 0)
        return self.knee * np.square(root), (-2 * self.knee) * root * np.expm1(-soft)

    def field(self, light: Array) -> Array:
        soft = np.sqrt(light / self.knee) + _DARK
        return soft + np.log(-np.expm1(-soft))

    def pull(self, field: Array) -> Array:
        """The precision's product with a float64 field less its mean."""
        from hpcdeblur.compiled.thin_plate import thin_plate

        return thin_plate(field, self.level, *self.weights)

    def response(self, roughness: Array) -> Array:
        """The precision's eigenvalues, from those of ``L``."""
        own, slope, curvature = self.weights
        return own + roughness * (slope + roughness * curvature)

    def length(self, information: float) -> float:
        """In pixels, how far it smooths data that have this Fisher information a pixel."""
        _, slope, curvature = self.weights
        half = slope / information / 2
        return math.sqrt(half + math.sqrt(half**2 + curvature / information))

    def spread(self, information: float) -> float:
        """Roughly, the field's posterior SD given such data."""
        roughness = laplacian_response((256, 256))
        return math.sqrt(np.mean(1 / (information + self.response(roughness))))

    def information(self, photons: Photons, field: Array, rate: Array) -> Array:
        """The Fisher information that each pixel has of the field's slow waves."""
        seen = np.maximum(photons.blur.adjoint(photons.exposure / rate), 0)
        light, slope = self.light_and_slope(field)
        # A sharp feature of the field is not a slow wave.
        return np.square(slope) * np.minimum(seen, photons.sensitivity / (light + 1e-30))


def _softplus(field: Array) -> Array:
    return np.maximum(field, 0) + np.log1p(np.exp(-np.abs(field)))


class Potential:
    """The field's negative log-posterior, given the rate that is due to all ``other`` light."""

    def __init__(self, prior: Diffuse, photons: Photons, other: Array) -> None:
        self.prior, self.photons, self.other = prior, photons, other
        self._other, self._seen = other.astype(np.float32), photons.sensitivity.astype(np.float32)

    def value(self, field: Array) -> tuple[float, Array]:
        """In double precision, since it decides on acceptance. Also gives the blurred light."""
        photons, light = self.photons, self.prior.light(field)
        blurred = np.maximum(photons.blur.forward(light), 0)
        energy = inner(photons.sensitivity, light)
        energy -= inner(photons.counts, np.log(blurred + self.other))
        energy += inner(field - self.prior.level, self.prior.pull(field)) / 2
        return energy, blurred

    def gradient(self, field: Array) -> Array:
        """In single precision. Its errors cost a little acceptance, and no exactness."""
        blur, (light, slope) = self.photons.blur, self.prior.light_and_slope(field.astype("f4"))
        rate = np.maximum(blur.forward(light), 0)
        rate += self._other
        slope *= self._seen - blur.adjoint(self.photons.counts / rate)
        slope += self.prior.pull(field)
        return slope


class InverseMass:
    """Roughly the posterior's covariance on a window: ``Σ G F G``, for filters F and gains G.

    The first filter is the covariance if every pixel had the most information that any has. Each
    of the others adds what a fraction of that would, and its gain is 1 where there is as little.
    All gains fade towards the window's fixed surroundings.
    """

    def __init__(self, prior: Diffuse, blur: Blur, information: Array, window: Region) -> None:
        known = information[window]
        # On a torus without a gap, opposite edges of the scene could only move together.
        gap = math.ceil(min(2 * prior.length(float(known.max()) / _LEVEL_RATIO**2), _WIDEST_GAP))
        rows, columns = (n + gap * (n == m) for n, m in zip(known.shape, blur.shape, strict=True))
        self.window, self._torus = window, fast_shape((rows, columns))
        passed = np.abs(transfer(blur.kernels[0], self._torus, np.dtype(np.float64))) ** 2
        stiffness = prior.response(laplacian_response(self._torus))
        self._terms: list[tuple[Array, Filter, Filter]] = []
        most, covered = float(known.max()), 0.0
        for n in range(_LEVELS):
            level = most / _LEVEL_RATIO**n
            variance, length = 1 / (level * passed + stiffness), prior.length(level)
            gain = _taper(window, blur.shape, _TAPER * length)
            if n:
                around = smooth(known.astype(np.float32), min(length, min(known.shape) / 4))
                gain /= np.hypot(1, around / level)
            added, covered = np.maximum(variance - covered, 0), variance
            square, root = (Filter(f.astype("c8"), self._torus) for f in (added, np.sqrt(added)))
            self._terms.append((gain, square, root))

    def __call__(self, gradient: Array) -> Array:
        return reduce(iadd, (gain * square(gain * gradient) for gain, square, _ in self._terms))

    def velocity(self, rng: np.random.Generator) -> Array:
        """A draw with this covariance."""
        keep = whole(extent(self.window))
        parts = (gain * root(normal(rng, self._torus), keep) for gain, _, root in self._terms)
        return reduce(iadd, parts)


def _taper(window: Region, shape: Shape, width: float) -> Array:
    lines = []
    for part, size in zip(window, shape, strict=True):
        inward = np.arange(1, part.stop - part.start + 1)
        ramp = np.sin(np.pi / 2 * np.minimum(inward / min(width + 1, inward[-1] / 2), 1)) ** 2
        line = ramp if part.start else np.ones_like(ramp)
        lines.append(line * ramp[::-1] if part.stop < size else line)
    return np.outer(*lines).astype(np.float32)


@np.errstate(over="ignore", invalid="ignore")
def trajectory(
    rng: np.random.Generator, potential: Potential, mass: InverseMass, field: Array, step: float
) -> tuple[Array, float, int]:
    """Follow the dynamics from a fresh velocity, by steps of at most this size.

    Returns the new field, the gain in kinetic energy, and the number of gradients.

    Notes
    -----
    Each step has three kicks and two drifts (Blanes, Casas and Sanz-Serna, 2014). The prior alone
    decides most modes, and all those have the frequency 1. The kicks are weighted to conserve their
    energy exactly, so a large block needs hardly more steps than a small one.
    """
    duration = rng.uniform(*_DURATIONS)
    count = min(math.ceil(duration / step), _MOST_STEPS)
    step = min(step, duration / count)
    outer = 0.2
    for _ in range(8):
        outer = (1 + outer**2 * (4 + (1 - 2 * outer) * step**2)) / 6
    kicks = np.tile([2 * outer, 1 - 2 * outer], count + 1)[:-1] * step
    kicks[[0, -1]] /= 2

    field, velocity, gain = field.copy(), mass.velocity(rng).astype(np.float64), 0.0
    for n, kick in enumerate(kicks.tolist()):
        if n:
            field[mass.window] += step / 2 * velocity
        gradient = potential.gradient(field)[mass.window]
        change = mass(gradient) * np.float32(kick / 2)
        # The work that a kick does is its force times the velocity half way through it.
        velocity -= change
        gain -= kick * inner(gradient, velocity)
        velocity -= change
    return field, gain, len(kicks)


def descend(potential: Potential, mass: InverseMass, field: Array, steps: int) -> Array:
    """Towards the mode of a whole field, by preconditioned conjugate gradients."""
    gradient, last, reach = potential.gradient(field), None, 1.0
    direction: Array = np.zeros_like(gradient)
    for _ in range(steps):
        pushed = mass(gradient)
        size = inner(gradient, pushed)
        memory = 0.0 if last is None else max((size - inner(last[0], pushed)) / last[1], 0)
        direction = memory * direction - pushed
        if (slope := inner(gradient, direction)) >= 0:
            direction, slope = -pushed, -size
        if not slope < 0:
            break
        last = gradient, size
        # Secant steps on the slope, until it has lost half its size.
        for _ in range(8):
            moved = field + reach * direction
            gradient = potential.gradient(moved)
            left = inner(gradient, direction) / slope
            reach *= min(max(1 / max(1 - left, 1e-9), 0.2), 3)
            if abs(left) < 0.5:
                break
        field = moved
    return field
