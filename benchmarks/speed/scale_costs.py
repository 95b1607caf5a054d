"""What the model of a cluster is made from: the CPU time of each kind of work, and of Dask."""

import ctypes
import math
import os
import signal
import tempfile
import time
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numba
import numpy as np

import hpcdeblur
from hpcdeblur.api.create import create_store, plan_run
from hpcdeblur.campaign import halos, tasks
from hpcdeblur.campaign.group import WorkerGroup
from hpcdeblur.campaign.pools import local_pool
from hpcdeblur.model.regions import extent
from hpcdeblur.model.scenes import radiograph, reference_psf
from hpcdeblur.options import ChainOptions, ModelOptions, RunOptions
from hpcdeblur.sampling import serial
from hpcdeblur.sampling.block import advance, settle, start_block
from hpcdeblur.sampling.gaussian import GaussianDraw
from hpcdeblur.sampling.state import BlockStats, first_state
from hpcdeblur.sampling.target import load_patch
from hpcdeblur.sampling.tiling import colour, geometry, plan_tiling
from hpcdeblur.solvers.cg import SolveInfo
from hpcdeblur.store import maps
from hpcdeblur.store.layout import copy_image
from speed.measure import GIVEN, WORKERS

DRAWS, ROUNDS = 3, 3
#: On each worker: what it has noted since it was last asked.
_notes = defaultdict(list)


class Work(NamedTuple):
    """CPU seconds of a default run."""

    store: object
    #: In the driver, before any worker can begin: the global fits, and copying one pixel.
    start: float
    copy: float
    #: For each tile, the noise's maps and the prior's.
    fit: np.ndarray
    #: For each block and each pixel of its patch. The mean has a row for each pass.
    mean: np.ndarray
    draw: np.ndarray
    settle: float
    #: For each block: reading it twice, and saving the mean, a checkpoint and the results.
    files: float
    #: By the side of a block, from `_measure_block`.
    blocks: dict


class Overhead(NamedTuple):
    """Of one round."""

    tasks: float
    #: CPU seconds a task in the driver's process, and the part of that spent before any can run.
    scheduler: float
    submission: float
    #: CPU seconds a task in the workers, beside the updates themselves.
    worker: float
    sent: float
    needed: float


def _timed(owner, name, note):
    function = getattr(owner, name)

    def timed(*arguments):
        # Zarr works in a thread of its own. Updates do not, and halos may arrive meanwhile.
        clock = time.thread_time if owner is serial else time.process_time
        start = clock()
        result = function(*arguments)
        key, value = note(clock() - start, *arguments)
        _notes[key].append(value)
        return result

    setattr(owner, name, timed)


def _watch_work():
    def update(seconds, block, sweep, _state):
        key = "mean" if block.target.noiseless else "draw", sweep
        return key, (block.index, seconds / block.scene.size)

    def settled(seconds, block, *_):
        return ("settle", block.target.noiseless), seconds / block.scene.size

    _timed(serial, "advance", update)
    _timed(serial, "settle", settled)
    _timed(maps, "fit_tile", lambda seconds, _store, _part, index: (("fit", index), seconds))
    for name in "load", "on_worker":
        _timed(tasks, name, lambda seconds, *_: ("files", seconds))


def _watch_overhead():
    """Blocks keep their halos and sums, but solve nothing."""
    GaussianDraw.step = lambda *_: BlockStats(SolveInfo(0, True), 1.0, 1.0)
    for name in "advance", "settle":
        _timed(serial, name, lambda seconds, *_: ("updates", seconds))
    send = halos.send

    def counted(parcels, *arguments):
        _notes["sent"] += [halo.values.nbytes for parcel in parcels for halo in parcel.halos]
        send(parcels, *arguments)

    halos.send = counted


def _hand_over():
    notes = dict(_notes, clock=[time.process_time()])
    _notes.clear()
    return notes


def _collect(client, workers=None):
    notes = defaultdict(list)
    for own in client.run(_hand_over, workers=workers).values():
        for key, values in own.items():
            notes[key] += values
    return notes


def _ready(pool):
    while not (addresses := pool.ready_workers()):
        time.sleep(0.1)
    return addresses


def _frame(side):
    """With photon noise and 0.5% of bad pixels."""
    rng, psf = np.random.default_rng(0), reference_psf()
    counts = 100 + 5000 * np.maximum(radiograph(side, psf, 0.0)[0], 0)
    frame = np.float32(rng.poisson(counts) + rng.normal(0, 3, counts.shape))
    frame[rng.random(frame.shape) < 0.005] = np.nan
    return frame, psf


def measure_laptop(folder, side):
    """The wall seconds of a draw of one block, on one core and on two."""
    run = hpcdeblur.sample(*_frame(side), store=folder / "lone.zarr", samples=17, workers=1)
    one = run.status["seconds_per_sweep"]
    return one, hpcdeblur.resume(run.path, samples=51, workers=2).status["seconds_per_sweep"]


def measure_work(folder, side):
    """A default run."""
    frame, psf = _frame(side)
    began = time.process_time()
    copy_image(folder / "copy", frame)
    copied = time.process_time()
    plan = plan_run(frame, psf, folder / "work.zarr", RunOptions())
    # The blocks that a large frame would get.
    block = max(
        plan_tiling(
            replace(plan.tiling.blur, data_shape=(4096, 4096)), side=plan.prior.block_side
        ).size
    )
    chain = ChainOptions(DRAWS, keep_every=DRAWS, block_size=block)
    store = create_store(
        replace(plan, options=RunOptions(chain=chain), samples=DRAWS, keep_every=DRAWS)
    )
    start = time.process_time() - copied - (copied - began)
    with local_pool(WORKERS) as pool:
        _ready(pool)
        pool.client.run(_watch_work)
        hpcdeblur.resume(store.root, client=pool.client)
        notes = _collect(pool.client)
        # A worker has the allocator's settings that a run has.
        sides, [worker, *_] = (128, 256, block), _ready(pool)
        blocks = {
            n: pool.client.run(_measure_block, store, n, workers=[worker])[worker] for n in sides
        }

    def by_sweep(kind):
        sweeps = sorted(key for key in notes if key[0] == kind)
        return np.array([[value for _, value in sorted(notes[key])] for key in sweeps])

    return Work(
        store,
        start,
        (copied - began) / frame.size,
        np.array([sum(values) for key, values in notes.items() if key[0] == "fit"]),
        by_sweep("mean"),
        by_sweep("draw").mean(axis=0),
        float(np.mean(notes["settle", False])),
        sum(notes["files"]) / len(store.target.tiling.blocks),
        blocks,
    )


def _measure_block(store, side):
    """An inner block's CPU seconds a draw, and the share of them that it holds the interpreter."""
    target = replace(store.target, tiling=plan_tiling(store.likelihood.blur, side))
    index = tuple(n // 2 for n in target.tiling.counts)
    patch = load_patch(target, index, store.likelihood, store.prior_maps, store.reference)
    block, state = start_block(target, 0, index, patch), first_state(target, 0)

    def draw(seconds):
        start, first = time.process_time(), block.sweeps
        while block.sweeps == first or time.process_time() - start < seconds:
            advance(block, block.sweeps, state)
            settle(block, block.sweeps, state)
        return (time.process_time() - start) / (block.sweeps - first)

    draw(0)
    return _with_lock_share(lambda: draw(side / 170))


def _with_lock_share(function):
    """A timer's signal asks whether the interpreter is held, and notes the answer in a file."""
    libc, number, size = ctypes.CDLL(None), ctypes.c_int, ctypes.c_size_t
    is_held = ctypes.CFUNCTYPE(number)(("PyGILState_Check", ctypes.pythonapi))
    write = ctypes.CFUNCTYPE(size, number, size, size)(("write", libc))
    answers = np.uint8([0, 1])
    with tempfile.TemporaryFile() as file:
        descriptor, address = file.fileno(), answers.ctypes.data

        @numba.cfunc("void(intc)")
        def ask(_signal):
            write(descriptor, address + is_held(), 1)

        libc.signal(signal.SIGPROF, ctypes.c_void_p(ask.address))
        signal.setitimer(signal.ITIMER_PROF, 1e-3, 1e-3)
        try:
            result = function()
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
            signal.signal(signal.SIGPROF, signal.SIG_IGN)
        return result, float(np.frombuffer(os.pread(descriptor, 1 << 20, 0), np.uint8).mean())


def measure_overheads(folder, cases):
    """Rounds on real workers, for each case of workers, a block's side and sweeps a round."""
    options = RunOptions(model=ModelOptions(**GIVEN), chain=ChainOptions(keep_every=0))
    image = np.zeros((2048, 1024), np.float32)
    store = create_store(plan_run(image, reference_psf(), folder / "idle.zarr", options))
    blur = store.likelihood.blur
    store.begin_reference(tiling := plan_tiling(blur, 128))
    for index in tiling.blocks:
        store.reference.write(index, np.zeros(extent(tiling.patch(index))))
    with local_pool(max(workers for workers, _, _ in cases)) as pool:
        addresses = _ready(pool)
        pool.client.run(_watch_overhead)
        for workers, side, width in cases:
            target = replace(store.target, tiling=plan_tiling(blur, side), subchains=16)
            with WorkerGroup(pool.client, addresses[:workers], target, 1) as group:
                group.pace = group.pace._replace(width=width)
                group.load(store, 0)
                yield _overhead(group, width)


def _overhead(group, width):
    scheduler = group.client.cluster.scheduler

    def counters():
        graphs = scheduler.digests_total["update-graph-duration"]
        clocks = time.process_time(), time.thread_time() + graphs
        return np.array([scheduler.n_tasks, *clocks])

    [outcomes] = group.sweep([first_state(group.target, 0)], width)
    before, start = _collect(group.client, group.workers), counters()
    group.sweep([outcomes[-1][0]], ROUNDS * width)
    count, own, submission = counters() - start
    after = _collect(group.client, group.workers)
    workers = sum(after["clock"]) - sum(before["clock"]) - sum(after["updates"])
    needed = width * sum(
        sum(sizes.values()) for sizes in traffic(group.target.tiling, group.assignments).values()
    )
    costs = (value / count for value in (own, min(submission, own), workers))
    return Overhead(count / ROUNDS, *costs, sum(after["sent"]) / ROUNDS, needed)


def traffic(tiling, assignments):
    """By colour and worker: the bytes that each other worker needs of it for one sweep."""
    homes = {index: worker for worker, keys in enumerate(assignments) for _, index in keys}
    sizes = defaultdict(lambda: defaultdict(int))
    for index, home in homes.items():
        for other, (region, _) in geometry(tiling, index).routes.items():
            if homes[other] != home:
                sizes[colour(index), home][homes[other]] += 4 * math.prod(extent(region))
    return sizes
