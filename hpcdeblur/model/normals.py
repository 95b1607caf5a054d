"""Single-precision normal numbers, quickly."""

from collections.abc import Callable

import numpy as np

from hpcdeblur.model.types import LEAST_COMPILED, Array

# Small enough for the temporaries to stay in the cache.
_BATCH = 16384


def normal(rng: np.random.Generator, shape: tuple[int, ...], sd: float = 1.0) -> Array:
    """Float32 normals by Box and Muller's method, which vectorises better than NumPy's own.

    The radius has 31 random bits, which cuts the tails at 6.6 SD.
    """
    count = int(np.prod(shape))
    result = np.empty(count + count % 2, np.float32)
    transform: Callable[..., None] = _box_muller
    if count >= LEAST_COMPILED:
        from hpcdeblur.compiled.normals import box_muller as transform
    for start in range(0, len(result), 2 * _BATCH):
        part = result[start : start + 2 * _BATCH]
        transform(rng.bit_generator.random_raw(len(part) // 2).view(np.int32), np.float32(sd), part)
    return result[:count].reshape(shape)


def _box_muller(bits: Array, sd: float, out: Array) -> None:
    radius, angle = bits.astype(np.float32).reshape(2, -1)
    radius = sd * np.sqrt(-2 * np.log(np.abs(radius + 0.5) * 2.0**-31))
    angle *= np.pi * 2.0**-31
    np.multiply([np.cos(angle), np.sin(angle)], radius, out=out.reshape(2, -1))


def weighted_normal(
    rng: np.random.Generator, shape: tuple[int, ...], precision: float, weights: Array | None
) -> Array:
    """Noise whose precision is ``precision · weights``."""
    noise = normal(rng, shape, precision**-0.5)
    if weights is not None:
        # Where the weight is zero any finite value will do, since it is multiplied by that zero.
        noise /= np.sqrt(np.maximum(weights, 1e-30))
    return noise
