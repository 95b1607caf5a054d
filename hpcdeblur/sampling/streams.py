"""Random numbers that depend on their place in the chain, and on nothing else."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from hpcdeblur.model.types import Array


def stream(seed: int, chain: int, sweep: int, *block: int) -> np.random.Generator:
    """The generator of one block in one sweep, or with no block, of that sweep's precisions."""
    sequence = np.random.SeedSequence(seed, spawn_key=(chain, sweep, *block))
    return np.random.Generator(np.random.SFC64(sequence))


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
