"""The driver's handle on chains whose blocks live on Dask workers."""

import asyncio
import contextlib
import itertools
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, Self, TypeVar

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import TaskRef
from distributed import Client, KilledWorker, futures_of

from hpcdeblur.campaign import tasks
from hpcdeblur.campaign.graph import Graph, add_sweeps, find_waits
from hpcdeblur.campaign.placement import WorkerId, place
from hpcdeblur.campaign.resources import cache_room, choose_pace
from hpcdeblur.campaign.tasks import Outcome, Peers, StateLost, WorkerState
from hpcdeblur.model.kernel import limit_caches
from hpcdeblur.sampling.state import ChainState
from hpcdeblur.sampling.target import Target
from hpcdeblur.store.layout import Store
from hpcdeblur.store.provenance import Processor, note_processors, this_processor

_Result = TypeVar("_Result")
_POLL_SECONDS = 0.5


class WorkerGroup:
    """A fixed set of workers. Every method raises `StateLost` if one of them goes.

    ``while_waiting`` is called about twice a second while tasks run. ``memory`` gives the bytes
    that each of some workers may use, and an `InputError` says if that is too little.
    """

    def __init__(
        self,
        client: Client,
        workers: list[str],
        target: Target,
        chains: int,
        while_waiting: Callable[[], None] = lambda: None,
        memory: Callable[[list[str]], list[int | None]] = lambda workers: [None] * len(workers),
    ) -> None:
        self.client, self.target, self._while_waiting = client, target, while_waiting
        self.assignments = place(target.tiling, chains, len(workers))
        #: Those that hold blocks, and all that may be given other work.
        self.workers, self.available = workers[: len(self.assignments)], workers
        self._homes = {key: worker for worker, keys in enumerate(self.assignments) for key in keys}
        self._name, self._serials = uuid.uuid4().hex, itertools.count()
        self._waits = [find_waits(target.tiling, chain, self._homes) for chain in range(chains)]
        #: The tasks in a round. A lone block does all its rounds in one.
        self.round_tasks = sum(map(len, self._waits)) if len(target.tiling.blocks) > 1 else 0
        known = client.nthreads()
        threads = min(known.get(address, 1) for address in workers)
        limits = memory(self.workers)
        self.pace = choose_pace(target, self.assignments, threads, limits)
        self._cache_bytes = cache_room(target, self.assignments, self.pace, limits)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # The workers may be the caller's, and outlive the run. They may also be gone.
        with contextlib.suppress(Exception):
            alive = list(set(self.workers) & set(self.client.nthreads()))
            self.client.run(tasks.release, self._name, workers=alive, callback_timeout=5)

    def load(self, store: Store, sweeps: int) -> None:
        graph = self._graph()
        loads = []
        for worker, keys in enumerate(self.assignments):
            arguments = store, self.target, keys, self._peers(worker), self.pace.threads, sweeps
            loads.append(self._add_first(graph, "load", worker, tasks.load, arguments))
        note_processors(store.root, store.manifest, self._compute(graph, loads))

    def sweep(self, states: list[ChainState], count: int) -> list[list[Outcome]]:
        """Advance every chain by ``count`` sweeps. Returns the outcomes, by chain and sweep."""
        graph, width = self._graph(), self.pace.width
        if not self.round_tasks:
            wanted = [
                graph.add(
                    "whole_image",
                    self._homes[chain, (0, 0)],
                    tasks.sweep_whole_image,
                    *(chain, state, count, width),
                )
                for chain, state in enumerate(states)
            ]
            return self._compute(graph, wanted)
        batches = [
            add_sweeps(graph, self.target, chain, self._waits[chain], state, count, width)
            for chain, state in enumerate(states)
        ]
        chains = []
        for rounds, probes in self._compute(graph, batches):
            outcomes = list(itertools.chain(*rounds))
            for state, row in outcomes:
                for rows in probes:
                    row.update(rows.get(state.sweeps - 1, {}))
            chains.append(outcomes)
        return chains

    def on_each(self, name: str, function: Callable[[WorkerState], _Result]) -> list[_Result]:
        """Call a function on every worker's state, between sweeps."""
        graph = self._graph()
        calls = [graph.add(name, n, tasks.on_worker, function) for n in range(len(self.workers))]
        return self._compute(graph, calls)

    def spread(
        self,
        name: str,
        function: Callable[..., None],
        calls: list[tuple],
        goes_on: Callable[[], bool],
    ) -> Iterator[list[tuple]]:
        """Give calls that need no blocks to whichever thread is free, for as long as ``goes_on``.

        Yields those that have just ended. If one fails, those in hand still end first.
        """
        free = list(range(len(self.available))) * self.pace.threads
        waiting = calls[::-1]
        failures: list[Future] = []
        ended: list[tuple] = []
        running: dict[Future, tuple[int, tuple]] = {}
        with contextlib.ExitStack() as stack:
            while True:
                if waiting and free and not failures and goes_on():
                    graph = self._graph()
                    jobs = [
                        (free.pop(0), waiting.pop()) for _ in range(min(len(free), len(waiting)))
                    ]
                    wanted = [self._add_first(graph, name, n, function, call) for n, call in jobs]
                    futures = stack.enter_context(self._submitted(graph, wanted))
                    running |= dict(zip(map(self._gather, futures), jobs, strict=True))
                if ended:
                    yield ended
                if not running:
                    break
                ended = []
                for done in self._wait(list(running), len(self.available)):
                    worker, call = running.pop(done)
                    free.append(worker)
                    if done.exception():
                        failures.append(done)
                    else:
                        ended.append(call)
        for done in failures:
            _result(done)

    def _add_first(
        self, graph: Graph, name: str, worker: int, function: Callable[..., None], call: tuple
    ) -> TaskRef:
        """For a task that may be the worker's first in this group. It gives the processor."""
        return graph.add(name, worker, _begin, self._cache_bytes, function, call)

    def _peers(self, worker: int) -> Peers:
        return {
            (chain, other): (self.workers[home], home)
            for chain, index in self.assignments[worker]
            for other in self.target.tiling.neighbours(index)
            if (home := self._homes[chain, other]) != worker
        }

    def _graph(self) -> Graph:
        return Graph(self._name, next(self._serials))

    def _compute(self, graph: Graph, wanted: list[Any]) -> list[Any]:
        with self._submitted(graph, wanted) as futures:
            [done] = self._wait([self._gather(futures)], len(self.workers))
            return _result(done)

    @contextlib.contextmanager
    def _submitted(self, graph: Graph, wanted: list[Any]) -> Iterator[Any]:
        addresses = {key: [self.available[number]] for key, number in graph.workers.items()}
        layer = MaterializedLayer(graph.tasks, annotations={"workers": addresses.get})
        layers = HighLevelGraph({self._name: layer}, {self._name: set()})
        futures = self.client.get(layers, _keys(wanted), sync=False)
        try:
            yield futures
        finally:
            # This also ends a gather. `Client.cancel` would break the scheduler's connection to
            # the client if one of these results depends on another, by way of unwanted tasks.
            for future in futures_of(futures):
                future.release()

    def _gather(self, futures: Any) -> Future:
        loop: Any = self.client.loop
        gathering = self.client.gather(futures, asynchronous=True)
        return asyncio.run_coroutine_threadsafe(gathering, loop.asyncio_loop)

    def _wait(self, futures: list[Future], workers: int) -> set[Future]:
        """For any one. A task pinned to a lost worker never ends, so a plain wait would hang."""
        while not (done := wait(futures, _POLL_SECONDS, FIRST_COMPLETED).done):
            if lost := set(self.available[:workers]) - set(self.client.nthreads()):
                raise StateLost(f"Lost {len(lost)} of {workers} workers.")
            self._while_waiting()
        return done


def _begin(
    worker_id: WorkerId, cache_bytes: float, function: Callable[..., None], call: tuple
) -> Processor:
    limit_caches(cache_bytes)
    function(worker_id, *call)
    return this_processor()


def _result(done: Future) -> Any:
    try:
        return done.result()
    except KilledWorker as error:
        raise StateLost("A worker died.") from error


def _keys(wanted: Any) -> Any:
    return wanted.key if isinstance(wanted, TaskRef) else [_keys(part) for part in wanted]
