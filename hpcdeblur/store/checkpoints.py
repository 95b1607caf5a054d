"""Writing and reading a checkpoint: the driver's part, and each block's."""

import shutil
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcdeblur.model.types import Array
from hpcdeblur.sampling.block import Block, seam_pixels
from hpcdeblur.sampling.moments import moment_types
from hpcdeblur.sampling.state import ChainState
from hpcdeblur.sampling.target import Target
from hpcdeblur.store.arrays import StoredArray, create_array, flush
from hpcdeblur.store.history import checkpoint_folders, checkpoint_path
from hpcdeblur.store.layout import Store
from hpcdeblur.store.patches import Patches, create_patches
from hpcdeblur.store.records import write_record, writing


@dataclass(frozen=True)
class Position:
    """Where the chains stand: all that the driver holds of them."""

    states: list[ChainState]
    #: Arrays of chains × sweeps, burn-in included.
    traces: dict[str, Array]

    @property
    def sweeps(self) -> int:
        return self.states[0].sweeps


def begin(store: Store, target: Target, sweeps: int, keep: int) -> None:
    """Make room for a checkpoint, deleting every other but the one after ``keep`` sweeps."""
    for folder in checkpoint_folders(store.root):
        if int(folder.name) != keep:
            _discard(folder)
    folder, settings = checkpoint_path(store.root, sweeps), store.settings
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    create_patches(folder / "state", target.tiling, settings.chains, np.float32)
    shape, chunks = (settings.chains, *settings.shape), (1, *settings.block_size)
    for name, dtype in moment_types(target).items():
        create_array(folder / name, shape, chunks, dtype, ("chain", "y", "x"))
    counts, largest = target.tiling.counts, StoredArray(folder / "state").shape[3:]
    for name, chunk in target.update.hidden_shapes((largest[0], largest[1])).items():
        dimensions = "chain", "block_y", "block_x", *(f"{name}_{n}" for n in range(len(chunk)))
        shape = settings.chains, *counts, *chunk
        create_array(folder / name, shape, (1, 1, 1, *chunk), np.float32, dimensions)
    seams = (seam_pixels(target.tiling, target.subchains, index) for index in target.tiling.blocks)
    if most := target.subchains * max(seams):
        # A block fills only the chunks that it needs, and that is half of them on average.
        chunks, dimensions = (1, 1, -(-most // 8)), ("block_y", "block_x", "seam")
        create_array(folder / "seams", (*counts, most), chunks, np.float32, dimensions)


def _discard(folder: Path) -> None:
    # The record goes first, so that what is left never passes for a checkpoint.
    with writing(folder):
        (folder / "zarr.json").unlink(missing_ok=True)
    shutil.rmtree(folder, ignore_errors=True)


def save_blocks(store: Store, blocks: list[Block]) -> None:
    folder = checkpoint_path(store.root, blocks[0].sweeps)
    sums, files = {name: StoredArray(folder / name) for name in moment_types(store.target)}, []
    for block in blocks:
        tiling = block.target.tiling
        files += Patches(folder / "state", tiling.blur, block.chain).write(block.index, block.scene)
        assert block.moments is not None
        for name, values in block.moments.images.items():
            files += sums[name].write((block.chain, *tiling.pixels(block.index)), values)
        for name, values in block.hidden.items():
            files += StoredArray(folder / name).write_padded((block.chain, *block.index), values)
        if (seams := block.seams.ravel()).size:
            files += StoredArray(folder / "seams").write((*block.index, slice(seams.size)), seams)
    flush(files)


def commit(store: Store, position: Position, **facts: Any) -> None:
    """Call once every block is saved. ``facts`` are kept for ``status`` to show."""
    folder = checkpoint_path(store.root, position.sweeps)
    values = np.stack(list(position.traces.values()))
    dimensions = "trace", "chain", "sweep"
    traces = create_array(folder / "traces", values.shape, values.shape, np.float64, dimensions)
    flush(traces.write(slice(None), values))
    record = {
        "sweeps": position.sweeps,
        "draws": max(position.sweeps - store.settings.burn_in, 0),
        "traces": list(position.traces),
        "summaries": [asdict(state) for state in position.states],
    }
    write_record(folder, record | facts)


def read_position(store: Store, record: dict[str, Any]) -> Position:
    values = StoredArray(checkpoint_path(store.root, record["sweeps"]) / "traces")[:]
    states = [ChainState(**state) for state in record["summaries"]]
    return Position(states, dict(zip(record["traces"], values, strict=True)))


def restore_block(store: Store, block: Block, sweeps: int) -> None:
    folder, tiling = checkpoint_path(store.root, sweeps), block.target.tiling
    state = Patches(folder / "state", tiling.blur, block.chain)
    block.scene = np.array(state[tiling.patch(block.index)])
    key = block.chain, *tiling.pixels(block.index)
    assert block.moments is not None
    for name, values in block.moments.images.items():
        values[:] = StoredArray(folder / name)[key]
    for name, values in block.hidden.items():
        values[:] = StoredArray(folder / name)[block.chain, *block.index, *map(slice, values.shape)]
    if block.seams.size:
        block.seams.flat[:] = StoredArray(folder / "seams")[*block.index, : block.seams.size]
    block.sweeps = sweeps
