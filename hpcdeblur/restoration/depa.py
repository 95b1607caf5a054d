"""DEPA: a Gaussian prior with a weight for each increment, read from COWPATH's estimate."""

import math

import numpy as np
from scipy import ndimage

from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.problem import Problem
from hpcdeblur.model.types import Array
from hpcdeblur.restoration.cowpath import Shrinkage, shrink
from hpcdeblur.restoration.edges import weight_edge_map
from hpcdeblur.restoration.problem import Progress, Restoration, in_user_units, stage
from hpcdeblur.restoration.solve import solve_scene
from hpcdeblur.solvers.cg import inner

#: An increment below this many SDs of the residual noise's increments is taken for noise.
_THRESHOLD = 2.0
#: Such an increment is taken to have this size, in the same unit, which bounds its weight.
_FLOOR = 1.5
#: The least residual noise, as a share of the increments' SD under the smooth prior.
_LEAST_NOISE = 0.01
#: The diagonals alone would not tie the black squares of a chessboard to the white ones.
_MOST_DIAGONAL = 0.8


def depa(
    problem: Problem,
    *,
    progress: Progress | None = None,
    diagonals: bool = False,
    threshold: float | None = None,
) -> Restoration:
    """Restore with weights that are the inverse squares of COWPATH's thresholded increments.

    With ``diagonals`` each pixel has 8 neighbours, so that slanted edges are smoothed along their
    length. The result's weights are 1 in flat areas, and its prior precision holds there.
    Tiles of one image agree if they are given one ``threshold``, in the image's units.
    """
    found = shrink(problem, stage(progress, 0, 0.4))
    scene = found.scene
    noise = _noise_left(found) if threshold is None else threshold / _THRESHOLD / problem.noise_sd
    # The likelihood of one increment g is greatest at the precision 1/g². A field has two
    # increments for each degree of freedom, which halves that.
    ratio = 1 / (2 * (_FLOOR * noise) ** 2)
    # Only the number of these weights matters: it sets the directions.
    prior = problem.prior([np.ones(1)] * (4 if diagonals else 2))
    weights = [increment_weights(values, noise) for values in prior.increments(scene)]
    edge_map = weight_edge_map(problem.prior(weights), scene.shape)
    if diagonals:
        _share_between_directions(weights, scene)
    scene = solve_scene(problem, ratio, weights, scene, progress=stage(progress, 0.5, 1))
    parameters = {
        "neighbours": 2 * len(weights),
        "threshold": _THRESHOLD * noise * problem.noise_sd,
        "prior_precision": ratio / problem.noise_sd**2,
    }
    return in_user_units(problem, scene, parameters, edge_map, weights=weights, ratio=ratio)


def increment_weights(increments: Array, noise: float) -> Array:
    """The paper's (4.2) as a share of its bound, where noise increments have the SD ``noise``."""
    sizes = np.abs(increments) / noise
    return np.square(_FLOOR / np.where(sizes < _THRESHOLD, _FLOOR, sizes))


def _noise_left(found: Shrinkage) -> float:
    """The SD of the increments of the noise that is left in COWPATH's scene."""
    problem = found.bands.problem
    residual = found.residual_noise(np.random.default_rng(0))[problem.blur.frame]
    energy = sum(inner(values, values) for values in Laplacian().increments(residual))
    noise = math.sqrt(energy / (2 * residual.size))
    return max(noise, _LEAST_NOISE / math.sqrt(problem.ratio))


def _share_between_directions(weights: list[Array], scene: Array) -> None:
    """Favour the diagonals as the gradient turns from an axis to 45° (the paper's 4.3.1).

    A diagonal increment is √2 times as long, so it counts half.
    """
    down, across = (np.abs(ndimage.sobel(scene, axis)) for axis in (0, 1))
    angle = np.arctan2(np.minimum(down, across), np.maximum(down, across))
    # Dirichlet edges have increments beyond the scene, on every side.
    share = np.pad(np.minimum(angle * (4 / np.pi), _MOST_DIAGONAL), (1, 0), "edge")
    for direction, values in enumerate(weights):
        top, left = (int(n <= m) for n, m in zip(values.shape, scene.shape, strict=True))
        part = share[top : top + values.shape[0], left : left + values.shape[1]]
        values *= 1 - part if direction < 2 else part / 2
