"""A scene stored as one chunk for each block's patch, so that blocks write it side by side."""

from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.regions import extent, intersect, is_empty, within
from hpcdeblur.model.types import Array, Region
from hpcdeblur.sampling.tiling import Index, Tiling
from hpcdeblur.store.arrays import StoredArray, create_array


class Patches:
    """One chain's scene. Slicing it gives any region, whatever the tiling it was written with."""

    def __init__(self, path: Path, blur: Blur, chain: int = 0) -> None:
        self._array, self._chain = StoredArray(path), chain
        size, overlap = (tuple(self._array.attributes[name]) for name in ("block_size", "overlap"))
        self.tiling = Tiling(blur, size, overlap, self._array.attributes.get("prior_reach", 1))
        self.shape, self.dtype = blur.shape, self._array.dtype

    def __getitem__(self, region: Region, /) -> Array:
        tiling = self.tiling
        touched = [i for i in tiling.blocks if not is_empty(intersect(tiling.core(i), region))]
        for index in touched:
            if intersect(tiling.patch(index), region) == region:
                return self._read(index, region)
        values = np.empty(extent(region), self.dtype)
        for index in touched:
            shared = intersect(tiling.core(index), region)
            values[within(shared, region)] = self._read(index, shared)
        return values

    def write(self, index: Index, patch: Array) -> list[Path]:
        return self._array.write_padded((self._chain, *index), patch)

    def _read(self, index: Index, region: Region) -> Array:
        return self._array[self._chain, *index, *within(region, self.tiling.patch(index))]


def create_patches(path: Path, tiling: Tiling, chains: int, dtype: DTypeLike) -> None:
    largest = np.max([extent(tiling.patch(index)) for index in tiling.blocks], axis=0).tolist()
    create_array(
        path,
        (chains, *tiling.counts, *largest),
        (1, 1, 1, *largest),
        dtype,
        ("chain", "block_y", "block_x", "patch_y", "patch_x"),
        block_size=list(tiling.size),
        overlap=list(tiling.overlap),
        prior_reach=tiling.prior_reach,
    )
