"""Sweeps in one process. The distributed graph gives the same bits."""

from hpcdeblur.sampling.block import Block, advance, settle
from hpcdeblur.sampling.state import ChainState, next_state
from hpcdeblur.sampling.tiling import Index


def run_sweeps(
    blocks: dict[Index, Block], state: ChainState, count: int
) -> list[tuple[ChainState, dict[str, float]]]:
    """Advance all the blocks of one chain. Returns each sweep's state and row of the traces."""
    first, results = blocks[0, 0], []
    for _ in range(count):
        stats = []
        for index in first.target.tiling.blocks:
            part, halos = advance(blocks[index], state)
            stats.append(part)
            for other, halo in halos.items():
                blocks[other].inbox.append(halo)
        state, row = next_state(first.target, first.chain, state, stats)
        results.append((state, row))
    for block in blocks.values():
        settle(block, state)
    return results
