"""The prior precision that makes the data most likely, when increments have fixed weights."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcdeblur.calibration.modes import RATIO_RANGE
from hpcdeblur.calibration.precisions import Precisions
from hpcdeblur.calibration.tiles import Tile
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.posterior import Posterior
from hpcdeblur.model.prior import EDGES, Prior
from hpcdeblur.model.types import Array, Sliceable
from hpcdeblur.solvers.cg import inner
from hpcdeblur.solvers.weighted import solve_weighted

_MAX_ROUNDS = 12
_SETTLED = 0.05


def weighted_precision(
    tiles: Sequence[Tile], blur: Blur, weights: Sequence[Sliceable], smooth: Precisions
) -> float:
    """δ where the weight is 1. Unless the boundary is ``extended``, the tile is the whole image.

    Notes
    -----
    This is MacKay's (1992) fixed point ``δ = γ / μᵀ L μ``, for the mean ``μ`` and the number ``γ``
    of modes that the data determine. One probe of random signs in each tile gives ``γ``.
    """
    rng = np.random.default_rng(0)
    parts = [_Part(rng, tile, blur, weights, smooth.noise_sd) for tile in tiles]
    ratio = smooth.ratio
    for _ in range(_MAX_ROUNDS if parts else 0):
        modes, roughness = np.sum([part.terms(ratio) for part in parts], axis=0)
        previous, ratio = ratio, float(np.clip(modes / max(roughness, 1e-30), *RATIO_RANGE))
        if abs(math.log(ratio / previous)) < _SETTLED:
            break
    return ratio / smooth.noise_sd**2


class _Part:
    """One tile in units of the noise SD, with its last two solutions as a warm start."""

    def __init__(
        self,
        rng: np.random.Generator,
        tile: Tile,
        blur: Blur,
        weights: Sequence[Sliceable],
        noise_sd: float,
    ) -> None:
        known = ~np.isnan(tile.values)
        level = 0.0 if blur.boundary == "zero" else tile.values[known].mean()
        data = np.where(known, tile.values - level, 0) / noise_sd
        root = noise_sd / np.where(
            known, noise_sd if tile.noise_sd is None else tile.noise_sd, np.inf
        )
        own = [
            np.asarray(values[_increments(tile, blur, values)], np.float64) for values in weights
        ]
        blur = replace(blur, data_shape=(data.shape[0], data.shape[1]))
        self.posterior = Posterior(blur, Prior(EDGES[blur.boundary], own), 1.0, 1.0, root**2)
        probe = rng.choice([-1.0, 1.0], data.shape)
        self.pulls = [blur.adjoint(root**2 * data), blur.adjoint(root * probe)]
        self.solutions: list[Array] = [blur.extend(data), np.zeros(blur.shape)]

    def terms(self, ratio: float) -> tuple[float, float]:
        """The tile's share of ``γ`` and of ``μᵀ L μ``."""
        posterior = replace(self.posterior, prior_precision=ratio)
        for pull, solution in zip(self.pulls, self.solutions, strict=True):
            left = (pull - posterior.apply(solution)).astype(np.float32)
            solution += solve_weighted(posterior, left, tolerance=0.01)[0]
        mean, response = self.solutions
        return inner(self.pulls[1], response), inner(mean, posterior.prior.apply(mean))


def _increments(tile: Tile, blur: Blur, weights: Sliceable) -> tuple[slice, ...]:
    """Where the increments of the tile's scene lie among the whole scene's."""
    axes = zip(tile.region, weights.shape, blur.data_shape, strict=True)
    return tuple(slice(part.start, part.stop + size - seen) for part, size, seen in axes)
