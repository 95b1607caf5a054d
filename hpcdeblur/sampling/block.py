"""One block of one chain: its state, and its part in a sweep.

A block keeps its own copy of its patch. After an update it sends each neighbour the part of its
window that lies in that neighbour's patch. Its core is final for a sweep only once the later
colours have answered, so a draw is made by `advance` and recorded later, by `settle`. Threads may
do either for several sweeps at once, if those belong to different subchains.
"""

import copy
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcdeblur.model.regions import extent, intersect, within
from hpcdeblur.model.types import Array, Region
from hpcdeblur.sampling.moments import Moments, moment_types
from hpcdeblur.sampling.state import BlockStats, ChainState
from hpcdeblur.sampling.streams import stream
from hpcdeblur.sampling.target import Patch, Target
from hpcdeblur.sampling.tiling import Geometry, Index, Tiling, colour, geometry


class Halo(NamedTuple):
    """New values for a region of the receiver's patch, and when they were drawn."""

    receiver: Index
    sweep: int
    colour: int
    region: Region
    #: A stack: the scene, and then the hidden arrays that `BlockUpdate.shared` names.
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
    #: All that each subchain needs of its last scene. See `Geometry.seams`.
    seams: Array
    moments: Moments | None = None
    #: Those that are settled.
    sweeps: int = 0
    #: Called with the block, the draw's number and its deviation on the block's pixels.
    on_draw: Callable[["Block", int, Array], None] | None = None
    #: By sweep: halos, scenes that wait to be settled, and draws that wait for an earlier one.
    inbox: dict[int, list[Halo]] = field(default_factory=dict)
    drawn: dict[int, Array] = field(default_factory=dict)
    queued: dict[int, tuple[Array, Array] | None] = field(default_factory=dict)
    #: The values of the probe pixels in this block, by sweep, until they are collected.
    probe_rows: dict[int, dict[str, float]] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)

    @cached_property
    def geometry(self) -> Geometry:
        return geometry(self.target.tiling, self.index)

    @cached_property
    def probes(self) -> dict[str, Region]:
        """The traced regions whose middle lies in this block, counted from its first pixel."""
        own = self.target.tiling.pixels(self.index)
        return {
            name: within(intersect(region, own), own)
            for name, region in self.target.traced.items()
            if all(
                part.start <= (span.start + span.stop) // 2 < part.stop
                for part, span in zip(own, region, strict=True)
            )
        }

    def receive(self, halo: Halo) -> None:
        self.inbox.setdefault(halo.sweep, []).append(halo)

    def in_user_units(self, deviation: Array) -> Array:
        assert self.patch.reference is not None
        return self.patch.reference + np.float64(self.target.noise_sd) * deviation


def start_block(target: Target, chain: int, index: Index, patch: Patch) -> Block:
    scene, hidden = target.update.init(patch, chain), target.update.init_hidden(patch, chain)
    seams = np.zeros(
        (target.subchains, seam_pixels(target.tiling, target.subchains, index)), np.float32
    )
    block = Block(target, chain, index, patch, scene, hidden, seams)
    if not target.noiseless:
        shape = extent(target.tiling.pixels(index))
        types = moment_types(target).items()
        images: dict[str, Array] = {name: np.zeros(shape, kind) for name, kind in types}
        if target.conditions_draws:
            images["conditional"][:] = 1 / patch.operator.diagonal()[block.geometry.visible]
        block.moments = Moments(images)
    return block


def seam_pixels(tiling: Tiling, subchains: int, index: Index) -> int:
    """For each subchain. A single one keeps its whole scene instead."""
    regions = geometry(tiling, index).seams if subchains > 1 else []
    return sum(math.prod(extent(region)) for region in regions)


def advance(block: Block, sweep: int, state: ChainState) -> tuple[BlockStats, list[Halo]]:
    """Redraw the window, once the inbox holds this sweep's halos of the earlier colours.

    ``state`` must be that of the last sweep if precisions are redrawn, and may be older if not.
    """
    own = copy.copy(block)
    own.patch = _patch_for(block, sweep)
    if sweep > block.sweeps:
        own.scene = np.zeros_like(block.scene)
    for values, region in _seams(block, sweep):
        own.scene[region] = values
    _read_inbox(block, sweep, own.scene)
    rng = stream(block.target.seed, block.chain, sweep, *block.index)
    stats = block.target.update.step(rng, own, state)
    block.drawn[sweep] = own.scene
    layers = _layers(block, own.scene)
    return stats, [
        Halo(other, sweep, colour(block.index), there, np.stack([each[here] for each in layers]))
        for other, (here, there) in block.geometry.routes.items()
    ]


def settle(block: Block, sweep: int, state: ChainState) -> None:
    """Finish a sweep, once the inbox holds the later colours' halos, and record its draw."""
    target, scene = block.target, block.drawn.pop(sweep)
    _read_inbox(block, sweep, scene)
    target.update.compose(block, scene)
    for values, region in _seams(block, sweep):
        values[:] = scene[region]
    found = _record(block, sweep, scene)
    if target.redraws_precisions:
        scene *= state.stretch
    with block.lock:
        if sweep >= max(block.queued, default=block.sweeps):
            block.scene = scene
        block.queued[sweep] = found
        # Rounding depends on the order of a sum, and threads finish in any order.
        while block.sweeps in block.queued:
            if (found := block.queued.pop(block.sweeps)) and block.moments is not None:
                block.moments.add(block.sweeps, block.sweeps - target.burn_in, *found)
            block.sweeps += 1
        if block.moments is not None:
            block.moments.choose(state.sweeps, state.best_sweep)


def _patch_for(block: Block, sweep: int) -> Patch:
    target = block.target
    if target.psf_error is None or target.noiseless:
        return block.patch
    return target.update.with_psf_change(block.patch, target.psf_change(block.chain, sweep))


def _seams(block: Block, sweep: int) -> Iterator[tuple[Array, Region]]:
    """The stored values of this sweep's subchain, and where in the patch they lie."""
    values = block.seams[sweep % len(block.seams)]
    for region in block.geometry.seams if values.size else ():
        part, values = np.split(values, [math.prod(extent(region))])
        yield part.reshape(extent(region)), region


def _read_inbox(block: Block, sweep: int, scene: Array) -> None:
    # Windows overlap, so the order of writing must be the order of drawing.
    for halo in sorted(block.inbox.pop(sweep, ()), key=lambda halo: halo.colour):
        for layer, values in zip(_layers(block, scene), halo.values, strict=True):
            layer[halo.region] = values


def _layers(block: Block, scene: Array) -> list[Array]:
    return [scene, *(block.hidden[name] for name in block.target.update.shared)]


def _record(block: Block, sweep: int, scene: Array) -> tuple[Array, Array] | None:
    """After the burn-in, returns what `Moments.add` takes."""
    if block.moments is None or block.patch.reference is None:
        return None
    target = block.target
    draw = scene[block.geometry.visible] + target.update.doubt(block, sweep)
    block.probe_rows[sweep] = {
        name: float(np.sum(block.patch.reference[part] + target.noise_sd * draw[part].astype("f8")))
        for name, part in block.probes.items()
    }
    if sweep < target.burn_in:
        return None
    if block.on_draw is not None:
        block.on_draw(block, sweep - target.burn_in, draw)
    if not target.conditions_draws:
        return draw, draw
    operator, shift = block.patch.operator, _patch_for(block, sweep).shift
    pull = operator.apply(scene)
    if shift is not None:
        pull -= operator.pull_back(shift)
    return draw, draw - block.moments.images["conditional"] * pull[block.geometry.visible]
