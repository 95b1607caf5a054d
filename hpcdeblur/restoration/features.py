"""The check of a scene against its data: whatever stands out in them gets its whole light back.

A prior dims a faint spot, or erases it, since noise could have made some of it. So spots of
several sizes, bright and dark, are sought in the data with matched filters. The light that they
lack in the scene is then fitted to the residual, as in the relaxed lasso (Meinshausen, 2007).
What is too faint to be found stays as the prior left it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.matched import Match, ground, lenient, match_spots, spread
from hpcdeblur.model.problem import Problem
from hpcdeblur.model.types import Array
from hpcdeblur.solvers.cg import conjugate_gradients

#: A spot is found from this many SDs. Noise makes about forty in a million pixels.
SIGNIFICANT = 4.0
#: In widths of the PSF. The data cannot tell a smaller spot from this, and only stars are points.
_LEAST_SIZE = 0.6
_ROUNDS, _STEPS = 2, 12


class _Spots(NamedTuple):
    """Of one size."""

    size: float
    #: From their fluxes to the scene's pixels, before they are spread.
    places: sparse.csc_array
    #: The precision of each flux, and the variance of what it lacks in units of its inverse.
    precision: Array
    excess: Array


def restore_features(problem: Problem, scene: Array, has_floor: bool = False) -> Array:
    """With a floor, a dark spot must be darker than the sky, or stars would get their rings."""
    blur, data, width = problem.blur, problem.data, problem.blur.kernel.width
    weights = lenient(problem.weights, blur.forward(scene - ground(scene, width)))
    for _ in range(_ROUNDS):
        residual, found = data - blur.forward(scene), []
        for match in match_spots(blur, residual, weights):
            whole = match.of(data - blur.forward(ground(scene, width, match.size)))
            found.append(_find(match, whole, blur, has_floor))
        scene = scene + _fit(found, blur, residual, weights)
    return scene


def _find(match: Match, whole: Array, blur: Blur, has_floor: bool) -> _Spots:
    """``whole`` is the significance of all that the data hold above the ground."""
    lacking, side = match.significance, 2 * round(math.hypot(match.size, blur.kernel.width)) + 1
    is_agreed = lacking * whole > 0

    def peaks(values: Array) -> Array:
        return (values == ndimage.maximum_filter(values, side)) & (values > SIGNIFICANT)

    sought = np.abs(lacking * is_agreed if has_floor else lacking)
    # Where the data surely hold something, half the evidence will do for the light that it lacks.
    is_lacking = peaks(sought * np.where(np.abs(whole) > SIGNIFICANT, 2, 1))
    is_whole = peaks(np.abs(whole)) & ~ndimage.maximum_filter(is_lacking, side) & is_agreed
    at = np.nonzero((is_lacking | is_whole) & (np.abs(lacking) > 1))
    where = np.where(is_lacking[at], _summits(np.abs(lacking), at), _summits(np.abs(whole), at))
    places = _bilinear(where, blur.shape)
    size = match.size if has_floor else max(match.size, _LEAST_SIZE * blur.kernel.width)
    return _Spots(size, places, match.precision[at], lacking[at] ** 2 - 1)


def _summits(values: Array, at: tuple[Array, ...]) -> Array:
    """The rows and columns of peaks, to a fraction of a pixel, from a parabola along each axis."""
    padded, places = np.pad(values, 1, "reflect"), np.array(at, float)
    for axis, step in enumerate(np.eye(2, dtype=int)[..., None]):
        before, own, after = (padded[*(np.add(at, 1) + n * step)] for n in (-1, 0, 1))
        bend = np.maximum(2 * own - before - after, np.abs(after - before) + 1e-9)
        places[axis] += (after - before) / (2 * bend)
    return places


def _bilinear(places: Array, shape: tuple[int, int]) -> sparse.csc_array:
    """Each column shares a unit of light among the four pixels around a place."""
    corners = np.floor(places).astype(int)[:, None] + np.indices((2, 2)).reshape(2, 4, 1)
    shares = (1 - np.abs(corners - places[:, None])).prod(axis=0, dtype=np.float32)
    pixels, spots = np.ravel_multi_index(corners, shape, "clip"), np.indices(shares.shape)[1]
    size = math.prod(shape), places.shape[1]
    return sparse.csc_array((shares.ravel(), (pixels.ravel(), spots.ravel())), size)


def _fit(found: list[_Spots], blur: Blur, residual: Array, weights: Array) -> Array:
    """The light of all spots together. What lacks little more than its noise gets little."""
    precision = np.concatenate([spots.precision for spots in found])
    stiffness = precision / np.concatenate([spots.excess for spots in found])
    ends = np.cumsum([len(spots.excess) for spots in found])

    def shed(fluxes: Array) -> Array:
        light = np.zeros(blur.shape, np.float32)
        for spots, own in zip(found, np.split(fluxes[0], ends), strict=False):
            if len(own):
                light += spread((spots.places @ own).reshape(blur.shape), spots.size)
        return light

    def gather(image: Array) -> Array:
        pull = blur.adjoint(weights * image)
        some = (spots for spots in found if len(spots.excess))
        return np.concatenate([s.places.T @ spread(pull, s.size).ravel() for s in some])[None]

    if not len(precision):
        return shed(precision[None])
    fluxes, _ = conjugate_gradients(
        lambda fluxes: gather(blur.forward(shed(fluxes))) + stiffness * fluxes,
        gather(residual),
        lambda pull: pull / (precision + stiffness),
        absolute=0.3,
        max_iterations=_STEPS,
    )
    return shed(fluxes)
