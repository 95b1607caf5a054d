"""Reading a run's results."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from hpcdeblur import io
from hpcdeblur.errors import InputError
from hpcdeblur.io.lazy import LazyArray
from hpcdeblur.model.types import Array, Sliceable
from hpcdeblur.store.layout import Store
from hpcdeblur.store.results import Results
from hpcdeblur.store.status import read_status

FIELDS = ("input", "psf", "mean", "sd", "best", "samples", "noise_sd", "prior_precision")


class Run:
    """A run's results, as its newest checkpoint holds them. The run may still be going on."""

    def __init__(self, store: str | os.PathLike[str]) -> None:
        self._store = Store(Path(store).expanduser())
        self.path = self._store.root

    def __repr__(self) -> str:
        status = self.status
        draws = f"{status['samples_done']} of {status['samples_target']} draws"
        return f"<Run {self.path}: {status['state']}, {draws}>"

    @property
    def status(self) -> dict[str, Any]:
        """What ``hpcdeblur status --json`` prints."""
        return read_status(self.path)

    @property
    def settings(self) -> dict[str, Any]:
        """The options of the run, with every default filled in."""
        return asdict(self._store.settings)

    @property
    def mean(self) -> Array:
        return np.asarray(self.field("mean"))

    @property
    def sd(self) -> Array:
        return np.asarray(self.field("sd"))

    @property
    def best(self) -> Array:
        """The draw with the smallest residual."""
        return np.asarray(self.field("best"))

    @property
    def samples(self) -> Sliceable:
        """The kept draws, as draws × rows × columns. They are read when sliced."""
        return self.field("samples")

    @property
    def traces(self) -> dict[str, Array]:
        """The precisions, the misfit and some probe pixels, each as chains × draws."""
        return Results(self._store).traces

    def field(self, name: str) -> Sliceable:
        """Any field that `export` takes, as an array that is read when sliced."""
        if name not in FIELDS:
            raise InputError(f"There is no field {name!r}. Choose one of {', '.join(FIELDS)}.")
        if name in ("input", "psf"):
            array = self._store.array(name)
            return LazyArray(array.shape, array.dtype, array.__getitem__)
        results, shape = Results(self._store), self._store.settings.shape
        if name in ("noise_sd", "prior_precision"):
            return results.pooled_trace(name)
        kept = self._store.array("samples")
        if name == "samples":
            return LazyArray((results.kept, *shape), kept.dtype, kept.__getitem__)
        return LazyArray(
            shape, np.float64 if name == "mean" else kept.dtype, getattr(results, name)
        )

    def export(
        self, field: str, output: str | os.PathLike[str], *, overwrite: bool = False
    ) -> None:
        """Write a field to a file, in the format that the name's ending picks."""
        io.write_image(
            output, self.field(field), self._store.manifest["image"], overwrite=overwrite
        )


def open_run(store: str | os.PathLike[str]) -> Run:
    """Open a run's store to read its results."""
    return Run(store)
