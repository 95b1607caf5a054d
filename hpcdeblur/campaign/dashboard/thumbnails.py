"""Small pictures of the first chain's mean and SD so far: every K-th pixel of each block."""

import math

import numpy as np

from hpcdeblur.campaign.tasks import WorkerState
from hpcdeblur.model.types import Array, Shape
from hpcdeblur.sampling.moments import standard_deviation

_SIDE = 256
#: A corner in the thumbnails, and the mean and SD from there on, stacked.
Part = tuple[int, int, Array]


def parts(worker: WorkerState) -> list[Part]:
    """Runs on a worker, between sweeps, once there is a draw."""
    target, found = worker.target, []
    step = _step(target.tiling.blur.data_shape)
    for (chain, index), block in worker.blocks.items():
        if chain or block.moments is None or block.patch.reference is None:
            continue
        rows, columns = target.tiling.pixels(index)
        picked = slice(-rows.start % step, None, step), slice(-columns.start % step, None, step)
        draws = block.sweeps - target.burn_in
        images = {name: values[picked] for name, values in block.moments.images.items()}
        mean = block.patch.reference[picked]
        if not target.is_gaussian:
            mean = mean + target.noise_sd * images["total"] / draws
        sd = standard_deviation(target, images.__getitem__, draws, 1)
        corner = math.ceil(rows.start / step), math.ceil(columns.start / step)
        found.append((*corner, np.stack([mean, sd])))
    return found


def assemble(shape: Shape, workers: list[list[Part]]) -> dict[str, Array]:
    both = np.zeros((2, *(math.ceil(side / _step(shape)) for side in shape)))
    for row, column, values in (part for found in workers for part in found):
        both[:, row : row + values.shape[1], column : column + values.shape[2]] = values
    return {"Mean": both[0], "SD": both[1]}


def _step(shape: Shape) -> int:
    return math.ceil(max(shape) / _SIDE)
