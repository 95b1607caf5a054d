"""The Gaussian block update: redraw a window of the scene from its exact conditional law."""

import math
from dataclasses import replace

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.normals import weighted_normal
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.regions import extent, grow, surround, whole
from hpcdeblur.model.types import Array, Region
from hpcdeblur.sampling.block import Block
from hpcdeblur.sampling.precisions import Quadratic
from hpcdeblur.sampling.state import BlockStats, ChainState
from hpcdeblur.sampling.target import Patch
from hpcdeblur.sampling.update import BlockUpdate
from hpcdeblur.solvers.cg import SolveInfo, inner
from hpcdeblur.solvers.solve import solve


class GaussianDraw(BlockUpdate):
    """A fresh draw under a Gaussian prior, at the chain's present precisions."""

    def prepare(self, patch: Patch, reference: Array) -> Patch:
        if self.target.is_gaussian:
            # The reference is the mean, so the pulls of the data and the prior cancel.
            return patch
        prior = patch.operator.prior
        offsets = [-values.astype(np.float32) for values in prior.increments(reference)]
        operator = replace(patch.operator, prior=replace(prior, offsets=offsets))
        return replace(patch, operator=operator)

    def step(self, rng: np.random.Generator, block: Block, state: ChainState) -> BlockStats:
        noise, prior = state.noise_precision, state.prior_precision
        operator = replace(block.patch.operator, noise_precision=noise, prior_precision=prior)
        data = block.patch.shift if self.target.is_gaussian else block.patch.data
        window, anchor = block.geometry.window, self.target.ratio
        info = draw_window(rng, operator, block.scene, window, data, anchor)
        return BlockStats(info, noise, prior, *block_sums(block))


def draw_window(
    rng: np.random.Generator,
    operator: PrecisionOperator,
    scene: Array,
    window: Region,
    data: Array | None,
    anchor: float,
) -> SolveInfo:
    """Replace ``scene[window]`` by a draw, given the rest of the scene.

    The target is ``exp(−λ/2 ‖A x − data‖² − δ/2 ‖D x − offsets‖²)``, with the operator's weights
    in the norms and its prior's offsets. None stands for zeros.

    Notes
    -----
    Perturb the data and the offsets with their own noise, and the least-squares solution is an
    exact draw. Every datum and every increment that touches the window gets a normal, those that
    cross its border included.
    """
    scene[window] = 0
    image = weighted_normal(
        rng, operator.blur.data_shape, operator.noise_precision, operator.data_weights
    )
    if data is not None:
        image += data
    _subtract_halo(image, operator.blur, scene, window)
    rhs = operator.pull_back(image)
    operator.prior.add_perturbation(rng, scene, window, operator.prior_precision, rhs)
    scene[window], info = solve(operator, rhs[window], window, anchor=anchor)
    return info


def block_sums(block: Block) -> tuple[Quadratic, Quadratic]:
    """The block's share of the misfit and, if precisions are redrawn, of the roughness."""
    redraws = block.target.redraws_precisions

    def distance(goal: Array, values: Array, weights: Array | None, own: Region) -> Quadratic:
        gap, values = values[own] - goal[own], values[own]
        weighted = gap if weights is None else gap * weights[own]
        if not redraws:
            return Quadratic(inner(gap, weighted))
        total, cross = inner(gap, weighted), inner(values, weighted)
        square = inner(values, values if weights is None else values * weights[own])
        return Quadratic(total - 2 * cross + square, cross - square, square)

    operator, prior = block.patch.operator, block.patch.operator.prior
    image = operator.blur.forward(block.scene)
    misfit = distance(block.patch.data, image, operator.data_weights, block.geometry.summed[0])
    if not redraws:
        return misfit, Quadratic()
    vertical, horizontal = map(
        distance,
        prior.offsets,
        prior.increments(block.scene),
        prior.weights or (None, None),
        block.geometry.summed[1:],
    )
    return misfit, Quadratic(*(a + b for a, b in zip(vertical, horizontal, strict=True)))


def _subtract_halo(image: Array, blur: Blur, scene: Array, window: Region) -> None:
    """Subtract the blur of a scene that is zero in the window, where that blur is not zero."""
    if extent(window) == scene.shape:
        return
    rows, columns = (k - 1 for k in blur.kernel.shape)
    dark = (
        slice(window[0].start, window[0].stop - rows),
        slice(window[1].start, window[1].stop - columns),
    )
    bands = surround(whole(image.shape), dark)
    # Thin transforms are quicker than a whole one only if they leave out enough.
    if sum(math.prod(extent(grow(band, (rows, columns)))) for band in bands) > image.size:
        bands = [whole(image.shape)]
    for band in bands:
        source = scene[band[0].start : band[0].stop + rows, band[1].start : band[1].stop + columns]
        image[band] -= blur.part(band).forward(source)
