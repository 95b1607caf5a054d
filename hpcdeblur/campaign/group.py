"""The driver's handle on chains whose blocks live on Dask workers."""

import asyncio
import contextlib
import itertools
import uuid
from collections.abc import Callable
from typing import Any, Self, TypeVar

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import TaskRef
from distributed import Client, KilledWorker, futures_of

from hpcdeblur.campaign import tasks
from hpcdeblur.campaign.graph import Graph, add_sweeps
from hpcdeblur.campaign.placement import place
from hpcdeblur.campaign.tasks import Outcome, StateLost, WorkerState
from hpcdeblur.sampling.state import ChainState
from hpcdeblur.sampling.target import Target
from hpcdeblur.store.layout import Store

_Result = TypeVar("_Result")
_POLL_SECONDS = 0.5


class WorkerGroup:
    """A fixed set of workers. Every method raises `StateLost` if one of them goes.

    ``while_waiting`` is called about twice a second while tasks run.
    """

    def __init__(
        self,
        client: Client,
        workers: list[str],
        target: Target,
        chains: int,
        while_waiting: Callable[[], None] = lambda: None,
    ) -> None:
        self.client, self.target, self._while_waiting = client, target, while_waiting
        self.assignments = place(target.tiling, chains, len(workers))
        #: Those that hold blocks, and all that may be given other work.
        self.workers, self.available = workers[: len(self.assignments)], workers
        self._homes = {key: worker for worker, keys in enumerate(self.assignments) for key in keys}
        self._name, self._serials = uuid.uuid4().hex, itertools.count()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # The workers may be the caller's, and outlive the run. They may also be gone.
        with contextlib.suppress(Exception):
            alive = list(set(self.workers) & set(self.client.nthreads()))
            self.client.run(tasks.release, self._name, workers=alive, callback_timeout=5)

    def load(self, store: Store, sweeps: int) -> None:
        graph = self._graph()
        loads = [
            graph.add("load", worker, tasks.load, store, self.target, keys, sweeps)
            for worker, keys in enumerate(self.assignments)
        ]
        self._compute(graph, loads)

    def sweep(self, states: list[ChainState], count: int) -> list[list[Outcome]]:
        """Advance every chain by ``count`` sweeps. Returns the outcomes, by chain and sweep."""
        graph = self._graph()
        if len(self.target.tiling.blocks) == 1:
            wanted = [
                graph.add(
                    "whole_image",
                    self._homes[chain, (0, 0)],
                    tasks.sweep_whole_image,
                    chain,
                    state,
                    count,
                )
                for chain, state in enumerate(states)
            ]
            return self._compute(graph, wanted)
        batches = [
            add_sweeps(graph, self.target, chain, self._homes, state, count)
            for chain, state in enumerate(states)
        ]
        chains = []
        for outcomes, probes in self._compute(graph, batches):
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

    def spread(self, name: str, function: Callable[..., None], calls: list[tuple]) -> None:
        """Make calls that need no blocks, on all the available workers in turn."""
        graph, count = self._graph(), len(self.available)
        wanted = [graph.add(name, n % count, function, *call) for n, call in enumerate(calls)]
        self._compute(graph, wanted)

    def _graph(self) -> Graph:
        return Graph(self._name, next(self._serials))

    def _compute(self, graph: Graph, wanted: list[Any]) -> list[Any]:
        addresses = {key: [self.available[number]] for key, number in graph.workers.items()}
        layer = MaterializedLayer(graph.tasks, annotations={"workers": addresses.get})
        layers = HighLevelGraph({self._name: layer}, {self._name: set()})
        futures = self.client.get(layers, _keys(wanted), sync=False)
        loop: Any = self.client.loop
        # A task pinned to a lost worker waits for ever, so a plain gather would hang.
        gathering = asyncio.run_coroutine_threadsafe(
            self.client.gather(futures, asynchronous=True), loop.asyncio_loop
        )
        try:
            while True:
                try:
                    return gathering.result(_POLL_SECONDS)
                except TimeoutError:
                    self._check_workers(max(graph.workers.values()) + 1)
                    self._while_waiting()
        except KilledWorker as error:
            raise StateLost("A worker died.") from error
        finally:
            # This also ends the gather. `Client.cancel` would break the scheduler's connection to
            # the client if one of these results depends on another, by way of unwanted tasks.
            for future in futures_of(futures):
                future.release()

    def _check_workers(self, count: int) -> None:
        if lost := set(self.available[:count]) - set(self.client.nthreads()):
            raise StateLost(f"Lost {len(lost)} of {count} workers.")


def _keys(wanted: Any) -> Any:
    return wanted.key if isinstance(wanted, TaskRef) else [_keys(part) for part in wanted]
