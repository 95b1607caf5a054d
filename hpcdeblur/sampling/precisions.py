"""Draws of the two precisions under Gamma hyperpriors (Bardsley, Howard and Nagy, 2013)."""

from typing import NamedTuple

import numpy as np

from hpcdeblur.model.types import Array
from hpcdeblur.sampling.streams import quantiles

#: Each hyperprior has shape 1 and this rate over the precision's first estimate, so that it is
#: equally vague in any units.
HYPERPRIOR_RATE = 1e-4


class Quadratic(NamedTuple):
    """``‖c + s v‖²`` as a function of ``s``, kept as ``‖c‖²``, ``c·v`` and ``‖v‖²``."""

    constant: float = 0.0
    cross: float = 0.0
    square: float = 0.0

    def at(self, stretch: Array | float) -> Array:
        return np.maximum(self.constant + stretch * (2 * self.cross + stretch * self.square), 0)


class Dimensions(NamedTuple):
    """Observed pixels, the rank of ``L``, and the pixels of the scene."""

    observed: int
    rank: int
    unknown: int


def draw_precisions(
    rng: np.random.Generator,
    misfit: Quadratic,
    roughness: Quadratic,
    dimensions: Dimensions,
    ratio: float,
) -> tuple[float, float, float]:
    """Draw λ, δ and a stretch ``s`` of the scene's deviation from its reference.

    Units are those in which λ was first estimated as 1 and δ as ``ratio``.

    Notes
    -----
    Given the scene, δ is pinned by millions of increments that the data hardly inform, so plain
    Gibbs moves it in tiny steps. Stretching the deviation, with both precisions integrated out, is
    the group move of Liu and Sabatti (2000). It leaves the posterior unchanged and frees δ.
    """
    shapes = dimensions.observed / 2 + 1, dimensions.rank / 2 + 1

    def rates(stretch: Array | float) -> tuple[Array, Array]:
        return (
            misfit.at(stretch) / 2 + HYPERPRIOR_RATE,
            roughness.at(stretch) / 2 + HYPERPRIOR_RATE / ratio,
        )

    def log_density(log_stretch: Array) -> Array:
        noise, prior = rates(np.exp(log_stretch))
        return (
            dimensions.unknown * log_stretch - shapes[0] * np.log(noise) - shapes[1] * np.log(prior)
        )

    stretch = float(np.exp(np.interp(rng.random(), *quantiles(log_density, -8, 8))))
    noise, prior = (rng.gamma(a) / b for a, b in zip(shapes, rates(stretch), strict=True))
    return float(noise), float(prior), stretch
