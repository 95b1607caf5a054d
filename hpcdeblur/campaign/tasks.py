"""What runs on the workers.

Blocks stay in their worker's memory, and only halos and sums pass through Dask. So the scheduler
holds no history, and can never replay a chain from its start: a task that finds its block absent
or at another sweep fails, and the driver returns to the last checkpoint.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from hpcdeblur.campaign.placement import Key
from hpcdeblur.errors import ClusterError
from hpcdeblur.model.types import Array
from hpcdeblur.sampling.block import Block, Halo, advance, settle, start_block
from hpcdeblur.sampling.serial import run_sweeps
from hpcdeblur.sampling.summary import Summary, Tally, summarise
from hpcdeblur.sampling.target import Target, load_patch
from hpcdeblur.sampling.tiling import Index, colour
from hpcdeblur.store import checkpoints
from hpcdeblur.store.arrays import StoredArray, flush
from hpcdeblur.store.layout import Store
from hpcdeblur.store.results import publish_regions

#: A crew's name, and a worker's number in it. Threaded workers share this module.
Seat = tuple[str, int]
Row = dict[str, float]
Outcome = tuple[Summary, Row]
Halos = dict[Index, Halo]
_Result = TypeVar("_Result")


class StateLost(ClusterError):
    """A worker has gone, and with it the blocks that it held."""


@dataclass(eq=False)
class Share:
    """One worker's blocks."""

    store: Store
    target: Target
    samples: StoredArray
    thread_limits: Any
    blocks: dict[Key, Block] = field(default_factory=dict)
    tallies: dict[tuple[Key, int], Tally] = field(default_factory=dict)
    #: Kept draws that have been written, but not yet forced onto the disk.
    unflushed: list[Path] = field(default_factory=list)

    def keep(self, block: Block, draw: int, deviation: Array) -> None:
        settings = self.store.settings
        if settings.keep_every and (draw + 1) % settings.keep_every == 0:
            key = settings.kept(draw) + block.chain, *self.target.tiling.pixels(block.index)
            self.unflushed += self.samples.write(key, block.in_user_units(deviation))


_shares: dict[Seat, Share] = {}


def load(seat: Seat, store: Store, target: Target, keys: list[Key], sweeps: int) -> None:
    """Read a worker's blocks as they were after so many sweeps."""
    # More threads would fight over the cores, and would change the last bits of a product.
    share = Share(store, target, store.array("samples"), threadpool_limits(1))
    _shares[seat] = share
    inputs = store.inputs(with_reference=not target.noiseless)
    patches = {index: load_patch(target, index, inputs) for index in {index for _, index in keys}}
    for chain, index in keys:
        block = share.blocks[chain, index] = start_block(target, chain, index, patches[index])
        block.on_draw = share.keep
        if sweeps:
            checkpoints.restore_block(store, block, sweeps)


def release(crew: str) -> None:
    for seat in [seat for seat in reversed(_shares) if seat[0] == crew]:
        share = _shares.pop(seat)
        share.blocks.clear()
        share.thread_limits.restore_original_limits()


def update(seat: Seat, key: Key, sweep: int, outcome: Outcome, *received: Halos) -> Halos:
    """Update one block. Returns the halos for neighbours on other workers."""
    share = _share(seat)
    block = _block_at(share, key, sweep)
    block.inbox += [halos[block.index] for halos in received if block.index in halos]
    share.tallies[key, sweep], halos = advance(block, outcome[0])
    for index in [index for index in halos if (block.chain, index) in share.blocks]:
        share.blocks[block.chain, index].inbox.append(halos.pop(index))
    return halos


def gather_tallies(seat: Seat, keys: list[Key], sweep: int, *_updates: Halos) -> list[Tally]:
    share = _share(seat)
    if any((key, sweep) not in share.tallies for key in keys):
        raise StateLost("A task ran twice.")
    return [share.tallies.pop((key, sweep)) for key in keys]


def conclude(seat: Seat, chain: int, previous: Outcome, *tallies: list[Tally]) -> Outcome:
    everything = [tally for part in tallies for tally in part]
    return summarise(_share(seat).target, chain, previous[0], everything)


def finish(seat: Seat, keys: list[Key], outcome: Outcome, *received: Halos) -> dict[int, Row]:
    """Settle blocks of one chain after its last sweep, and hand over their probes' values."""
    share, summary = _share(seat), outcome[0]
    rows: dict[int, Row] = {}
    for key in keys:
        block = _block_at(share, key, summary.sweeps)
        sent = [halos[block.index] for halos in received if block.index in halos]
        # Those of earlier colours were taken in by the update itself.
        block.inbox += [halo for halo in sent if halo.colour > colour(block.index)]
        settle(block, summary)
        while block.probe_rows:
            sweep, row = block.probe_rows.popitem()
            rows.setdefault(sweep, {}).update(row)
    return rows


def sweep_whole_image(seat: Seat, chain: int, summary: Summary, count: int) -> list[Outcome]:
    """A lone block waits for nobody, so one task can do many of its sweeps."""
    block = _block_at(_share(seat), (chain, (0, 0)), summary.sweeps)
    outcomes = run_sweeps({(0, 0): block}, summary, count)
    return [(s, row | block.probe_rows.pop(s.sweeps - 1, {})) for s, row in outcomes]


def on_share(seat: Seat, function: Callable[[Share], _Result]) -> _Result:
    return function(_share(seat))


def save_checkpoint(share: Share) -> None:
    checkpoints.save_blocks(share.store, list(share.blocks.values()))
    flush(share.unflushed)
    share.unflushed.clear()


def save_reference(share: Share) -> None:
    unit, files = np.float64(share.target.noise_sd), []
    for block in share.blocks.values():
        files += share.store.reference.write(block.index, unit * block.scene)
    flush(files)


def publish(share: Share) -> None:
    regions = [share.target.tiling.pixels(index) for chain, index in share.blocks if chain == 0]
    publish_regions(share.store, regions)


def _share(seat: Seat) -> Share:
    if seat not in _shares:
        raise StateLost("A worker was restarted.")
    return _shares[seat]


def _block_at(share: Share, key: Key, sweep: int) -> Block:
    block = share.blocks.get(key)
    if block is None or block.sweeps != sweep:
        raise StateLost("A task ran twice.")
    return block
