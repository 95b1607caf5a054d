"""The block update under the edge prior.

Each Gaussian of the mixture is the narrowest one, spread by a Gaussian *offset* (Geman and Yang,
1995). Given the offsets the posterior is Gaussian and its precision is stationary, so the smooth
prior's solver draws the window.

Alternating plainly between the two is a random walk in steps of the narrowest width, which is
slow to move an edge. So both draws are over-relaxed (Adler, 1981): each lands on the far side of
its conditional mean, and an edge that has begun to move keeps going. The offsets, standardised by
their conditional law, carry that *momentum* from sweep to sweep. Under the target they are white
noise and independent of the scene, so each block may keep its own and need not exchange them.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.normals import normal
from hpcdeblur.model.types import Array, Region, Shape
from hpcdeblur.priors.mixture import Mixture
from hpcdeblur.sampling.block import Block
from hpcdeblur.sampling.gaussian import GaussianDraw, block_sums, draw_window
from hpcdeblur.sampling.mean import MeanSolve
from hpcdeblur.sampling.reach import overlap_for_draws
from hpcdeblur.sampling.state import BlockStats, ChainState
from hpcdeblur.sampling.target import Patch
from hpcdeblur.solvers.cg import SolveInfo, inner
from hpcdeblur.solvers.solve import solve

if TYPE_CHECKING:
    from hpcdeblur.priors.edge import Edge

#: The correlation, negated, of each draw with the one before, given everything else. Nearer to 1
#: edges move faster, but the SD of flat areas settles more slowly.
SCENE_RELAXATION, OFFSET_RELAXATION = 0.8, 0.97

# Small enough for the temporaries to stay in the cache.
_BATCH = 16384
# The weights will change again, so an exact solve would be wasted.
_SHARPENING_STEPS = 8
#: The start takes so many sweeps towards the smooth mean, and then so many towards a mode.
SMOOTH_SWEEPS, _SHARPENING_SWEEPS = 2, 10


class ModeSearch(MeanSolve):
    """The reference is only the chain's start, and need not converge."""

    goal = "the start"

    def overlap(self) -> Shape:
        return overlap_for_draws(self.target.tiling.blur.kernels[-1], self.target.ratio)

    def move(self, block: Block) -> tuple[SolveInfo, float]:
        if block.sweeps < SMOOTH_SWEEPS:
            return super().move(block)
        return sharpen_window(_mixture(block), block.patch, block.scene, block.geometry.window)

    def is_done(self, steps: list[float]) -> bool:
        return len(steps) >= SMOOTH_SWEEPS + _SHARPENING_SWEEPS


class EdgeDraw(GaussianDraw):
    # The momenta, and the slopes and steps of the patch in hand.
    bytes_per_pixel, workspace_bytes = 8, 28
    # An over-relaxed draw would overshoot after a sudden change.
    psf_sweeps = 12

    def hidden_shapes(self, shape: Shape) -> dict[str, tuple[int, ...]]:
        increments = Laplacian(self.target.tiling.blur.boundary).shapes(shape)
        return {"momenta": (2, *np.max(increments, axis=0).tolist())}

    def step(self, rng: np.random.Generator, block: Block, state: ChainState) -> BlockStats:
        momenta, window = block.hidden["momenta"], block.geometry.window
        info = draw_edges(rng, _mixture(block), block.patch, block.scene, momenta, window)
        return BlockStats(info, state.noise_precision, state.prior_precision, *block_sums(block))


def _mixture(block: Block) -> Mixture:
    return cast("Edge", block.target.prior).mixture(block.target.noise_sd)


def sharpen_window(
    mixture: Mixture, patch: Patch, scene: Array, window: Region
) -> tuple[SolveInfo, float]:
    """Move the window towards a mode, by a step of reweighted least squares.

    Also returns ``sᵀ H s`` for the step ``s``.
    """
    blur, prior = patch.operator.blur, patch.operator.prior
    increments = [values.astype(np.float32) for values in prior.increments(scene)]
    weights = mixture.weights(np.square(prior.paired(increments)).sum(axis=0))
    prior = replace(prior, weights=prior.unpaired(weights))
    operator = replace(patch.operator, prior=prior, prior_precision=mixture.core_precision)
    rhs = operator.pull_back((blur.forward(scene) - patch.data).astype(np.float32))
    prior.add_weighted(increments, mixture.core_precision, rhs)
    step, info = solve(operator, rhs[window], window, tolerance=0, steps=_SHARPENING_STEPS)
    scene[window] -= step
    return SolveInfo(info.iterations, True), abs(inner(rhs[window], step))


def draw_edges(
    rng: np.random.Generator,
    mixture: Mixture,
    patch: Patch,
    scene: Array,
    momenta: Array,
    window: Region,
) -> SolveInfo:
    """Update ``scene[window]`` and ``momenta`` in place, leaving the posterior unchanged."""
    prior = patch.operator.prior
    slopes = np.zeros_like(momenta)
    for place, own, reference in zip(
        prior.unpaired(slopes), prior.increments(scene), prior.offsets, strict=True
    ):
        np.subtract(own, reference, out=place)
    gains = np.empty_like(momenta[0])
    rows = max(_BATCH // gains.shape[1], 1)
    for band in (slice(start, start + rows) for start in range(0, len(gains), rows)):
        gains[band] = _draw_offsets(rng, mixture, slopes[:, band], momenta[:, band])
    offsets = prior.unpaired(slopes)
    for values, reference in zip(offsets, prior.offsets, strict=True):
        values += reference

    # A draw with less noise, stretched away from the old scene, is Adler's over-relaxed draw.
    cooling = (1 + SCENE_RELAXATION) / (1 - SCENE_RELAXATION)
    ratio = mixture.core_precision
    operator = replace(
        patch.operator,
        prior=replace(prior, offsets=offsets),
        noise_precision=cooling,
        prior_precision=cooling * ratio,
    )
    old = scene.copy()
    info = draw_window(rng, operator, scene, window, patch.data, ratio)
    step = scene - old
    step *= 1 + SCENE_RELAXATION
    np.add(old, step, out=scene)

    # The offsets have stayed, and their conditional means have moved with the scene.
    for values, gain, change in zip(
        prior.unpaired(momenta),
        prior.unpaired(gains),
        prior.increments(step),
        strict=True,
    ):
        change *= gain
        values -= change
    return info


def _draw_offsets(
    rng: np.random.Generator, mixture: Mixture, slopes: Array, momenta: Array
) -> Array:
    """Choose each pixel's Gaussian, turn its momenta round, and replace its slopes by offsets.

    Returns the momentum lost for each unit by which an increment then grows.
    """
    bounds = mixture.terms(np.square(slopes[0]) + np.square(slopes[1]))
    for k in range(1, len(bounds)):
        bounds[k] += bounds[k - 1]
    level = rng.random(bounds[0].shape, np.float32)
    level *= bounds[-1] + 1

    # Given the slope, an offset has the mean share · slope and the variance share · core².
    core, shares = float(mixture.widths[0]), 1 - (mixture.widths[0] / mixture.widths) ** 2
    root = np.zeros_like(level)
    for bound, rise in zip(bounds, np.diff(np.sqrt(shares)).astype(np.float32), strict=True):
        root += (level >= bound) * rise

    momenta *= -OFFSET_RELAXATION
    momenta += normal(rng, momenta.shape, math.sqrt(1 - OFFSET_RELAXATION**2))
    slopes *= root
    slopes += core * momenta
    slopes *= root
    return root / core
