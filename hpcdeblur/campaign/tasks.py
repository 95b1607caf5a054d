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
from hpcdeblur.sampling.state import BlockStats, ChainState, next_state
from hpcdeblur.sampling.target import Target, load_patch
from hpcdeblur.sampling.tiling import Index, colour
from hpcdeblur.sampling.variance import error_share
from hpcdeblur.store import checkpoints, maps
from hpcdeblur.store.arrays import StoredArray, flush
from hpcdeblur.store.layout import Store
from hpcdeblur.store.results import publish_regions

#: A group's name, and a worker's number in it. Threaded workers share this module.
WorkerId = tuple[str, int]
Row = dict[str, float]
Outcome = tuple[ChainState, Row]
Halos = dict[Index, Halo]
_Result = TypeVar("_Result")
_MEASURED_SIDE = 256


class StateLost(ClusterError):
    """A worker has gone, and with it the blocks that it held."""


@dataclass(eq=False)
class WorkerState:
    """One worker's blocks."""

    store: Store
    target: Target
    samples: StoredArray
    thread_limits: Any
    blocks: dict[Key, Block] = field(default_factory=dict)
    stats: dict[tuple[Key, int], BlockStats] = field(default_factory=dict)
    #: Kept draws that have been written, but not yet forced onto the disk.
    unflushed: list[Path] = field(default_factory=list)

    def keep(self, block: Block, draw: int, deviation: Array) -> None:
        settings = self.store.settings
        if settings.keep_every and (draw + 1) % settings.keep_every == 0:
            key = settings.kept(draw) + block.chain, *self.target.tiling.pixels(block.index)
            self.unflushed += self.samples.write(key, block.in_user_units(deviation))


_workers: dict[WorkerId, WorkerState] = {}


def load(worker_id: WorkerId, store: Store, target: Target, keys: list[Key], sweeps: int) -> None:
    """Read a worker's blocks as they were after so many sweeps."""
    # More threads would fight over the cores, and would change the last bits of a product.
    worker = WorkerState(store, target, store.array("samples"), threadpool_limits(1))
    _workers[worker_id] = worker
    inputs = store.likelihood, store.prior_maps, None if target.noiseless else store.reference
    patches = {index: load_patch(target, index, *inputs) for index in {index for _, index in keys}}
    for chain, index in keys:
        block = worker.blocks[chain, index] = start_block(target, chain, index, patches[index])
        block.on_draw = worker.keep
        if sweeps:
            checkpoints.restore_block(store, block, sweeps)


def fit_tile(_worker_id: WorkerId, store: Store, part: maps.Part, index: Index) -> None:
    with threadpool_limits(1):
        maps.fit_tile(store, part, index)


def release(group: str) -> None:
    for worker_id in [worker_id for worker_id in reversed(_workers) if worker_id[0] == group]:
        worker = _workers.pop(worker_id)
        worker.blocks.clear()
        worker.thread_limits.restore_original_limits()


def update(worker_id: WorkerId, key: Key, sweep: int, outcome: Outcome, *received: Halos) -> Halos:
    """Update one block. Returns the halos for neighbours on other workers."""
    worker = _worker(worker_id)
    block = _block_at(worker, key, sweep)
    block.inbox += [halos[block.index] for halos in received if block.index in halos]
    worker.stats[key, sweep], halos = advance(block, outcome[0])
    for index in [index for index in halos if (block.chain, index) in worker.blocks]:
        worker.blocks[block.chain, index].inbox.append(halos.pop(index))
    return halos


def gather_stats(
    worker_id: WorkerId, keys: list[Key], sweep: int, *_updates: Halos
) -> list[BlockStats]:
    worker = _worker(worker_id)
    if any((key, sweep) not in worker.stats for key in keys):
        raise StateLost("A task ran twice.")
    return [worker.stats.pop((key, sweep)) for key in keys]


def conclude(
    worker_id: WorkerId, chain: int, previous: Outcome, *stats: list[BlockStats]
) -> Outcome:
    everything = [each for part in stats for each in part]
    return next_state(_worker(worker_id).target, chain, previous[0], everything)


def finish(
    worker_id: WorkerId, keys: list[Key], outcome: Outcome, *received: Halos
) -> dict[int, Row]:
    """Settle blocks of one chain after its last sweep, and hand over their probes' values."""
    worker, state = _worker(worker_id), outcome[0]
    rows: dict[int, Row] = {}
    for key in keys:
        block = _block_at(worker, key, state.sweeps)
        sent = [halos[block.index] for halos in received if block.index in halos]
        # Those of earlier colours were taken in by the update itself.
        block.inbox += [halo for halo in sent if halo.colour > colour(block.index)]
        settle(block, state)
        while block.probe_rows:
            sweep, row = block.probe_rows.popitem()
            rows.setdefault(sweep, {}).update(row)
    return rows


def sweep_whole_image(
    worker_id: WorkerId, chain: int, state: ChainState, count: int
) -> list[Outcome]:
    """A lone block waits for nobody, so one task can do many of its sweeps."""
    block = _block_at(_worker(worker_id), (chain, (0, 0)), state.sweeps)
    outcomes = run_sweeps({(0, 0): block}, state, count)
    return [(s, row | block.probe_rows.pop(s.sweeps - 1, {})) for s, row in outcomes]


def on_worker(worker_id: WorkerId, function: Callable[[WorkerState], _Result]) -> _Result:
    return function(_worker(worker_id))


def save_checkpoint(worker: WorkerState) -> None:
    checkpoints.save_blocks(worker.store, list(worker.blocks.values()))
    flush(worker.unflushed)
    worker.unflushed.clear()


def sd_error_shares(worker: WorkerState) -> list[float]:
    """What denoising leaves of the SD's error, in the middle of each block of the first chain."""
    shares = []
    for (chain, _), block in worker.blocks.items():
        if not chain and block.moments is not None:
            images = block.moments.images
            starts = (max(n - _MEASURED_SIDE, 0) // 2 for n in images["squares"].shape)
            middle = tuple(slice(start, start + _MEASURED_SIDE) for start in starts)
            part = {name: values[middle] for name, values in images.items()}
            draws = block.sweeps - worker.target.burn_in
            sums = part["squares"], part["alternating"]
            shares.append(error_share(*sums, draws, part.get("conditional")))
    return shares


def save_reference(worker: WorkerState) -> None:
    unit, files = np.float64(worker.target.noise_sd), []
    for block in worker.blocks.values():
        files += worker.store.reference.write(block.index, unit * block.scene)
    flush(files)


def publish(worker: WorkerState) -> None:
    regions = [worker.target.tiling.pixels(index) for chain, index in worker.blocks if chain == 0]
    publish_regions(worker.store, regions)


def _worker(worker_id: WorkerId) -> WorkerState:
    if worker_id not in _workers:
        raise StateLost("A worker was restarted.")
    return _workers[worker_id]


def _block_at(worker: WorkerState, key: Key, sweep: int) -> Block:
    block = worker.blocks.get(key)
    if block is None or block.sweeps != sweep:
        raise StateLost("A task ran twice.")
    return block
