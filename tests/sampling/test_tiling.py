import itertools

import numpy as np
import pytest

from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.regions import enlarge, extent, grow, intersect, is_empty
from hpcdeblur.sampling.tiling import colour, plan_tiling


def random_tiling(seed):
    rng = np.random.default_rng(seed)
    blur = Blur(Kernel(np.ones(rng.integers(1, 9, 2))), tuple(rng.integers(1, 70, 2).tolist()))
    overlap = [None, 0, 1, 3][seed % 4]
    least = max(blur.kernel.reach) + 2 * (overlap or 0)
    return plan_tiling(blur, int(least + rng.integers(2, 12)), overlap)


@pytest.mark.parametrize("seed", range(60))
def test_tilings_keep_their_promises(seed):
    tiling = random_tiling(seed)
    blur, covered = tiling.blur, np.zeros(tiling.blur.shape, int)
    for index in tiling.blocks:
        covered[tiling.core(index)] += 1
        pixels = tiling.pixels(index)
        assert all(p.start % size == 0 for p, size in zip(pixels, tiling.size, strict=True))
        assert all(2 * n >= size for n, size in zip(extent(pixels), tiling.size, strict=True))
    assert (covered == 1).all()

    for one, other in itertools.permutations(tiling.blocks, 2):
        if not is_empty(
            intersect(grow(tiling.window(one), blur.kernel.reach), tiling.window(other))
        ):
            assert other in tiling.neighbours(one)
            assert colour(one) != colour(other)


@pytest.mark.parametrize("seed", range(60))
def test_each_datum_and_increment_is_summed_once_by_the_last_block_to_change_it(seed):
    tiling = random_tiling(seed)
    painter = np.zeros(tiling.blur.shape, int)
    for index in tiling.blocks:
        painter[tiling.window(index)] = colour(index)
    for footprint in tiling.blur.kernel.shape, (2, 1), (1, 2):
        if any(np.less(painter.shape, footprint)):
            continue
        last = np.lib.stride_tricks.sliding_window_view(painter, footprint).max(axis=(2, 3))
        counted = np.zeros_like(last)
        for index in tiling.blocks:
            stencils, own = (
                enlarge(tiling.patch(index), footprint, (1, 1)),
                tiling.last_to_touch(index, footprint),
            )
            counted[stencils][own] += 1
            assert (last[stencils][own] <= colour(index)).all()
        assert (counted == 1).all()


def test_blocks_too_small_for_the_psf_are_refused():
    blur = Blur(Kernel(np.ones((33, 33))), (200, 200))
    with pytest.raises(InputError, match="at least 32"):
        plan_tiling(blur, 16)
    with pytest.raises(InputError, match="at least 64"):
        plan_tiling(blur, 48, 16)
