"""The Dask graph of a few sweeps of one chain.

A block's update waits for its own neighbours and for nothing else, unless the precisions are
redrawn: then a sweep also waits for the sums over the one before.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef

from hpcdeblur.campaign import tasks
from hpcdeblur.campaign.placement import Key
from hpcdeblur.sampling.state import ChainState
from hpcdeblur.sampling.target import Target
from hpcdeblur.sampling.tiling import Index, colour


@dataclass
class Graph:
    """Tasks, each pinned to the worker with a given number in a group."""

    group: str
    #: Makes the keys differ from those of the group's other graphs.
    serial: int
    tasks: dict[Any, Task] = field(default_factory=dict)
    workers: dict[Any, int] = field(default_factory=dict)

    def add(self, name: str, worker: int, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """The function gets the worker's id first. The dashboard groups tasks by ``name``."""
        key = f"{name}-{self.group}", self.serial, len(self.tasks)
        # Unwrapped, Dask would search tuples and lists for tasks.
        parts = [
            argument if isinstance(argument, TaskRef) else DataNode(None, argument)
            for argument in ((self.group, worker), *arguments)
        ]
        self.tasks[key], self.workers[key] = Task(key, function, *parts), worker
        return TaskRef(key)


def add_sweeps(
    graph: Graph, target: Target, chain: int, homes: dict[Key, int], start: ChainState, count: int
) -> tuple[list[TaskRef], list[TaskRef]]:
    """Returns the tasks that give each sweep's outcome, and those that give the probes' values."""
    tiling = target.tiling
    assignments: dict[int, list[Key]] = defaultdict(list)
    for index in tiling.blocks:
        assignments[homes[chain, index]].append((chain, index))
    # The outcome says which draw is the best so far, and blocks can hear that a sweep late.
    lag = 1 if target.redraws_precisions else 2
    outcomes: list[Any] = [(start, {})] * 2
    latest: dict[Index, TaskRef] = {}
    prefix = "mean_" if target.noiseless else ""
    for sweep in range(start.sweeps, start.sweeps + count):
        for index in tiling.blocks:
            key = chain, index
            before = [latest[other] for other in tiling.neighbours(index) if other in latest]
            name, arguments = (
                f"{prefix}colour_{colour(index) + 1}",
                (key, sweep, outcomes[-lag], *before),
            )
            latest[index] = graph.add(name, homes[key], tasks.update, *arguments)
        stats = [
            graph.add(
                "sums", worker, tasks.gather_stats, keys, sweep, *(latest[i] for _, i in keys)
            )
            for worker, keys in assignments.items()
        ]
        outcomes.append(
            graph.add("state", min(assignments), tasks.conclude, chain, outcomes[-1], *stats)
        )
    probes = []
    for worker, keys in assignments.items():
        near = {other for _, index in keys for other in tiling.neighbours(index)}
        senders = [latest[other] for other in sorted(near) if homes[chain, other] != worker]
        probes.append(graph.add("settle", worker, tasks.finish, keys, outcomes[-1], *senders))
    return outcomes[2:], probes
