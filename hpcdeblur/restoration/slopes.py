"""What the length of a scene's gradient gives: total variation's weights, and an edge map."""

import numpy as np

from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.types import Array

#: ``√β`` as a share of the increments' SD under the smooth prior, which makes it unit-free.
ROUNDING = 0.01


def diffusivity(prior: Laplacian, scene: Array, rounding: float) -> list[Array]:
    """``1 / √(1 + |∇x|² / rounding²)`` for the vertical and the horizontal increments."""
    weights = prior.squared_slope(scene)
    weights *= rounding**-2
    weights += 1
    np.reciprocal(np.sqrt(weights, out=weights), out=weights)
    return prior.unpaired(weights)


def edge_strength(prior: Laplacian, scene: Array, typical: float) -> Array:
    """The edge map: 0 where the scene is flat, and ½ where its slope is ``typical``."""
    slope = np.sqrt(prior.squared_slope(scene)[-scene.shape[0] :, -scene.shape[1] :])
    return slope / (slope + np.float32(typical))
