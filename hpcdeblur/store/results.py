"""The results that a checkpoint holds, read a region at a time, and their copies for Zarr users."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpcdeblur.errors import StoreError
from hpcdeblur.model.regions import grow, intersect, whole, within
from hpcdeblur.model.types import Array, Region
from hpcdeblur.sampling.moments import standard_deviation
from hpcdeblur.sampling.variance import REACH
from hpcdeblur.store.arrays import StoredArray, create_array, flush
from hpcdeblur.store.checkpoints import read_position
from hpcdeblur.store.history import checkpoint_path, committed
from hpcdeblur.store.layout import Store
from hpcdeblur.store.records import METADATA, DamagedFile, writing
from hpcdeblur.store.status import read_control

_IMAGES = "mean", "sd", "best"
_TRACES = "noise_sd", "prior_precision"
_REMEDY = "`hpcdeblur resume` rebuilds it from the checkpoint before."
_ATTEMPTS = 50

_Value = TypeVar("_Value")


class Superseded(StoreError):
    """A run in progress has deleted the checkpoint that was being read."""


class Results:
    """A view of the newest checkpoint. Chains are pooled, and values are in the user's units."""

    def __init__(self, store: Store) -> None:
        self.store, self.settings = store, store.settings
        self._announced = expected = read_control(store.root).get("checkpoint", 0)
        self.record: dict[str, Any] = next(iter(committed(store.root)), {"sweeps": 0, "draws": 0})
        if self.record["sweeps"] < expected:
            raise self._lost(checkpoint_path(store.root, expected) / METADATA)
        #: Draws of each chain.
        self.draws: int = self.record["draws"]
        self.kept = self.settings.kept(self.draws)

    @cached_property
    def traces(self) -> dict[str, Array]:
        """Arrays of chains × draws, without the burn-in."""
        self._require_draws()
        try:
            traces = read_position(self.store, self.record).traces
        except DamagedFile as damage:
            raise self._lost(damage.path) from damage
        return {name: values[:, self.settings.burn_in :] for name, values in traces.items()}

    def pooled_trace(self, name: str) -> Array:
        """One value a draw. Chains take turns, as they do among the kept draws."""
        return self.traces[name].T.ravel()

    def mean(self, region: Region) -> Array:
        if self.store.target.is_gaussian:
            return self._reference(region)
        return self._in_user_units(self._average("total", region) / self.draws, region)

    def sd(self, region: Region) -> Array:
        margin = REACH if self.settings.denoises_sd else 0
        wide = intersect(grow(region, (margin, margin)), whole(tuple(self.settings.shape)))
        average, chains = partial(self._average, region=wide), self.settings.chains
        sd = standard_deviation(self.store.target, average, self.draws, chains)
        return sd[within(region, wide)]

    def best(self, region: Region) -> Array:
        self._require_draws()
        chain = int(np.argmin([summary["best_misfit"] for summary in self.record["summaries"]]))
        return self._in_user_units(self._read("best", chain, region), region)

    def require_kept(self, least: int, purpose: str) -> None:
        """``least`` counts the kept draws of all chains together."""
        if self.kept >= least:
            return
        remedy = "Draw more with `hpcdeblur resume --samples`."
        if not self.settings.keep_every:
            remedy = "Run again without --keep-every 0."
        raise StoreError(
            f"{self.store.root} has kept {self.kept} of its draws, and {purpose} needs at least "
            f"{least}. {remedy}"
        )

    def scene(self, region: Region) -> Array:
        """The reference, in the scene's coordinates, which reach outside the frame."""
        if not (self.record["sweeps"] or self.store.has_reference()):
            raise StoreError(f"{self.store.root} holds no result yet. Wait, or resume it.")
        return self.store.reference[region]

    def _reference(self, region: Region) -> Array:
        rows, columns = (
            slice(part.start + frame.start, part.stop + frame.start)
            for part, frame in zip(region, self.store.target.tiling.blur.frame, strict=True)
        )
        return self.scene((rows, columns))

    def _in_user_units(self, deviation: Array, region: Region) -> Array:
        return self._reference(region) + np.float64(self.settings.noise_sd) * deviation

    def _average(self, name: str, region: Region) -> Array:
        self._require_draws()
        return np.mean([self._read(name, c, region) for c in range(self.settings.chains)], axis=0)

    def _read(self, name: str, chain: int, region: Region) -> Array:
        try:
            folder = checkpoint_path(self.store.root, self.record["sweeps"])
            return StoredArray(folder / name)[chain, *region]
        except DamagedFile as damage:
            raise self._lost(damage.path) from damage

    def _lost(self, path: Path) -> StoreError:
        if read_control(self.store.root).get("checkpoint", 0) > self._announced:
            return Superseded(
                f"{self.store.root} has moved on to a newer checkpoint while this one was being "
                "read. Ask for the result again."
            )
        return DamagedFile(path, _REMEDY)

    def _require_draws(self) -> None:
        if not self.draws:
            raise StoreError(f"{self.store.root} has saved no draws yet. Wait, or resume it.")


def from_newest(store: Store, action: Callable[[Results], _Value]) -> _Value:
    """Do something with the results, and start it again if a run in progress replaces them."""
    for _ in range(_ATTEMPTS - 1):
        with suppress(Superseded):
            return action(Results(store))
    return action(Results(store))


def begin_publishing(store: Store) -> None:
    """Results are written aside, so that a reader of the top-level arrays never sees half."""
    results, settings, drafts = Results(store), store.settings, _drafts(store)
    shutil.rmtree(drafts, ignore_errors=True)
    with writing(drafts):
        drafts.mkdir()
    for name in _IMAGES:
        dtype = np.float64 if name == "mean" else store.array("samples").dtype
        create_array(
            drafts / name, settings.shape, settings.block_size, dtype, "yx", draws=results.draws
        )
    for name in _TRACES:
        values = results.pooled_trace(name)
        array = create_array(drafts / name, values.shape, values.shape, values.dtype, ["draw"])
        flush(array.write(slice(None), values))


def publish_regions(store: Store, regions: list[Region]) -> None:
    results, files = Results(store), []
    for name in _IMAGES:
        array = StoredArray(_drafts(store) / name)
        for region in regions:
            files += array.write(region, getattr(results, name)(region))
    flush(files)


def finish_publishing(store: Store) -> None:
    drafts = _drafts(store)
    with writing(store.root):
        for name in (*_IMAGES, *_TRACES):
            if (store.root / name).exists():
                (store.root / name).rename(drafts / f"old-{name}")
            (drafts / name).rename(store.root / name)
    shutil.rmtree(drafts, ignore_errors=True)
    store.array("samples").resize(Results(store).kept)
    store.consolidate()


def _drafts(store: Store) -> Path:
    return store.root / "control" / "publishing"
