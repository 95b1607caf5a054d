"""The maps of the noise model and of the prior, which workers fit one tile at a time.

Each part's group lists the tiles that are still to be fitted, so a fit resumes where it stopped.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import numpy as np

from hpcdeblur.model.regions import intersect, whole, within
from hpcdeblur.model.types import Maps
from hpcdeblur.sampling.tiling import Index, Tiling, fit_tiling
from hpcdeblur.store.arrays import create_array, flush
from hpcdeblur.store.layout import Store, copy_image
from hpcdeblur.store.records import read_record, write_record

Part = Literal["noise", "prior"]


def create_maps(
    folder: Path, shapes: Mapping[str, tuple[int, ...]], known: Maps, tiling: Tiling
) -> None:
    """Copy the maps that are known, and make room for the rest."""
    if not shapes:
        return
    pending = [] if shapes.keys() <= known.keys() else tiling.blocks
    write_record(folder, {"pending": pending})
    for name, shape in shapes.items():
        axes = [f"{name}_{axis}" for axis in "cyx"[-len(shape) :]]
        if name in known:
            copy_image(folder / name, known[name], axes)
        else:
            create_array(folder / name, shape, (*shape[:-2], *tiling.size), np.float32, axes)


def pending_tiles(store: Store, part: Part) -> list[Index]:
    if not (store.images.maps if part == "noise" else store.prior_maps):
        return []
    return [(i, j) for i, j in read_record(store.root / part).get("pending", ())]


def commit_tiles(store: Store, part: Part, pending: list[Index]) -> None:
    """Call once all the other tiles are on the disk."""
    write_record(store.root / part, {"pending": pending})


def fit_tile(store: Store, part: Part, index: Index) -> None:
    """Fit one tile's maps, and force them onto the disk. The prior's need the noise's."""
    files = []
    if part == "noise":
        region = fit_tiling(store.images.blur).pixels(index)
        for name, values in store.noise.fit_maps(store.images, region).items():
            files += store.array(f"noise/{name}").write(region, values)
    else:
        blur, margin = store.likelihood.blur, store.prior.margin
        tiling = fit_tiling(blur)
        # All the data that see the tile's part of the scene, or its margin.
        rows, columns = (
            slice(part.start - margin - reach, part.stop + margin)
            for part, reach in zip(tiling.chunk(index, blur.shape), blur.kernel.reach, strict=True)
        )
        seen = intersect((rows, columns), whole(blur.data_shape))
        for name, values in store.prior.fit_region(store.likelihood, seen).items():
            array = store.prior_maps[name]
            own = tiling.chunk(index, array.shape)
            files += array.write((..., *own), values[..., *within(own, seen)])
    flush(files)
