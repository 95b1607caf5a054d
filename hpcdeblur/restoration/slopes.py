"""What the length of a scene's gradient gives: total variation's weights, and an edge map."""

import numpy as np

from hpcdeblur.model.prior import Prior
from hpcdeblur.model.types import Array

#: ``√β`` as a share of the increments' SD under the smooth prior, which makes it unit-free.
ROUNDING = 0.01


def diffusivity(prior: Prior, scene: Array, rounding: float) -> list[Array]:
    """``1 / √(1 + |∇x|² / rounding²)`` for the vertical and the horizontal increments."""
    weights = _squared_slope(prior, scene)
    weights *= rounding**-2
    weights += 1
    np.reciprocal(np.sqrt(weights, out=weights), out=weights)
    if prior.edges == "dirichlet":
        return [weights[:, 1:], weights[1:]]
    return [weights, weights] if prior.edges == "periodic" else [weights[:-1], weights[:, :-1]]


def edge_strength(prior: Prior, scene: Array, typical: float) -> Array:
    """The edge map: 0 where the scene is flat, and ½ where its slope is ``typical``."""
    slope = np.sqrt(_squared_slope(prior, scene)[-scene.shape[0] :, -scene.shape[1] :])
    return slope / (slope + np.float32(typical))


def _squared_slope(prior: Prior, scene: Array) -> Array:
    """At each pixel that an increment starts from, including the zeros of Dirichlet edges."""
    down, across = prior.increments(scene)
    extra = int(prior.edges == "dirichlet")
    total = np.zeros((scene.shape[0] + extra, scene.shape[1] + extra), scene.dtype)
    total[: len(down), extra:] = np.square(down, out=down)
    total[extra:, : across.shape[1]] += np.square(across, out=across)
    return total
