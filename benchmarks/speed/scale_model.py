"""A model of a default run on a cluster: the real placement and graph, played with measured costs.

It knows nothing of memory bandwidth, of a slow file system or of the pauses between batches.
"""

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcdeblur.campaign import tasks
from hpcdeblur.campaign.graph import Graph, add_sweeps, find_waits
from hpcdeblur.campaign.placement import demand, place
from hpcdeblur.campaign.resources import choose_pace
from hpcdeblur.campaign.schedule import Schedule
from hpcdeblur.model.regions import extent
from hpcdeblur.sampling.state import first_state
from hpcdeblur.sampling.tiling import colour, fit_tiling, plan_tiling
from speed.scale_costs import Work, traffic

NODE_CORES = 64


@dataclass(frozen=True)
class Costs:
    work: Work
    #: The share of a draw for which it holds the interpreter's lock.
    lock_share: float
    #: CPU seconds a task: in the driver's process before any can run, there later, on its worker.
    submission: float
    scheduler: float
    worker: float
    #: CPU seconds to send and receive a byte.
    byte: float
    #: Assumed: the wait between a task and the next, and a node's 10 Gbit/s in bytes a second.
    latency: float = 0.01
    link: float = 1.25e9


class Stage(NamedTuple):
    #: On the cluster, and on one core without Dask.
    seconds: float
    work: float


class Cluster:
    def __init__(self, costs, side, cores):
        self.costs, self.cores, target = costs, cores, costs.work.store.chain_target()
        blur = replace(target.tiling.blur, data_shape=(side, side))
        overlap = max(target.tiling.overlap)
        self.tiling = plan_tiling(blur, None, overlap, side=target.prior.block_side)
        self.target = replace(target, tiling=self.tiling)
        self.threads = demand(self.tiling, True, 1).threads_on(NODE_CORES, cores // NODE_CORES)
        self.assignments = place(self.tiling, 1, cores // self.threads)
        limits = [None] * len(self.assignments)
        self.pace = choose_pace(self.target, self.assignments, self.threads, limits)
        homes = {key: n for n, keys in enumerate(self.assignments) for key in keys}
        self._waits = find_waits(self.tiling, 0, homes)
        self._traffic = traffic(self.tiling, self.assignments)
        self._pixels = {i: math.prod(extent(self.tiling.patch(i))) for i in self.tiling.blocks}
        # Each block is as hard as one of those that were timed, picked at random.
        picks = np.random.default_rng(0).integers(len(costs.work.draw), size=len(self._pixels))
        self._like = dict(zip(self._pixels, picks, strict=True))

    def start(self):
        work = self.costs.work
        seconds = work.start + work.copy * math.prod(self.tiling.blur.data_shape)
        return Stage(seconds, seconds)

    def fit(self):
        tiles = np.resize(self.costs.work.fit, len(fit_tiling(self.tiling.blur).blocks))
        workers = self.cores // self.threads
        seconds = max(self._on_threads(tiles[worker::workers]) for worker in range(workers))
        return Stage(seconds + 2 * len(tiles) * self.costs.submission, tiles.sum())

    def mean(self):
        passes = [self._batch(each, 0.0, 1, 1, 2) for each in self.costs.work.mean]
        return Stage(*np.sum(passes, axis=0))

    def draws(self):
        work, total = self.costs.work, self.target.prior.default_samples
        schedule, done, batches = Schedule(len(self._waits), self.pace, None), 0, []
        while done < total:
            count = schedule.batch(done, total)
            batches.append(self._batch(work.draw, work.settle, count, self.pace.width, 1))
            schedule.note_sweeps(count, batches[-1].seconds)
            done += count
        return Stage(*np.sum(batches, axis=0))

    def files(self):
        """Zarr holds the interpreter, so threads are not counted on."""
        each = self.costs.work.files
        return Stage(each * max(map(len, self.assignments)), each * len(self._pixels))

    def _on_threads(self, jobs):
        """Jobs go to the first free thread, and queue for the lock (by mean value analysis)."""
        share, queue, slowdown = self.costs.lock_share, 0.0, 1.0
        for busy in range(1, min(len(jobs), self.threads) + 1):
            held = share * (1 + queue)
            slowdown = held + 1 - share
            queue = busy * held / slowdown
        free = [0.0] * self.threads
        for seconds in jobs:
            heapq.heapreplace(free, free[0] + seconds * slowdown)
        return max(free)

    def _batch(self, draw, settle, count, width, words):
        """``draw`` and ``settle`` are seconds a pixel, and a pixel has ``words`` of four bytes."""
        graph, costs = Graph("model", 0), self.costs
        add_sweeps(graph, self.target, 0, self._waits, first_state(self.target, 0), count, width)
        seconds, unsettled = {}, defaultdict(int)
        byte = costs.byte + NODE_CORES / self.threads / costs.link
        for key, task in graph.tasks.items():
            worker, seconds[key] = graph.workers[key], costs.worker
            blocks = [index for _, index in self.assignments[worker]]
            step = task.args[1].value if task.func is tasks.update else None
            if task.func is tasks.finish or (step and not step.colour):
                jobs = [settle * self._pixels[i] for i in blocks for _ in range(unsettled[worker])]
                seconds[key] += self._on_threads(jobs)
            if step:
                own = [i for i in blocks if colour(i) == step.colour for _ in step.sweeps]
                seconds[key] += self._on_threads(
                    [draw[self._like[i]] * self._pixels[i] for i in own]
                )
                unsettled[worker] = len(step.sweeps)
                sent = sum(self._traffic[step.colour, worker].values())
                seconds[key] += byte * words * sent * len(step.sweeps)
        work = sum((draw[self._like[i]] + settle) * pixels for i, pixels in self._pixels.items())
        return Stage(_play(graph, seconds, costs), count * work)


def _play(graph, seconds, costs):
    """When the last task ends, if the scheduler hears of them one at a time."""
    waiting = {key: set(task.dependencies) for key, task in graph.tasks.items()}
    dependents = defaultdict(list)
    for key, needs in waiting.items():
        for other in needs:
            dependents[other].append(key)
    now = costs.submission * len(waiting)
    ends = sorted((now + seconds[key], key) for key, needs in waiting.items() if not needs)
    while ends:
        end, key = heapq.heappop(ends)
        now = max(now, end) + costs.scheduler
        for other in dependents[key]:
            waiting[other].remove(key)
            if not waiting[other]:
                heapq.heappush(ends, (now + costs.latency + seconds[other], other))
    return now + costs.latency
