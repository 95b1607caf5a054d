"""Reading the results of all the frames of a stack."""

import logging
from functools import lru_cache
from pathlib import Path

import numpy as np

from hpcdeblur import io
from hpcdeblur.api.run import Run, check_field
from hpcdeblur.errors import InputError, StoreError
from hpcdeblur.io.lazy import Box, box_shape
from hpcdeblur.model.types import Array, Sliceable
from hpcdeblur.options import FilePath
from hpcdeblur.report.fields import TRACES, Field
from hpcdeblur.store.layout import Store
from hpcdeblur.store.stack import StackStore, is_stack

logger = logging.getLogger(__name__)


class StackedRuns(Run):
    """Each field has the frames as its first axis. Measurements are for one frame's own run."""

    def __init__(self, store: FilePath) -> None:
        self._stack = StackStore(Path(store).expanduser())
        self.path = self._stack.root

    @property
    def _store(self) -> Store:  # type: ignore[override]
        return Store(self.path)  # Refuses, and names a frame's store.

    def field(self, name: str, *, level: float = 0.9) -> Sliceable:
        check_field(name, level)
        if name == "samples":
            raise InputError(
                f"Draws are read one frame at a time, from a store such as {self._stack.frames[0]}."
            )

        @lru_cache(maxsize=1)
        def opened(frame: int) -> Sliceable:
            return Run(self._stack.frames[frame]).field(name, level=level)

        count = len(self._stack.frames)
        for frame in range(count):
            self._stack.check_frame(frame)
        ready = {n for n in range(count) if self._stack.draws(n)}
        if name in ("input", "psf"):
            ready = set(filter(self._stack.has, range(count)))
        if not ready:
            raise StoreError(f"No frame of {self.path} has saved a draw yet. Wait, or resume it.")
        if lacking := [str(n) for n in range(count) if n not in ready]:
            listed = ", ".join(lacking[:10]) + (", …" if lacking[10:] else "")
            logger.warning(
                "%d of %d frames have no result, and are NaN: %s.", len(lacking), count, listed
            )
        first = opened(min(ready))
        shape = (max(opened(n).shape[0] for n in ready),) if name in TRACES else first.shape

        def read(box: Box) -> Array:
            values = np.full(box_shape(box), np.nan, dtype)
            for row, frame in enumerate(range(count)[box[0]]):
                if frame in ready:
                    part = opened(frame)[box[1:]]
                    values[row, : len(part)] = part  # Traces may differ in length.
            return values

        dtype = np.result_type(*{opened(frame).dtype for frame in ready})
        return Field((count, *shape), dtype, read)

    def export(
        self, field: str, output: FilePath, *, level: float = 0.9, overwrite: bool = False
    ) -> None:
        self._check_outside(io.check_output(output, overwrite))
        values = self.field(field, level=level)
        frames = self._stack.frames
        metadata = Run(next(path for path in frames if path.exists()))._metadata(field)
        metadata.pop("frame", None)
        io.write_image(output, values, metadata, overwrite=overwrite)

    def _pictured(self) -> Path:
        """The first frame that has a result, or else the first that has a store."""
        stack = self._stack
        made = [n for n, path in enumerate(stack.frames) if path.exists() and not stack.stranger(n)]
        made = made or [0]
        return stack.frames[next((n for n in made if stack.draws(n)), made[0])]

    def _whole(self, name: str) -> Array:
        return np.asarray(self.field(name))

    def _check_outside(self, output: Path) -> None:
        folder = output.parent.resolve()
        if any(map(folder.is_relative_to, [self.path.resolve(), *self._stack.frames])):
            raise InputError(f"{output} lies inside a run's store. Write it somewhere else.")


def open_run(store: FilePath) -> Run:
    """Open a run that is finished, stopped or still going on, to read its results.

    Parameters
    ----------
    store
        The run's store, or that of a stack of frames. A stack's fields have the frames as their
        first axis. To plot, measure or report one frame, open that frame's own store.

    Returns
    -------
    Run
        The results. No image is read until you ask for it.

    Raises
    ------
    HpcdeblurError
        If there is no run there, or it is damaged, or a later release wrote it.

    Examples
    --------
    This is the run that ``hpcdeblur demo`` leaves.

    >>> run = hpcdeblur.open_run("demo/run.zarr")
    >>> run.status["state"]
    'complete'
    """
    return StackedRuns(store) if is_stack(Path(store).expanduser()) else Run(store)
