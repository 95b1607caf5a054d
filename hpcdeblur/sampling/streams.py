"""Random numbers that depend on their place in the chain, and on nothing else."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from hpcdeblur.model.types import Array

# Small enough for the temporaries of the normal generator to stay in the cache.
_BATCH = 16384


def stream(seed: int, chain: int, sweep: int, *block: int) -> np.random.Generator:
    """The generator of one block in one sweep, or with no block, of that sweep's precisions."""
    sequence = np.random.SeedSequence(seed, spawn_key=(chain, sweep, *block))
    return np.random.Generator(np.random.SFC64(sequence))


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


def quantiles(
    log_density: Callable[[Array], Array], low: float, high: float
) -> tuple[Array, Array]:
    """Tabulate a smooth one-dimensional law, so that ``np.interp(uniform, *table)`` draws from it.

    The grid closes in on the part that holds all but e⁻²⁵ of the peak, however narrow that is.
    """
    for _ in range(20):
        grid = np.linspace(low, high, 41)
        values = log_density(grid)
        alive = np.flatnonzero(values > values.max() - 25)
        if alive[-1] - alive[0] >= 20:
            break
        low, high = grid[max(alive[0] - 1, 0)], grid[min(alive[-1] + 1, 40)]
    fine = np.linspace(grid[0], grid[-1], 2001)
    density = np.exp(CubicSpline(grid, values - values.max())((fine[1:] + fine[:-1]) / 2))
    return np.append(0, np.cumsum(density)) / density.sum(), fine
