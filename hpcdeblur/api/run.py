"""Reading a run's results."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcdeblur import io
from hpcdeblur.api.roi import check_level, name_area, read_area, read_line
from hpcdeblur.diagnostics.averages import Point
from hpcdeblur.diagnostics.intervals import Estimate
from hpcdeblur.errors import InputError
from hpcdeblur.model.types import Array, Region, Sliceable
from hpcdeblur.options import FilePath, Source
from hpcdeblur.report import measurements
from hpcdeblur.report.fields import FIELDS, IACT_WINDOWS, TRACES, Field, open_field
from hpcdeblur.store.layout import Store
from hpcdeblur.store.results import Results, from_newest
from hpcdeblur.store.status import read_status

logger = logging.getLogger(__name__)


class Run:
    """A run's results, as its newest checkpoint holds them. The run may still be going on.

    Positions are (row, column), counted from 0, and ``level`` is an interval's probability.
    """

    def __init__(self, store: FilePath) -> None:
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
        return self._store.settings.as_dict()

    @property
    def mean(self) -> Array:
        """The posterior mean: the deblurred image."""
        return self._whole("mean")

    @property
    def sd(self) -> Array:
        """The posterior SD of each pixel."""
        return self._whole("sd")

    @property
    def best(self) -> Array:
        """The draw with the smallest residual."""
        return self._whole("best")

    @property
    def samples(self) -> Sliceable:
        """The kept draws, as draws × rows × columns. They are read when sliced."""
        return self.field("samples")

    @property
    def traces(self) -> dict[str, Array]:
        """The precisions, the misfit and some probe pixels, each as chains × draws."""
        return from_newest(self._store, lambda results: results.traces)

    def field(self, name: str, *, level: float = 0.9) -> Sliceable:
        """A field, as an array that is read when sliced or given to ``np.asarray``.

        The fields are ``input``, ``psf``, ``mean``, ``sd``, the credible bounds ``lower`` and
        ``upper``, ``median``, ``best``, ``residual``, ``noise_map``, ``samples``,
        ``noise_sd``, ``prior_precision``, ``iact_sokal`` and ``iact_wolff``.
        """
        check_field(name, level)
        values = from_newest(self._store, lambda results: open_field(results, name, level))
        if isinstance(values, Field):
            values.owner = self
        return values

    def export(
        self,
        field: str,
        output: FilePath,
        *,
        level: float = 0.9,
        overwrite: bool = False,
    ) -> None:
        """Write a field to a file, in the format that the name's ending picks."""
        check_field(field, level)
        self._check_outside(io.check_output(output, overwrite))
        metadata = self._metadata(field)

        def write(results: Results) -> None:
            if field == "samples":
                results.require_kept(1, "this export")
            io.write_image(output, open_field(results, field, level), metadata, overwrite=overwrite)

        from_newest(self._store, write)

    def region_mean(self, region: Region | Source, *, level: float = 0.9) -> Estimate:
        """The mean over a region, with an interval that allows for the pixels' correlation.

        ``region`` is ``np.s_[10:20, 30:50]``, the same as text, or a mask that is non-zero inside.
        """
        check_level(level)
        area = read_area(self._store, region)
        return from_newest(self._store, lambda results: measurements.average(results, area, level))

    def line_out(self, start: Point, end: Point, *, width: int = 1, level: float = 0.9) -> Estimate:
        """Values one pixel apart from ``start`` to ``end``, averaged over ``width`` pixels."""
        check_level(level)
        line = read_line(self._store, (start, end), width)
        return from_newest(self._store, lambda results: measurements.average(results, line, level))

    def edge_position(
        self, start: Point, end: Point, *, width: int = 1, level: float = 0.9
    ) -> Estimate:
        """How many pixels from ``start`` a line-out crosses an edge. It should cross just one."""
        profiles = self.line_out(start, end, width=width, level=level).draws
        position, doubt = measurements.edge_position(profiles, level)
        if doubt:
            logger.warning(doubt)
        return position

    def report(
        self,
        output: FilePath,
        *,
        regions: Sequence[Region | Source] = (),
        lines: Sequence[tuple[Point, Point]] = (),
        edges: Sequence[tuple[Point, Point]] = (),
        width: int = 1,
        level: float = 0.9,
        overwrite: bool = False,
    ) -> None:
        """Write one self-contained HTML page.

        It measures the ``regions``, and the ``lines`` and ``edges``, each a start and an end.
        Given no line or edge, it chooses some.
        """
        from hpcdeblur.report.page import Requests, render

        check_level(level)
        self._check_outside(io.check_output(output, overwrite, endings=(".html", ".htm")))
        if not isinstance(regions, list | tuple) or any(isinstance(r, slice) for r in regions):
            raise InputError("regions must be a list. Put a single region in square brackets.")
        areas = [read_area(self._store, region) for region in regions]
        requests = Requests(
            list(zip(map(name_area, regions), areas, strict=True)),
            [read_line(self._store, ends, width) for ends in lines],
            [read_line(self._store, ends, width) for ends in edges],
            level,
        )
        page = render(self._store, requests)
        with io.atomic_output(output, overwrite) as temporary:
            # A file's name may hold bytes that are not text.
            temporary.write_text(page, encoding="utf-8", errors="replace")

    def _metadata(self, field: str) -> dict[str, Any]:
        metadata = {} if field in ("psf", *TRACES) else dict(self._store.manifest["image"])
        if field in IACT_WINDOWS:
            metadata.pop("unit", None)
        return metadata

    def _whole(self, name: str) -> Array:
        return from_newest(self._store, lambda results: np.asarray(open_field(results, name)))

    def _check_outside(self, output: Path) -> None:
        if output.parent.resolve().is_relative_to(self.path.resolve()):
            raise InputError(f"{output} lies inside the run's store. Write it somewhere else.")


def check_field(name: str, level: float) -> None:
    if name not in FIELDS:
        raise InputError(f"There is no field {name!r}. Choose one of {', '.join(FIELDS)}.")
    check_level(level)
