"""One block of one chain: its state, and its part in a sweep.

A block keeps its own copy of its patch. After an update it sends each neighbour the part of its
window that lies in that neighbour's patch. Its core is final for a sweep only once the later
colours have answered, so it records each draw at the start of the next sweep.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.regions import extent
from hpcdeblur.model.types import Array, Region
from hpcdeblur.sampling.edge import draw_edges, first_momenta, sharpen_window
from hpcdeblur.sampling.mean import SMOOTH_SWEEPS
from hpcdeblur.sampling.moments import Moments
from hpcdeblur.sampling.precisions import Quadratic
from hpcdeblur.sampling.streams import stream
from hpcdeblur.sampling.summary import Summary, Tally
from hpcdeblur.sampling.target import Patch, Target
from hpcdeblur.sampling.tiling import Geometry, Index, colour, geometry
from hpcdeblur.sampling.update import draw_window, relax_window
from hpcdeblur.solvers.cg import SolveInfo, inner


class Halo(NamedTuple):
    """New values for a region of the receiver's patch, and when they were drawn."""

    sweep: int
    colour: int
    region: Region
    values: Array


@dataclass(eq=False)
class Block:
    target: Target
    chain: int
    index: Index
    patch: Patch
    scene: Array
    moments: Moments | None
    sweeps: int = 0
    #: The rest of the state under the edge prior. See `hpcdeblur.sampling.edge`.
    momenta: Array | None = None
    #: Called with the block, the draw's number and its deviation on the block's pixels.
    on_draw: Callable[["Block", int, Array], None] | None = None
    inbox: list[Halo] = field(default_factory=list)
    #: The values of the probe pixels in this block, by sweep, until they are collected.
    probe_rows: dict[int, dict[str, float]] = field(default_factory=dict)
    is_settled: bool = True

    @cached_property
    def geometry(self) -> Geometry:
        return geometry(self.target.tiling, self.index)

    @cached_property
    def probes(self) -> dict[str, Index]:
        """The probe pixels that lie in this block, counted from its first pixel."""
        rows, columns = self.target.tiling.pixels(self.index)
        return {
            name: (i - rows.start, j - columns.start)
            for name, (i, j) in self.target.probes.items()
            if rows.start <= i < rows.stop and columns.start <= j < columns.stop
        }

    def in_user_units(self, deviation: Array) -> Array:
        assert self.patch.reference is not None
        return self.patch.reference + np.float64(self.target.noise_sd) * deviation


def start_block(target: Target, chain: int, index: Index, patch: Patch) -> Block:
    """Chain 0 starts at the reference, and the others at levels on either side of it."""
    shape = patch.operator.blur.shape
    if target.noiseless:
        # Each block solves for its window, so the guess matters only in the halos.
        weights = patch.operator.data_weights
        known = np.ones_like(patch.data, bool) if weights is None else weights > 0
        level = patch.data[known].mean() if known.any() else 0.0
        guess = patch.operator.blur.extend(np.where(known, patch.data, level))
        return Block(target, chain, index, patch, guess, None)
    level = (-1) ** chain * min(chain, 2) / target.ratio**0.5
    moments = Moments.empty(extent(target.tiling.pixels(index)))
    scene = np.full(shape, level, np.float32)
    momenta = first_momenta(patch) if target.components else None
    return Block(target, chain, index, patch, scene, moments, momenta=momenta)


def advance(block: Block, summary: Summary) -> tuple[Tally, dict[Index, Halo]]:
    """Do the block's next update, once its inbox holds every neighbour's latest one.

    ``summary`` must be that of the last sweep if precisions are redrawn, and may be older if not.
    """
    settle(block, summary)
    _read_inbox(block, block.sweeps + 1)
    tally = _update(block, summary)
    halos = {
        other: Halo(block.sweeps, colour(block.index), there, block.scene[here].copy())
        for other, (here, there) in block.geometry.routes.items()
    }
    block.sweeps += 1
    block.is_settled = False
    return tally, halos


def settle(block: Block, summary: Summary) -> None:
    """Finish the last sweep: take in the later colours' halos, and record the draw."""
    if not block.is_settled:
        _read_inbox(block, block.sweeps)
        _record(block, block.sweeps - 1)
        if block.target.redraws_precisions:
            block.scene *= summary.stretch
        block.is_settled = True
    if block.moments is not None:
        block.moments.choose(summary.sweeps, summary.best_sweep)


def _read_inbox(block: Block, before_sweep: int) -> None:
    # Windows overlap, so the order of writing must be the order of drawing.
    block.inbox.sort(key=lambda halo: (halo.sweep, halo.colour))
    while block.inbox and block.inbox[0].sweep < before_sweep:
        halo = block.inbox.pop(0)
        block.scene[halo.region] = halo.values


def _update(block: Block, summary: Summary) -> Tally:
    target, patch, window = block.target, block.patch, block.geometry.window
    precisions = summary.noise_precision, summary.prior_precision
    if target.noiseless and target.components and block.sweeps >= SMOOTH_SWEEPS:
        info, energy = sharpen_window(target.mixture, patch, block.scene, window)
        return Tally(info, *precisions, step_energy=energy)
    if target.noiseless:
        info, energy = relax_window(patch.operator, block.scene, window, patch.data, target.ratio)
        return Tally(info, *precisions, step_energy=energy)
    rng = stream(target.seed, block.chain, block.sweeps, *block.index)
    if patch.spectral is not None:
        block.scene, misfit, noise, prior = patch.spectral.draw(rng)
        return Tally(SolveInfo(0, True), noise, prior, Quadratic(misfit))
    operator = replace(patch.operator, noise_precision=precisions[0], prior_precision=precisions[1])
    if block.momenta is not None:
        info = draw_edges(rng, target.mixture, patch, block.scene, block.momenta, window)
    else:
        data = None if target.is_gaussian else patch.data
        info = draw_window(rng, operator, block.scene, window, data, patch.offsets, target.ratio)
    return Tally(info, *precisions, *_sums(block, operator))


def _sums(block: Block, operator: PrecisionOperator) -> tuple[Quadratic, Quadratic]:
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

    blur, prior = operator.blur, operator.prior
    image = blur.forward(block.scene)
    misfit = distance(block.patch.data, image, operator.data_weights, block.geometry.summed[0])
    if not redraws or block.patch.offsets is None:
        return misfit, Quadratic()
    vertical, horizontal = map(
        distance,
        block.patch.offsets,
        prior.increments(block.scene),
        prior.weights or (None, None),
        block.geometry.summed[1:],
    )
    return misfit, Quadratic(*(a + b for a, b in zip(vertical, horizontal, strict=True)))


def _record(block: Block, sweep: int) -> None:
    if block.moments is None or block.patch.reference is None:
        return
    target, draw = block.target, block.scene[block.geometry.visible].copy()
    block.probe_rows[sweep] = {
        name: float(block.patch.reference[pixel]) + target.noise_sd * float(draw[pixel])
        for name, pixel in block.probes.items()
    }
    if sweep >= target.burn_in:
        block.moments.add(sweep, draw)
        if block.on_draw is not None:
            block.on_draw(block, sweep - target.burn_in, draw)
