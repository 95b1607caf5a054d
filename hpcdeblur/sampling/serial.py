"""Sweeps in one process. The distributed graph gives the same bits."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import groupby
from typing import Any

from hpcdeblur.sampling.block import Block, Halo, advance, settle
from hpcdeblur.sampling.state import BlockStats, ChainState, next_state
from hpcdeblur.sampling.tiling import Index, colour

#: The built-in ``map``, or that of a pool of threads.
Map = Callable[..., Iterable[Any]]


def rounds(first: int, count: int, width: int) -> list[range]:
    """Sweeps in groups that are drawn side by side. ``width`` is at most the subchains."""
    sweeps = range(first, first + count)
    return [sweeps[start : start + width] for start in range(0, count, width)]


def advance_all(
    blocks: list[Block], sweeps: range, state: ChainState, each: Map
) -> tuple[dict[int, list[BlockStats]], list[Halo]]:
    """Redraw blocks of one colour for a round. Returns their sums by sweep, and their halos."""
    jobs = [(block, sweep) for block in blocks for sweep in sweeps]
    stats, halos = defaultdict(list), []
    results = each(lambda job: advance(job[0], job[1], state), jobs)
    for (_, sweep), (part, sent) in zip(jobs, results, strict=True):
        stats[sweep].append(part)
        halos += sent
    return stats, halos


def settle_all(blocks: list[Block], state: ChainState, each: Map) -> None:
    jobs = [(block, sweep) for block in blocks for sweep in sorted(block.drawn)]
    list(each(lambda job: settle(job[0], job[1], state), jobs))


def run_sweeps(
    blocks: dict[Index, Block], state: ChainState, count: int, width: int = 1, each: Map = map
) -> list[tuple[ChainState, dict[str, float]]]:
    """Advance all the blocks of one chain. Returns each sweep's state and row of the traces."""
    first, results = blocks[0, 0], []
    for sweeps in rounds(state.sweeps, count, width):
        parts = []
        for _, indices in groupby(first.target.tiling.blocks, colour):
            stats, halos = advance_all([blocks[index] for index in indices], sweeps, state, each)
            parts.append(stats)
            for halo in halos:
                blocks[halo.receiver].receive(halo)
        for sweep in sweeps:
            everything = [part for stats in parts for part in stats[sweep]]
            state, row = next_state(first.target, first.chain, state, everything)
            results.append((state, row))
        settle_all(list(blocks.values()), state, each)
    return results
