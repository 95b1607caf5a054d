"""The strength of the φ-function prior, by maximum likelihood (Jalobeanu et al., 2000)."""

import math
import statistics

import numpy as np

from hpcdeblur.calibration.tiles import Tile, sample_tiles
from hpcdeblur.errors import InputError
from hpcdeblur.model.fourier import fast_shape, laplacian_response
from hpcdeblur.model.kernel import transfer
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.problem import Problem
from hpcdeblur.model.regions import whole
from hpcdeblur.model.types import Array
from hpcdeblur.restoration.geman_yang import Potential, TorusData, sweep
from hpcdeblur.restoration.problem import Progress

#: K in the paper's (1.16). This value, not its 6, gives both fields' increments one variance.
_SHAPE_CONSTANT = 2.6

_PIXEL_BUDGET = 1 << 16
_STEPS, _SWEEPS_A_STEP, _SETTLING_STEPS = 24, 5, 3
_LARGEST_STEP = 0.3


def gaussian_approximation(ratio: float, threshold: float) -> Potential:
    """The potential that resembles the Gaussian prior of precision ``ratio``.

    It solves the paper's (1.16), ``α = (λ²/δ²) / (1 + 1/(K λ²))``, for λ², with ``α = ratio/2``.
    """
    scaled = ratio / 2 * threshold**2
    return Potential((scaled + math.sqrt(scaled**2 + 4 * scaled / _SHAPE_CONSTANT)) / 2, threshold)


def mcmcml(problem: Problem, start: Potential, progress: Progress | None = None) -> Potential:
    """The potential with the threshold of ``start`` that makes a sample of tiles most likely.

    The likelihood is greatest where draws from the prior and from the posterior are equally
    rough on average. The two chains share their random numbers, so that most of the Monte Carlo
    error cancels. The seed is fixed: the same input always gives the same answer.
    """
    try:
        tiles = _tiles(problem)
    except InputError:
        # Constant tiles say nothing about roughness.
        return start
    tori = _on_tori(problem, tiles)
    inside = whole(tiles[0].values.shape)
    # The chains lag behind the strength, so a full Newton step would overshoot.
    gain = 0.4 / max(_sensitivity(problem, tori, tori.weights[inside]), 0.02)

    rng, prior, posterior = np.random.default_rng(0), np.zeros_like(tori.data), tori.data

    def advance(potential: Potential) -> None:
        nonlocal prior, posterior
        normals = rng.standard_normal((3, *prior.shape), np.float32)
        prior = sweep(prior, potential, normals)
        posterior = sweep(posterior, potential, normals, tori)

    # Rough states wear off slowly under φ, and at once under a potential that is quadratic.
    wide = 1e3 * start.threshold
    for _ in range(_SWEEPS_A_STEP):
        advance(Potential(problem.ratio / 2 * wide**2, wide))

    potential, history = start, []
    for step in range(_STEPS):
        roughness = np.zeros(2)
        for _ in range(_SWEEPS_A_STEP):
            advance(potential)
            roughness += [_roughness(x[inside], potential) for x in (prior, posterior)]
        if step >= _SETTLING_STEPS and roughness.all():
            change = gain * math.log(roughness[0] / roughness[1])
            change = min(max(change, -_LARGEST_STEP), _LARGEST_STEP)
            potential = Potential(potential.strength * math.exp(change), start.threshold)
        history.append(potential.strength)
        if progress:
            progress((step + 1) / _STEPS)
    return Potential(statistics.geometric_mean(history[_STEPS // 2 :]), start.threshold)


def _tiles(problem: Problem) -> list[Tile]:
    side = min(max(2 * max(problem.blur.kernel.shape), 48), 256)
    if problem.data_weights is None:
        return sample_tiles(problem.data, None, side, _PIXEL_BUDGET)
    with np.errstate(divide="ignore"):
        return sample_tiles(problem.data, problem.data_weights**-0.5, side, _PIXEL_BUDGET)


def _on_tori(problem: Problem, tiles: list[Tile]) -> TorusData:
    """Put each tile on a torus whose unobserved part holds the light from outside the tile."""
    kernel, (rows, columns) = problem.blur.kernel, tiles[0].values.shape
    shape = fast_shape((rows + kernel.shape[0] + 3, columns + kernel.shape[1] + 3))
    gaps = (0, shape[0] - rows), (0, shape[1] - columns), (0, 0)
    data = np.stack([problem.data[tile.region] for tile in tiles], axis=-1)
    data = _bridged(_bridged(data - data.mean(axis=(0, 1)), shape[0], 0), shape[1], 1)
    if problem.data_weights is None:
        weights = np.ones((rows, columns, 1), np.float32)
    else:
        weights = np.stack([problem.data_weights[tile.region] for tile in tiles], axis=-1)
    # A few very precise pixels would slow the whole chain down, so their weight is capped.
    precision = float(np.quantile(weights[weights > 0], 0.9))
    centre = kernel.shape[0] // 2, kernel.shape[1] // 2
    response = transfer(kernel, shape, data.dtype, centre)
    return TorusData(data, np.pad(np.minimum(weights / precision, 1), gaps), precision, response)


def _bridged(values: Array, length: int, axis: int) -> Array:
    """Lengthen an axis with a straight line from its last value round to its first."""
    ends = values.take(-1, axis), values.take(0, axis)
    bridge = np.linspace(*ends, length - values.shape[axis], axis=axis, dtype=values.dtype)
    return np.concatenate([values, bridge], axis)


def _sensitivity(problem: Problem, tori: TorusData, weights: Array) -> float:
    """How fast the two roughnesses part as the strength changes, were the prior Gaussian."""
    power = tori.precision * np.abs(tori.response) ** 2
    shape = tori.data.shape[0], tori.data.shape[1]
    determined = power / (power + problem.ratio * laplacian_response(shape))
    return float(np.mean(determined**2) * np.mean(weights > 0))


def _roughness(scenes: Array, potential: Potential) -> float:
    return sum(
        float(potential.roughness(values).sum()) for values in Laplacian().increments(scenes)
    )
