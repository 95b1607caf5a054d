"""Sums over square bins of an image that is read a part at a time."""

import numpy as np

from hpcdeblur.model.types import Array, Region


def bin_sums(values: Array, region: Region, side: int) -> tuple[Region, Array]:
    """The bins that a region touches, with the sum and the count of its finite values in each."""
    known = np.isfinite(values)
    sums = np.stack([np.where(known, values, 0), known], dtype=np.float64)
    rows, columns = (slice(part.start // side, (part.stop - 1) // side + 1) for part in region)
    for axis, bins in (1, columns), (0, rows):
        starts = np.arange(bins.start, bins.stop) * side - region[axis].start
        sums = np.add.reduceat(sums, np.maximum(starts, 0), axis + 1)
    return (rows, columns), sums


def add_to_bins(total: Array, values: Array, region: Region, side: int) -> None:
    """Add to each bin's sum, ``total[0]``, and to its count of finite values, ``total[1]``."""
    bins, sums = bin_sums(values, region, side)
    total[:, *bins] += sums
