"""Sweeps in one process. The distributed graph gives the same bits."""

from hpcdeblur.sampling.block import Block, advance, settle
from hpcdeblur.sampling.summary import Summary, summarise
from hpcdeblur.sampling.tiling import Index


def run_sweeps(
    blocks: dict[Index, Block], summary: Summary, count: int
) -> list[tuple[Summary, dict[str, float]]]:
    """Advance all the blocks of one chain. Returns each sweep's summary and row of the traces."""
    first, results = blocks[0, 0], []
    for _ in range(count):
        tallies = []
        for index in first.target.tiling.blocks:
            tally, halos = advance(blocks[index], summary)
            tallies.append(tally)
            for other, halo in halos.items():
                blocks[other].inbox.append(halo)
        summary, row = summarise(first.target, first.chain, summary, tallies)
        results.append((summary, row))
    for block in blocks.values():
        settle(block, summary)
    return results
