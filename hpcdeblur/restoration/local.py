"""The local prior's mean by itself: its pilot, tile by tile."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from scipy import ndimage

from hpcdeblur.model.problem import Likelihood, Problem
from hpcdeblur.model.regions import within
from hpcdeblur.model.types import Array
from hpcdeblur.restoration.edges import slope_edge_map
from hpcdeblur.restoration.pilot import MARGIN, find_pilot
from hpcdeblur.restoration.problem import Progress, Restoration, in_user_units
from hpcdeblur.restoration.sky import find_sky
from hpcdeblur.restoration.windows import cores
from hpcdeblur.sampling.tiling import Index, fit_tiling

#: The data say nothing of a pixel if they hold less than this share of its light.
_LEAST_SEEN = 0.01


def local(problem: Problem, *, progress: Progress | None = None) -> Restoration:
    """Restore by groups of similar patches, sparse increments and, among stars, a floor."""
    likelihood = _likelihood(problem)
    sky, tiling = find_sky(likelihood), fit_tiling(problem.blur, MARGIN)
    is_whole = len(tiling.blocks) == 1

    def restore(index: Index) -> Array:
        # Patches are matched by rank, so a lone tile keeps the very bits that a run would have.
        tile = replace(problem, noise_sd=1.0, prior_precision=problem.ratio, offset=0.0)
        if not is_whole:
            tile = likelihood.problem(problem.ratio, tiling.data(index))
        pilot = find_pilot(tile, sky, progress if is_whole else None)
        return pilot.scene[within(tiling.core(index), tiling.patch(index))] + tile.offset

    scene, pool = np.empty(problem.blur.shape, np.float32), ThreadPoolExecutor(cores())
    try:
        # A lone tile stays in this thread, where Ctrl-C can reach it.
        for done, core in enumerate((map if is_whole else pool.map)(restore, tiling.blocks)):
            scene[tiling.core(tiling.blocks[done])] = core
            if progress is not None:
                progress((done + 1) / len(tiling.blocks))
    finally:
        pool.shutdown(cancel_futures=True)
    if not is_whole and problem.data_weights is not None:
        # Deep in a hole, each tile has guessed a level of its own.
        seen = problem.blur.adjoint((problem.data_weights > 0).astype(np.float32))
        is_known = seen > _LEAST_SEEN
        scene = np.where(is_known, scene, _filled(scene, is_known.astype(np.float32)))
    parameters = {"prior_precision": problem.prior_precision}
    if sky is not None:
        parameters["sky"] = sky * problem.noise_sd + problem.offset
    edge_map = slope_edge_map(problem.prior(), scene, problem.ratio**-0.5)
    return in_user_units(problem, scene, parameters, edge_map)


def _filled(image: Array, weights: Array) -> Array:
    """Where the weights fall from 1 to 0, fade into ever coarser averages of the image."""
    if weights.min() > 0.99 or max(image.shape) == 1:
        return image
    total, share = (ndimage.gaussian_filter(v, 1.0)[::2, ::2] for v in (weights * image, weights))
    coarse = _filled(total / np.maximum(share, 1e-6), np.minimum(2 * share, 1))
    fine = ndimage.affine_transform(
        coarse, [0.5, 0.5], output_shape=image.shape, order=1, mode="nearest"
    )
    return weights * image + (1 - weights) * fine


def _likelihood(problem: Problem) -> Likelihood:
    """The problem in its standard units, in the form that can be cut into tiles."""
    if (weights := problem.data_weights) is None:
        return Likelihood(problem.data, problem.blur, 1.0)
    return Likelihood(problem.data, problem.blur, 1.0, np.where(weights, weights, np.nan) ** -0.5)
