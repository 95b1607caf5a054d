"""Single-precision normal numbers, quickly."""

import numpy as np

from hpcdeblur.model.types import Array

# Small enough for the temporaries to stay in the cache.
_BATCH = 16384


def normal(rng: np.random.Generator, shape: tuple[int, ...], sd: float = 1.0) -> Array:
    """Float32 normals by Box and Muller's method, which vectorises better than NumPy's own.

    The radius has 31 random bits, which cuts the tails at 6.6 SD.
    """
    count = int(np.prod(shape))
    result = np.empty(count + count % 2, np.float32)
    for start in range(0, len(result), 2 * _BATCH):
        pairs = result[start : start + 2 * _BATCH].reshape(2, -1)
        bits = rng.bit_generator.random_raw(pairs.shape[1]).view(np.int32)
        radius, angle = bits.astype(np.float32).reshape(2, -1)
        radius += 0.5
        np.abs(radius, out=radius)
        radius *= 2.0**-31
        np.log(radius, out=radius)
        radius *= -2
        np.sqrt(radius, out=radius)
        radius *= sd
        angle *= np.pi * 2.0**-31
        np.cos(angle, out=pairs[0])
        np.sin(angle, out=pairs[1])
        pairs *= radius
    return result[:count].reshape(shape)


def weighted_normal(
    rng: np.random.Generator, shape: tuple[int, ...], precision: float, weights: Array | None
) -> Array:
    """Noise whose precision is ``precision · weights``."""
    noise = normal(rng, shape, precision**-0.5)
    if weights is not None:
        # Where the weight is zero any finite value will do, since it is multiplied by that zero.
        noise /= np.sqrt(np.maximum(weights, 1e-30))
    return noise
