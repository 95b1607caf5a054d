"""When a chain may be made of several, which take turns and can be drawn side by side.

Only a quarter of a chain's blocks can be redrawn at once. With ``n`` *subchains*, sweep ``s`` goes
on from sweep ``s − n``, so ``n`` times as many can. Each subchain is an exact Gibbs sampler that
starts at the mean. That costs nothing if one sweep forgets the start, and is not done otherwise.
"""

import math

from scipy import ndimage

from hpcdeblur.model.regions import grow, intersect, whole
from hpcdeblur.sampling.block import Block
from hpcdeblur.sampling.target import Target
from hpcdeblur.sampling.tiling import Tiling

_SUBCHAINS = 16
#: Threads would only queue for the interpreter on smaller blocks, and fill the memory on larger.
_PIXELS = 128**2, 1500**2
#: The most that a sweep may leave of the slowest error.
_MEMORY = 0.1
#: A datum with less than this share of the usual weight is as good as missing.
_EMPTY = 1e-3


def most_subchains(tiling: Tiling, is_gaussian: bool, chains: int) -> int:
    """What can be said before the mean is solved."""
    # A lone block's draws owe nothing to the start.
    starts_at_mean = len(tiling.blocks) == 1 or chains == 1
    is_worth_it = _PIXELS[0] <= math.prod(tiling.size) <= _PIXELS[1]
    return _SUBCHAINS if is_gaussian and starts_at_mean and is_worth_it else 1


def has_hole_at_side(block: Block) -> bool:
    """Whether a gap in the data spans the overlap. The mean shows that only if it starts wrong."""
    tiling, weights = block.target.tiling, block.patch.operator.data_weights
    if weights is None or not (width := 2 * max(tiling.overlap)):
        return False
    holes = ndimage.minimum_filter(weights < _EMPTY, width)
    rows, columns = (
        -(2 * overlap + halo) if overlap else 0
        for overlap, halo in zip(tiling.overlap, tiling.halo, strict=True)
    )
    holes[intersect(grow(whole(holes.shape), (rows, columns)), whole(holes.shape))] = False
    return bool(holes.any())


def choose_subchains(
    target: Target, chains: int, solved_on: Tiling, steps: list[float], has_holes: bool
) -> int:
    """``steps`` are those of the mean's sweeps, which shrink an error just as the draws' do."""
    tiling = target.tiling
    forgets = solved_on == tiling and steps[-1] < _MEMORY * steps[-2] and not has_holes
    # A burn-in is meant for the whole chain, and would be shared out.
    if len(tiling.blocks) > 1 and (target.burn_in or not forgets):
        return 1
    return most_subchains(tiling, target.is_gaussian, chains)
