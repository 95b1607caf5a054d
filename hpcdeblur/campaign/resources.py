"""Whether a run fits its workers' memory and its disk. The figures are estimates."""

import math
import shutil
from pathlib import Path

from hpcdeblur.campaign.placement import Key
from hpcdeblur.errors import InputError
from hpcdeblur.model.regions import extent
from hpcdeblur.sampling.prior import Prior
from hpcdeblur.sampling.target import Target
from hpcdeblur.sampling.tiling import Tiling

# Python, its libraries and the cached factors.
_WORKER_BYTES = 250e6
# For each pixel of the one patch that a worker is updating.
_WORKSPACE_BYTES = 100


def worker_memory(target: Target, keys: list[Key]) -> float:
    tiling = target.tiling
    patches = [math.prod(extent(tiling.patch(index))) for _, index in keys]
    pixels = sum(math.prod(extent(tiling.pixels(index))) for _, index in keys)
    # Scene and residual, then weights and offsets. Reference, four sums and three draws.
    each = 8 + 4 * target.has_data_weights + 8 * (not target.is_gaussian)
    each += target.prior.bytes_per_pixel + target.update.bytes_per_pixel
    workspace = _WORKSPACE_BYTES + target.update.workspace_bytes
    return _WORKER_BYTES + workspace * max(patches) + each * sum(patches) + 44 * pixels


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
    # The input and the maps, the mean, SD and best draw, and the kept draws.
    return (8 + prior.bytes_per_pixel + 4 * (3 + kept)) * pixels + 8 * patches + 2 * checkpoint


def check_disk(folder: Path, needed: float) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise InputError(
            f"This run needs {needed / 1e9:.2f} GB of disk, and {folder} has {free / 1e9:.2f} GB "
            "free. Use another disk, or keep fewer draws with --keep-every."
        )
