"""Whether a run fits its workers' memory and its disk. The figures are estimates."""

import math
import shutil
from pathlib import Path
from typing import NamedTuple

import psutil

from hpcdeblur.campaign.cgroups import memory_cgroups
from hpcdeblur.campaign.placement import Key
from hpcdeblur.errors import InputError
from hpcdeblur.model.regions import extent
from hpcdeblur.sampling.block import seam_pixels
from hpcdeblur.sampling.prior import Prior
from hpcdeblur.sampling.subchains import most_subchains
from hpcdeblur.sampling.target import Target
from hpcdeblur.sampling.tiling import Index, Tiling, colour

# Python and its libraries.
_WORKER_BYTES = 250e6
# The least room for cached factors. Those of a whole image with an 81×81 PSF take 115 MB.
_CACHE_BYTES = 120e6
# For each pixel of the patch that a thread is updating.
_WORKSPACE_BYTES = 100
# A worker's round is widened to so many pixels, to make up for its waits between colours.
_ROUND_PIXELS = 1 << 23


class Pace(NamedTuple):
    """How workers go through their blocks. No choice made here changes a result."""

    threads: int
    #: The most sweeps in a round, and the fewest that give every thread as much to do.
    width: int
    least: int


def total_memory() -> int:
    """The bytes that this process and its children may use: the machine's, or its job's."""
    return min([psutil.virtual_memory().total, *(group.limit for group in memory_cgroups())])


def free_memory() -> int:
    """What is left of `total_memory`."""
    rooms = (max(group.limit - group.used, 0) for group in memory_cgroups())
    return min([psutil.virtual_memory().available, *rooms])


def worker_memory(target: Target, keys: list[Key], threads: int = 1, width: int = 1) -> float:
    tiling = target.tiling
    patches = [math.prod(extent(tiling.patch(index))) for _, index in keys]
    pixels = sum(math.prod(extent(tiling.pixels(index))) for _, index in keys)
    # Scenes and residual, then weights and offsets. Reference, four sums and the draws.
    each = 4 * width + 4 + 4 * target.has_data_weights + 8 * (not target.is_gaussian)
    each += target.prior.bytes_per_pixel + target.update.bytes_per_pixel
    # A solver for a PSF that varies keeps its filters.
    each += 0 if tiling.blur.is_uniform else 30
    busy = min(threads, width * _cells(keys))
    workspace = busy * (_WORKSPACE_BYTES + target.update.workspace_bytes) * max(patches)
    seams = _seam_bytes(tiling, target.subchains, [index for _, index in keys])
    held = each * sum(patches) + (40 + 4 * width) * pixels + seams
    return _WORKER_BYTES + _CACHE_BYTES + workspace + held


def cache_room(
    target: Target, assignments: list[list[Key]], pace: Pace, limits: list[int | None]
) -> float:
    """The bytes that each worker's caches may take: their share, and whatever is spare."""
    spare = (
        limit - worker_memory(target, keys, pace.threads, pace.width)
        for keys, limit in zip(assignments, limits, strict=True)
        if limit is not None
    )
    return _CACHE_BYTES + min(spare, default=math.inf)


def choose_pace(
    target: Target, assignments: list[list[Key]], threads: int, limits: list[int | None]
) -> Pace:
    """Use as many of the threads as the memory allows, and refuse a run that does not fit one."""
    keys = max(assignments, key=len)
    cells, pixels = _cells(keys), len(keys) * math.prod(target.tiling.size)
    # The more workers there are, the longer the scheduler takes over a round.
    wanted = min(_ROUND_PIXELS * math.ceil(len(assignments) / 8) // pixels, target.subchains)
    for count in range(threads, 0, -1):
        # Many blocks of a colour are enough for the threads, without a second sweep.
        least = count // math.gcd(count, cells) if cells < 4 * count else 1
        least = min(least, target.subchains)
        widest = max(wanted // least, 1) * least
        for width in widest, least:
            if all(
                limit is None or worker_memory(target, own, count, width) <= limit
                for own, limit in zip(assignments, limits, strict=True)
            ):
                return Pace(count, width, least)
    check_memory(target, assignments, limits)
    return Pace(1, 1, 1)


def _seam_bytes(tiling: Tiling, subchains: int, blocks: list[Index]) -> int:
    return 4 * subchains * sum(seam_pixels(tiling, subchains, index) for index in blocks)


def _cells(keys: list[Key]) -> int:
    return sum(colour(index) == 0 for _, index in keys)


def check_memory(target: Target, assignments: list[list[Key]], limits: list[int | None]) -> None:
    for keys, limit in zip(assignments, limits, strict=True):
        needed = worker_memory(target, keys)
        if limit is not None and needed > limit:
            total = sum(worker_memory(target, keys) for keys in assignments)
            raise InputError(
                f"This run needs {needed / 1e9:.2f} GB of memory on a worker that has "
                f"{limit / 1e9:.2f} GB ({total / 1e9:.2f} GB over {len(assignments)} workers). "
                "Give the workers more memory, or use more machines or fewer chains."
            )


def store_size(tiling: Tiling, chains: int, kept: int, prior: type[Prior]) -> float:
    pixels = math.prod(tiling.blur.data_shape)
    patches = sum(math.prod(extent(tiling.patch(index))) for index in tiling.blocks)
    checkpoint = chains * ((4 + prior.draw.bytes_per_pixel) * patches + 28 * pixels)
    subchains = most_subchains(tiling, prior.is_gaussian, chains)
    checkpoint += _seam_bytes(tiling, subchains, tiling.blocks)
    # The input and the maps, the mean, SD and best draw, and the kept draws.
    return (8 + prior.bytes_per_pixel + 4 * (3 + kept)) * pixels + 8 * patches + 2 * checkpoint


def check_disk(folder: Path, needed: float) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise InputError(
            f"This run needs {needed / 1e9:.2f} GB of disk, and {folder} has {free / 1e9:.2f} GB "
            "free. Use another disk, or keep fewer draws with --keep-every."
        )
