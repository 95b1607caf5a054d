"""The pilot: the estimate of one tile's scene from which the local prior is read.

It is a plug-and-play iteration (Venkatakrishnan, Bouman and Wohlberg, 2013). Each round denoises
the scene, and then fits the data under a Gaussian prior centred on the denoised scene. The noise
level that the denoiser is told falls from round to round (Zoran and Weiss, 2011). Every scale is
a multiple of the noise SD nearby or of a global number, so tiles agree where they overlap.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from hpcdeblur.model.field import Field
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.problem import Problem
from hpcdeblur.model.smoothing import smooth
from hpcdeblur.model.types import Array
from hpcdeblur.restoration.blind_band import noise_excess
from hpcdeblur.restoration.features import SIGNIFICANT, restore_features
from hpcdeblur.restoration.problem import Progress
from hpcdeblur.restoration.sky import Floor, saturated_cores
from hpcdeblur.solvers.solve import solve

#: The margin, beyond the PSF's reach, that hides the seams between tiles.
MARGIN = 24

_ROUNDS, _REGROUP_EVERY, _MOMENTUM = 24, 3, 0.7
#: Each round's solve is rough: so many steps at most, to this share of the posterior's spread.
_STEPS, _TOLERANCE = 12, 0.005
#: The denoiser's last noise level in noise SDs, and the tie to its result in units of that level.
_LAST_LEVEL, _TIE = 2.0, 1.6
#: Below this SD of the smooth prior's increments, in noise SDs, thresholds shrink with it.
_USUAL_CONTRAST = 12.0
#: An image that is nearly all background has less than this, which would erase its few features.
_LEAST_CONTRAST = 2.0
#: Data without noise have more than this.
_MOST_CONTRAST = 1000.0
#: Noise with less than this multiple of its stated variance does no harm.
_LEAST_EXCESS = 4.0
#: A slope below this many noise SDs is flat. Flatness is the share of such slopes in a window.
_FLAT_SLOPE, _FLAT_WINDOW = 0.5, 10.0
#: Where all is flat: the weight of the sparse term, and how much of the tie it replaces.
_SPARSITY, _HANDOVER = 1.8, 0.7
#: In noise SDs, its penalty is quadratic up to the first, and logarithmic beyond the second.
_ROUNDING, _JUMP = 0.1, 15.0
#: It penalises departures from the slope in this window, or ramps would become stairs.
_SLOPE_WINDOW = 2.5
#: In a star field the smooth prior says nothing about the sky, so this stands for its contrast.
_SKY_CONTRAST = 30.0
_FLUX_ROUNDS, _SKY_WINDOW = 4, 12.0


@dataclass(frozen=True, eq=False)
class Pilot:
    """A scene in the problem's standard units, and the scales by which it was found."""

    scene: Array
    #: The noise SD near each pixel of the scene.
    noise_sd: Array
    #: 1, or less in an image of little contrast.
    faintness: float
    #: In a star field, each pixel's height above the sky.
    height: Array | None = None
    #: In a star field, the pixels of each saturated star.
    cores: Sequence[tuple[Array, ...]] = ()

    @property
    def flatness(self) -> Array:
        """About 1 where the scene is flat but for a few edges, and near 0 in texture."""
        return np.sqrt(_flat_share(self.scene, _FLAT_SLOPE * self.faintness * self.noise_sd))


def find_pilot(problem: Problem, sky: float | None, progress: Progress | None = None) -> Pilot:
    """``sky`` is a star field's level in noise SDs, offset included, and None for other images."""
    from hpcdeblur.restoration.patch_groups import find_groups, shrink_groups

    contrast = max(problem.ratio**-0.5, _LEAST_CONTRAST) if sky is None else _SKY_CONTRAST
    if contrast > _MOST_CONTRAST:
        # The rough solves would ring from the borders, so the data are taken to be noisier.
        problem, contrast = _noisier(problem, (contrast / _MOST_CONTRAST) ** 2), _MOST_CONTRAST
    faintness = min(contrast / _USUAL_CONTRAST, 1.0)
    scene, floor = problem.blur.extend(problem.data), None
    if sky is None:
        shapes = Laplacian().shapes(scene.shape)
        ratio = min(problem.ratio, _LEAST_CONTRAST**-2)
        even = Laplacian(weights=[np.full(shape, ratio, np.float32) for shape in shapes])
        scene = _descend(problem, scene, Field(even), steps=300, tolerance=0.02)
        if (excess := noise_excess(problem, scene)).max() > _LEAST_EXCESS:
            problem = _noisier(problem, excess)
            scene = _descend(problem, scene, Field(even), steps=300, tolerance=0.02)
        noise_sd = scale = _local_noise(problem)
    else:
        noise_sd = _local_noise(problem)
        floor = Floor.beneath(scene, noise_sd, sky - problem.offset / problem.noise_sd)
        scale, is_outside = floor.noise_sd, np.ones(scene.shape, bool)
        is_outside[problem.blur.frame] = False
        for core in (cores := saturated_cores(problem, floor)):
            # From a flat top the rounds would settle on a wide, faint source, which fits as well.
            light, scene[core] = np.sum(scene[core] - floor.values[core]), floor.values[core]
            scene[tuple(round(at.mean()) for at in core)] += light

    last, previous = _LAST_LEVEL * faintness**0.6, scene
    levels = np.geomspace(max(contrast, last), last, _ROUNDS).tolist()
    roundings = np.geomspace(levels[0], _ROUNDING * faintness, _ROUNDS).tolist()
    for done, (level, rounding) in enumerate(zip(levels, roundings, strict=True)):
        if done % _REGROUP_EVERY == 0:
            groups = find_groups(scene, done // _REGROUP_EVERY)
            floor = floor and floor.refitted(scene)
        ahead, previous = scene + _MOMENTUM * (scene - previous), scene
        clean, variance = shrink_groups(ahead, level * scale, groups), np.square(level * scale)
        if floor is not None:
            clean = floor.capped(floor.lift(clean), problem)
            variance = floor.variance(clean, variance, done / (_ROUNDS - 1))
            # Momentum would run away where the data hardly hold a star back.
            ahead = np.where(is_outside, clean, ahead)
        share = _flat_share(clean, max(_FLAT_SLOPE * faintness, rounding) * scale)
        flatness = np.square(np.square(share))
        field = _sparse_field(clean, flatness, rounding * scale, min(_JUMP, contrast) * scale)
        tie = _TIE * (1 - _HANDOVER * flatness) / variance
        # Stars are too few to count in an error that is averaged over the tile.
        tolerance = _TOLERANCE if floor is None else 0.0
        field = replace(field, pixel_weights=tie, centre=clean)
        scene = _descend(problem, ahead, field, tolerance=tolerance)
        if progress is not None:
            progress((done + 1) / _ROUNDS)

    if floor is None:
        scene = shrink_groups(scene, last * scale, groups)
        return Pilot(restore_features(problem, scene), noise_sd, faintness)
    scene = _refit_stars(problem, scene, floor)
    return Pilot(scene, noise_sd, faintness, scene - floor.values, cores)


def at_increments(values: Array, increments: Array) -> Array:
    """A smooth map on the scene, cut to the shape of one direction's increments."""
    return values[: increments.shape[0], : increments.shape[1]]


def _noisier(problem: Problem, factor: Array | float) -> Problem:
    """The same with its noise's variance multiplied."""
    return replace(problem, data_weights=(problem.weights / factor).astype(np.float32))


def _local_noise(problem: Problem) -> Array:
    if (weights := problem.data_weights) is None:
        return np.ones(problem.blur.shape, np.float32)
    total, known = (
        ndimage.gaussian_filter(values, 2.0, output=np.float32) for values in (weights, weights > 0)
    )
    variance = np.divide(known, total, out=np.ones_like(total), where=(known > 0.02) & (total > 0))
    return problem.blur.extend(np.sqrt(variance))


def _flat_share(scene: Array, flat_slope: Array) -> Array:
    """The share of the pixels nearby at which the scene is flat."""
    down, across = (ndimage.correlate1d(scene, [-0.5, 0, 0.5], axis) for axis in (0, 1))
    is_flat = 1 / (1 + (np.square(down) + np.square(across)) / np.square(flat_slope))
    return smooth(is_flat, _FLAT_WINDOW, truncate=2.5)


def _sparse_field(scene: Array, flatness: Array, rounding: Array, jump: Array) -> Field:
    """The quadratic that bounds a log penalty on the increments to 8 neighbours at this scene."""

    def stiffness(values: Array) -> Array:
        width = np.sqrt(np.square(at_increments(rounding, values)) + np.square(values))
        return 1 / (width * (at_increments(jump, values) + np.abs(values)))

    def average(values: Array) -> Array:
        return smooth(values, _SLOPE_WINDOW, truncate=2.5)

    weights, slopes = [], []
    # Only the number of these weights matters: it sets the directions.
    for direction, values in enumerate(Laplacian(weights=[flatness] * 4).increments(scene)):
        trust = stiffness(values)
        slopes.append(average(trust * values) / average(trust))
        # A diagonal increment is √2 times as long, so it counts half.
        strength = _SPARSITY / (1 + direction // 2) * at_increments(flatness, values)
        weights.append(strength * stiffness(values - slopes[-1]))
    return Field(Laplacian(weights=weights), slopes)


def _refit_stars(problem: Problem, scene: Array, floor: Floor) -> Array:
    """Lifting pixels to the floor adds light, which the stars and the sky must give back."""
    for _ in range(_FLUX_ROUNDS):
        scene = floor.capped(floor.lift(scene), problem)
        field = _pixel_field(floor.flux_variance(scene), scene)
        scene = _descend(problem, scene, field, tolerance=0.0)
    scene = floor.lift(scene)
    for _ in range(_FLUX_ROUNDS):
        scene = floor.balanced(scene, problem)
    scene = restore_features(problem, _refit_sky(problem, scene), has_floor=True)
    return _refit_sky(problem, scene)


def _refit_sky(problem: Problem, scene: Array) -> Array:
    """The floor has clipped the sky's noise on one side. What stands out is no part of the sky."""
    weights, residual = problem.weights, problem.data - problem.blur.forward(scene)
    pull = np.sqrt(weights) * np.clip(np.sqrt(weights) * residual, -SIGNIFICANT, SIGNIFICANT)
    total, count = (ndimage.gaussian_filter(values, _SKY_WINDOW) for values in (pull, weights))
    return scene + problem.blur.extend(total / (count + 1e-3))


def _pixel_field(variance: Array, centre: Array) -> Field:
    unlinked = Laplacian(weights=[np.zeros_like(d) for d in Laplacian().increments(centre)])
    return Field(unlinked, None, 1 / variance, centre)


def _descend(
    problem: Problem, scene: Array, field: Field, steps: int = _STEPS, tolerance: float = _TOLERANCE
) -> Array:
    operator = PrecisionOperator(problem.blur, field, 1.0, 1.0, problem.data_weights)
    gradient = operator.gradient(scene, problem.data)
    return scene - solve(operator, gradient, tolerance=tolerance, steps=steps)[0]
