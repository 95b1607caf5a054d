"""One block of one chain: its state, and its part in a sweep.

A block keeps its own copy of its patch. After an update it sends each neighbour the part of its
window that lies in that neighbour's patch. Its core is final for a sweep only once the later
colours have answered, so it records each draw at the start of the next sweep.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcdeblur.model.regions import extent
from hpcdeblur.model.types import Array, Region
from hpcdeblur.sampling.moments import Moments, moment_types
from hpcdeblur.sampling.state import BlockStats, ChainState
from hpcdeblur.sampling.streams import stream
from hpcdeblur.sampling.target import Patch, Target
from hpcdeblur.sampling.tiling import Geometry, Index, colour, geometry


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
    #: The rest of its state. See `BlockUpdate.hidden_shapes`.
    hidden: dict[str, Array]
    moments: Moments | None = None
    sweeps: int = 0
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
    scene = target.update.init(patch, chain)
    shapes = target.update.hidden_shapes(patch.operator.blur.shape)
    hidden = {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
    block = Block(target, chain, index, patch, scene, hidden)
    if not target.noiseless:
        shape = extent(target.tiling.pixels(index))
        types = moment_types(target).items()
        images: dict[str, Array] = {name: np.zeros(shape, kind) for name, kind in types}
        if target.conditions_draws:
            images["conditional"][:] = 1 / patch.operator.diagonal()[block.geometry.visible]
        block.moments = Moments(images)
    return block


def advance(block: Block, state: ChainState) -> tuple[BlockStats, dict[Index, Halo]]:
    """Do the block's next update, once its inbox holds every neighbour's latest one.

    ``state`` must be that of the last sweep if precisions are redrawn, and may be older if not.
    """
    settle(block, state)
    _read_inbox(block, block.sweeps + 1)
    rng = stream(block.target.seed, block.chain, block.sweeps, *block.index)
    stats = block.target.update.step(rng, block, state)
    halos = {
        other: Halo(block.sweeps, colour(block.index), there, block.scene[here].copy())
        for other, (here, there) in block.geometry.routes.items()
    }
    block.sweeps += 1
    block.is_settled = False
    return stats, halos


def settle(block: Block, state: ChainState) -> None:
    """Finish the last sweep: take in the later colours' halos, and record the draw."""
    if not block.is_settled:
        _read_inbox(block, block.sweeps)
        _record(block, block.sweeps - 1)
        if block.target.redraws_precisions:
            block.scene *= state.stretch
        block.is_settled = True
    if block.moments is not None:
        block.moments.choose(state.sweeps, state.best_sweep)


def _read_inbox(block: Block, before_sweep: int) -> None:
    # Windows overlap, so the order of writing must be the order of drawing.
    block.inbox.sort(key=lambda halo: (halo.sweep, halo.colour))
    while block.inbox and block.inbox[0].sweep < before_sweep:
        halo = block.inbox.pop(0)
        block.scene[halo.region] = halo.values


def _record(block: Block, sweep: int) -> None:
    if block.moments is None or block.patch.reference is None:
        return
    target, draw = block.target, block.scene[block.geometry.visible].copy()
    block.probe_rows[sweep] = {
        name: float(block.patch.reference[pixel]) + target.noise_sd * float(draw[pixel])
        for name, pixel in block.probes.items()
    }
    if sweep >= target.burn_in:
        spread = draw
        if target.conditions_draws:
            pull = block.patch.operator.apply(block.scene)[block.geometry.visible]
            spread = draw - block.moments.images["conditional"] * pull
        block.moments.add(sweep, sweep - target.burn_in, draw, spread)
        if block.on_draw is not None:
            block.on_draw(block, sweep - target.burn_in, draw)
