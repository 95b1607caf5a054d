"""Which worker holds which blocks."""

import math
from collections import defaultdict
from typing import NamedTuple

from hpcdeblur.model.regions import extent
from hpcdeblur.sampling.subchains import most_subchains
from hpcdeblur.sampling.tiling import Index, Tiling

#: A chain, and a block of it.
Key = tuple[int, Index]
#: A group's name, and a worker's number in it. Threaded workers share their modules.
WorkerId = tuple[str, int]
_Cell = tuple[int, int, int]
#: About this share of a draw holds the interpreter, for which a worker's threads then queue.
_LOCK_SHARE = 0.1


class Demand(NamedTuple):
    """The most workers that a run can keep busy, and the most threads in each."""

    workers: int
    threads: int

    def threads_on(self, cores: int, machines: int = 1) -> int:
        """The threads for each worker that make the most of machines with so many cores."""
        speeds = {}
        for processes in range(1, cores + 1):
            threads = min(cores // processes, self.threads)
            turns = math.ceil(self.workers / (cores // threads * machines))
            speeds[threads] = threads / math.hypot(1, threads * _LOCK_SHARE) / turns
        # Threads need subchains, which the mean may rule out, so they must promise a gain.
        return min(n for n, speed in speeds.items() if speed > 0.95 * max(speeds.values()))


def demand(tiling: Tiling, is_gaussian: bool, chains: int) -> Demand:
    return Demand(useful_workers(tiling, chains), most_subchains(tiling, is_gaussian, chains))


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
