"""What runs on the workers.

Blocks stay in their worker's memory, and only halos and sums leave it. So the scheduler holds no
history, and can never replay a chain from its start: a task that finds its blocks absent or
further on fails, and the driver returns to the last checkpoint.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from hpcdeblur.campaign import halos
from hpcdeblur.campaign.placement import Key, WorkerId
from hpcdeblur.errors import ClusterError
from hpcdeblur.model.types import Array, Region
from hpcdeblur.sampling.block import Block, Halo, start_block
from hpcdeblur.sampling.serial import Map, advance_all, run_sweeps, settle_all
from hpcdeblur.sampling.state import BlockStats, ChainState, next_state
from hpcdeblur.sampling.subchains import has_hole_at_side
from hpcdeblur.sampling.target import Target, load_patch
from hpcdeblur.sampling.tiling import Index, colour
from hpcdeblur.sampling.variance import error_share
from hpcdeblur.store import checkpoints, maps
from hpcdeblur.store.arrays import StoredArray, flush
from hpcdeblur.store.layout import Store
from hpcdeblur.store.results import publish_regions
from hpcdeblur.store.review import Evidence, Examine, tiles

Row = dict[str, float]
Outcome = tuple[ChainState, Row]
#: Blocks' sums, by sweep.
Stats = dict[int, list[BlockStats]]
#: For each block of another worker that borders this one's: that worker's address and number.
Peers = dict[Key, tuple[str, int]]
_Result = TypeVar("_Result")
_MEASURED_SIDE = 256


class StateLost(ClusterError):
    """A worker has gone, and with it the blocks that it held."""


class Step(NamedTuple):
    """One colour of a round."""

    chain: int
    sweeps: range
    colour: int
    #: Whether the worker has no later colour.
    is_last: bool


@dataclass(eq=False)
class WorkerState:
    """One worker's blocks."""

    store: Store
    target: Target
    samples: StoredArray
    peers: Peers
    #: Maps a function on the worker's threads.
    each: Map = map
    cleanup: ExitStack = field(default_factory=ExitStack)
    blocks: dict[Key, Block] = field(default_factory=dict)
    #: By chain: the sums of the round so far, and the sweep and colour that were last begun.
    stats: dict[int, list[Stats]] = field(default_factory=dict)
    begun: dict[int, tuple[int, int]] = field(default_factory=dict)
    #: Kept draws that have been written, but not yet forced onto the disk.
    unflushed: list[Path] = field(default_factory=list)

    def keep(self, block: Block, draw: int, deviation: Array) -> None:
        settings = self.store.settings
        if settings.keep_every and (draw + 1) % settings.keep_every == 0:
            key = settings.kept(draw) + block.chain, *self.target.tiling.pixels(block.index)
            self.unflushed.extend(self.samples.write(key, block.in_user_units(deviation)))

    def begin(self, chain: int, sweep: int, shade: int) -> list[Block]:
        """The chain's blocks, unless Dask is running a task again because its result was lost."""
        if (sweep, shade) <= self.begun.get(chain, (-1, 0)):
            raise StateLost("A task ran twice.")
        self.begun[chain] = sweep, shade
        return [block for block in self.blocks.values() if block.chain == chain]


_workers: dict[WorkerId, WorkerState] = {}
_limit_lock, _limit, _limit_users = threading.Lock(), ExitStack(), 0


@contextmanager
def _one_maths_thread() -> Iterator[None]:
    """More would fight over the cores, and would change the last bits of a product.

    The limit is the whole process's, so the last to leave lifts it.
    """
    global _limit_users
    with _limit_lock:
        if not _limit_users:
            _limit.enter_context(threadpool_limits(1))
        _limit_users += 1
    try:
        yield
    finally:
        with _limit_lock:
            _limit_users -= 1
            if not _limit_users:
                _limit.close()


def load(
    worker_id: WorkerId,
    store: Store,
    target: Target,
    keys: list[Key],
    peers: Peers,
    threads: int,
    sweeps: int,
) -> None:
    """Read a worker's blocks as they were after so many sweeps."""
    if worker_id in _workers:
        _workers.pop(worker_id).cleanup.close()
    worker = _workers[worker_id] = WorkerState(store, target, store.array("samples"), peers)
    worker.cleanup.enter_context(_one_maths_thread())
    worker.cleanup.callback(worker.blocks.clear)
    if threads > 1:
        pool = ThreadPoolExecutor(threads)
        worker.each = pool.map
        worker.cleanup.callback(pool.shutdown, wait=False, cancel_futures=True)
    halos.listen(_receive)
    inputs = store.likelihood, store.prior_maps, None if target.noiseless else store.reference

    def read(index: Index) -> list[Block]:
        patch = load_patch(target, index, *inputs)
        blocks = [start_block(target, chain, index, patch) for chain, i in keys if i == index]
        for block in blocks:
            block.on_draw = worker.keep
            if sweeps:
                checkpoints.restore_block(store, block, sweeps)
        return blocks

    for blocks in worker.each(read, sorted({index for _, index in keys})):
        worker.blocks |= {(block.chain, block.index): block for block in blocks}


def fit_tile(_worker_id: WorkerId, store: Store, part: maps.Part, index: Index) -> None:
    with _one_maths_thread():
        maps.fit_tile(store, part, index)


def release(group: str) -> None:
    for worker_id in [worker_id for worker_id in list(_workers) if worker_id[0] == group]:
        _workers.pop(worker_id).cleanup.close()


def update(worker_id: WorkerId, step: Step, outcomes: list[Outcome], *_: object) -> list[Stats]:
    """Redraw a worker's blocks of one colour. Its last colour returns the sums of the round."""
    worker, state = _worker(worker_id), outcomes[-1][0]
    blocks = worker.begin(step.chain, step.sweeps.start, step.colour)
    if not step.colour:
        settle_all(blocks, state, worker.each)
    blocks = [block for block in blocks if colour(block.index) == step.colour]
    stats, made = advance_all(blocks, step.sweeps, state, worker.each)
    _deliver(worker_id, step.chain, made)
    worker.stats.setdefault(step.chain, []).append(stats)
    return worker.stats.pop(step.chain) if step.is_last else []


def _deliver(worker_id: WorkerId, chain: int, made: list[Halo]) -> None:
    worker, leaving = _worker(worker_id), defaultdict(list)
    for halo in made:
        if peer := worker.peers.get((chain, halo.receiver)):
            leaving[peer].append(halo)
        else:
            worker.blocks[chain, halo.receiver].receive(halo)
    parcels = [
        halos.Parcel(address, (worker_id[0], number), chain, contents)
        for (address, number), contents in leaving.items()
    ]
    try:
        halos.send(parcels, lambda: _worker(worker_id))
    except OSError as error:
        raise StateLost("A worker cannot reach its neighbour.") from error


def _receive(parcel: halos.Parcel) -> None:
    # If the blocks have gone, their next task will say so.
    if worker := _workers.get(parcel.receiver):
        for halo in parcel.halos:
            worker.blocks[parcel.chain, halo.receiver].receive(halo)


def conclude(
    worker_id: WorkerId, chain: int, sweeps: range, previous: list[Outcome], *sums: list[Stats]
) -> list[Outcome]:
    target, outcomes = _worker(worker_id).target, previous[-1:]
    for sweep in sweeps:
        everything = [each for worker in sums for stats in worker for each in stats[sweep]]
        outcomes.append(next_state(target, chain, outcomes[-1][0], everything))
    return outcomes[1:]


def finish(worker_id: WorkerId, chain: int, outcomes: list[Outcome], *_: object) -> dict[int, Row]:
    """Settle blocks of one chain after its last sweep, and hand over their probes' values."""
    worker, state = _worker(worker_id), outcomes[-1][0]
    blocks = worker.begin(chain, state.sweeps, -1)
    settle_all(blocks, state, worker.each)
    rows: dict[int, Row] = {}
    for block in blocks:
        while block.probe_rows:
            sweep, row = block.probe_rows.popitem()
            rows.setdefault(sweep, {}).update(row)
    return rows


def sweep_whole_image(
    worker_id: WorkerId, chain: int, state: ChainState, count: int, width: int
) -> list[Outcome]:
    """A lone block waits for nobody, so one task can do many of its sweeps."""
    worker = _worker(worker_id)
    [block] = worker.begin(chain, state.sweeps, 0)
    outcomes = run_sweeps({(0, 0): block}, state, count, width, worker.each)
    return [(s, row | block.probe_rows.pop(s.sweeps - 1, {})) for s, row in outcomes]


def on_worker(worker_id: WorkerId, function: Callable[[WorkerState], _Result]) -> _Result:
    return function(_worker(worker_id))


def save_checkpoint(worker: WorkerState) -> None:
    checkpoints.save_blocks(worker.store, list(worker.blocks.values()))
    flush(worker.unflushed)
    worker.unflushed.clear()


def sd_error_shares(worker: WorkerState) -> list[float]:
    """What denoising leaves of the SD's error, in the middle of each block of the first chain."""

    def share(block: Block) -> float:
        assert block.moments is not None
        images = block.moments.images
        starts = (max(n - _MEASURED_SIDE, 0) // 2 for n in images["squares"].shape)
        middle = tuple(slice(start, start + _MEASURED_SIDE) for start in starts)
        part = {name: values[middle] for name, values in images.items()}
        draws = block.sweeps - worker.target.burn_in
        return error_share(part["squares"], part["alternating"], draws, part.get("conditional"))

    return list(worker.each(share, [block for block in worker.blocks.values() if not block.chain]))


def has_holes(worker: WorkerState) -> bool:
    return any(map(has_hole_at_side, worker.blocks.values()))


def save_reference(worker: WorkerState) -> None:
    unit, files = np.float64(worker.target.noise_sd), []
    for block in worker.blocks.values():
        files += worker.store.reference.write(block.index, unit * block.scene)
    flush(files)


def publish(worker: WorkerState) -> None:
    list(worker.each(lambda region: publish_regions(worker.store, [region]), _own_regions(worker)))


def examine_tiles(examine: Examine, worker: WorkerState) -> list[Evidence]:
    own = [tile for region in _own_regions(worker) for tile in tiles(worker.store, region)]
    return list(worker.each(examine, own))


def _own_regions(worker: WorkerState) -> list[Region]:
    """Those of all the workers cover the image once."""
    return [worker.target.tiling.pixels(index) for chain, index in worker.blocks if chain == 0]


def _worker(worker_id: WorkerId) -> WorkerState:
    if worker_id not in _workers:
        raise StateLost("A worker was restarted.")
    return _workers[worker_id]
