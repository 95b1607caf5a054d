"""The Dask graph of a few sweeps of one chain.

A *round* is one sweep, or one of each of several subchains. It has a task for each worker and
colour, which waits for the neighbouring workers and for nothing else, unless the precisions are
redrawn: then a round also waits for the sums over the one before.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef

from hpcdeblur.campaign import tasks
from hpcdeblur.campaign.placement import Key
from hpcdeblur.sampling.serial import rounds
from hpcdeblur.sampling.state import ChainState
from hpcdeblur.sampling.target import Target
from hpcdeblur.sampling.tiling import Tiling, colour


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


#: By a colour and a worker that has it: for each other worker, the last colour to wait for.
Waits = dict[tuple[int, int], dict[int, int]]
_SETTLING = 4


def find_waits(tiling: Tiling, chain: int, homes: dict[Key, int]) -> Waits:
    """A block needs the earlier colours' halos to be redrawn, and the later ones' to be settled."""
    waits: Waits = defaultdict(dict)
    for index in tiling.blocks:
        home = homes[chain, index]
        drawing, settling = waits[colour(index), home], waits[_SETTLING, home]
        for other in tiling.neighbours(index):
            if (sender := homes[chain, other]) != home:
                needs = drawing if colour(other) < colour(index) else settling
                needs[sender] = max(colour(other), needs.get(sender, 0))
    return dict(sorted(waits.items()))


def add_sweeps(
    graph: Graph,
    target: Target,
    chain: int,
    waits: Waits,
    start: ChainState,
    count: int,
    width: int,
) -> tuple[list[TaskRef], list[TaskRef]]:
    """Returns the tasks that give each round's outcomes, and those that give the probes' values."""
    drawing = [step for step in waits if step[0] != _SETTLING]
    last_colours = {worker: shade for shade, worker in drawing}
    # The outcome says which draw is the best so far, and blocks can hear that a round late.
    lag = 1 if target.redraws_precisions else 2
    outcomes: list[Any] = [[(start, {})]] * 2
    latest: dict[tuple[int, int], TaskRef] = {}
    own: dict[int, TaskRef] = {}

    def before(shade: int, worker: int) -> list[TaskRef]:
        senders = [latest[last, sender] for sender, last in waits[shade, worker].items()]
        return [own[worker], *senders] if worker in own else []

    prefix = "mean_" if target.noiseless else ""
    for sweeps in rounds(start.sweeps, count, width):
        # The first colour settles the round before.
        settling = {worker: before(_SETTLING, worker) for worker in own}
        for shade, worker in drawing:
            needs = before(shade, worker) if shade else settling.get(worker, [])
            step = tasks.Step(chain, sweeps, shade, shade == last_colours[worker])
            name = f"{prefix}colour_{shade + 1}"
            own[worker] = graph.add(name, worker, tasks.update, step, outcomes[-lag], *needs)
            latest[shade, worker] = own[worker]
        arguments = chain, sweeps, outcomes[-1], *own.values()
        outcomes.append(graph.add("state", min(own), tasks.conclude, *arguments))
    probes = [
        graph.add("settle", worker, tasks.finish, chain, outcomes[-1], *before(_SETTLING, worker))
        for worker in own
    ]
    return outcomes[2:], probes
