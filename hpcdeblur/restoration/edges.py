"""Where a scene has edges: total variation's weights, and edge maps on the scene's pixels."""

import numpy as np

from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.types import Array, Shape

#: ``√β`` as a share of the increments' SD under the smooth prior, which makes it unit-free.
ROUNDING = 0.01


def diffusivity(prior: Laplacian, scene: Array, rounding: float) -> list[Array]:
    """``1 / √(1 + |∇x|² / rounding²)`` for the vertical and the horizontal increments."""
    weights = prior.squared_slope(scene)
    weights *= rounding**-2
    weights += 1
    np.reciprocal(np.sqrt(weights, out=weights), out=weights)
    return prior.unpaired(weights)


def slope_edge_map(prior: Laplacian, scene: Array, typical: float) -> Array:
    """0 where the scene is flat, and ½ where its slope is ``typical``."""
    slope = np.sqrt(prior.squared_slope(scene)[-scene.shape[0] :, -scene.shape[1] :])
    return slope / (slope + np.float32(typical))


def weight_edge_map(prior: Laplacian, shape: Shape) -> Array:
    """1 − the weakest weight that ties each pixel to the next, as a share of the largest."""
    assert prior.weights is not None
    weakest = np.full(shape, np.inf, np.float32)
    for axis, weights in enumerate(prior.weights[:2]):
        if prior.boundary.is_dark:
            weights = np.delete(weights, 0, axis)
        part = weakest[: weights.shape[0], : weights.shape[1]]
        np.minimum(part, weights, out=part)
    largest = max(float(weights.max(initial=0)) for weights in prior.weights[:2]) or 1.0
    weakest /= largest
    return np.subtract(1, np.minimum(weakest, 1, out=weakest), out=weakest)
