"""Which worker holds which blocks."""

import math
from collections import defaultdict

from hpcdeblur.model.regions import extent
from hpcdeblur.sampling.tiling import Index, Tiling

#: A chain, and a block of it.
Key = tuple[int, Index]
_Cell = tuple[int, int, int]


def useful_workers(tiling: Tiling, chains: int) -> int:
    """Only one colour of a neighbourhood is busy at a time, so a worker takes all four."""
    return chains * math.prod(math.ceil(count / 2) for count in tiling.counts)


def place(tiling: Tiling, chains: int, workers: int) -> list[list[Key]]:
    """Compact sets of blocks of nearly equal area, so that few halos cross between workers."""
    cells: dict[_Cell, list[Key]] = defaultdict(list)
    for chain in range(chains):
        for index in tiling.blocks:
            cells[chain, index[0] // 2, index[1] // 2].append((chain, index))
    areas = {
        cell: sum(math.prod(extent(tiling.patch(index))) for _, index in keys)
        for cell, keys in cells.items()
    }
    assignments = _bisect(list(cells), areas, min(workers, len(cells)))
    return [[key for cell in part for key in cells[cell]] for part in assignments]


def _bisect(cells: list[_Cell], areas: dict[_Cell, int], parts: int) -> list[list[_Cell]]:
    if parts == 1:
        return [cells]
    _, rows, columns = (len(set(values)) for values in zip(*cells, strict=True))
    cells = sorted(cells) if rows >= columns else sorted(cells, key=lambda c: (c[0], c[2], c[1]))
    first, total, running = parts // 2, sum(areas[cell] for cell in cells), 0
    gaps = []
    for cell in cells:
        running += areas[cell]
        gaps.append(abs(running - total * first / parts))
    cut = min(range(first, len(cells) - (parts - first) + 1), key=lambda n: gaps[n - 1])
    return _bisect(cells[:cut], areas, first) + _bisect(cells[cut:], areas, parts - first)
