"""Reading a run's results."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcdeblur import io
from hpcdeblur.api.calibrate import read_region
from hpcdeblur.api.dataset import dataset
from hpcdeblur.api.roi import check_level, name_area, read_area, read_line
from hpcdeblur.diagnostics.averages import Point
from hpcdeblur.diagnostics.intervals import Estimate
from hpcdeblur.errors import InputError, StoreError
from hpcdeblur.model.types import Array, Region, Sliceable
from hpcdeblur.options import FilePath, Source
from hpcdeblur.report import measurements
from hpcdeblur.report.fields import FIELDS, IACT_WINDOWS, TRACES, Field, open_field
from hpcdeblur.store.layout import Store
from hpcdeblur.store.results import Results, from_newest
from hpcdeblur.store.status import read_status

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)


class Run:
    """The results of a run: the sharp image, its uncertainty, and measurements with intervals.

    `sample`, `resume` and `open_run` return one. It reads the newest checkpoint, so the run may
    still be going on. In a notebook it shows itself as a table with thumbnails.

    Positions are (row, column), counted from 0. The examples use the run that ``hpcdeblur demo``
    leaves.

    Parameters
    ----------
    store
        The run's store. `open_run` also takes that of a stack of frames.

    Attributes
    ----------
    path
        Where the store is.

    Raises
    ------
    HpcdeblurError
        If there is no run there, or it is damaged.

    Examples
    --------
    >>> run = hpcdeblur.Run("demo/run.zarr")
    >>> run
    <Run .../demo/run.zarr: complete, 24 of 24 draws>
    >>> run.mean.shape, run.sd.shape
    ((512, 512), (512, 512))
    """

    def __init__(self, store: FilePath) -> None:
        self._store = Store(Path(store).expanduser())
        self.path = self._store.root

    def __repr__(self) -> str:
        status = self.status
        draws = f"{status['samples_done']} of {status['samples_target']} draws"
        return f"<Run {self.path}: {status['state']}, {draws}>"

    def _repr_html_(self) -> str:
        from hpcdeblur.report.preview import table

        return table(self.path, self._pictured())

    @property
    def status(self) -> dict[str, Any]:
        """How far the run has come, and any reason to doubt it.

        Returns
        -------
        dict
            What ``hpcdeblur status --json`` prints, read afresh each time. ``state`` is
            ``queued``, ``running``, ``stopped``, ``failed`` or ``complete``, and ``warnings``
            lists the reasons for doubt.

        Raises
        ------
        HpcdeblurError
            If the store has been removed or damaged.

        Examples
        --------
        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> run.status["state"], run.status["samples_done"]
        ('complete', 24)
        """
        return read_status(self.path)

    @property
    def settings(self) -> dict[str, Any]:
        """The options of the run, with every default filled in.

        Returns
        -------
        dict
            The options by name, and what was fitted to the image. Changing it changes no run.

        Raises
        ------
        HpcdeblurError
            If this is a stack, whose frames each have their own settings.

        Examples
        --------
        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> run.settings["prior"], run.settings["chains"]
        ('local', 2)
        """
        return self._store.settings.as_dict()

    @property
    def mean(self) -> Array:
        """The sharp image: the mean of the posterior.

        Returns
        -------
        numpy.ndarray
            Floats in the input's units, on the input's pixels. Each use reads the whole image.
            For a part of a large one, slice ``field("mean")``.

        Raises
        ------
        HpcdeblurError
            If the run has not come far enough to have a mean, or its store is damaged.

        Examples
        --------
        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> print(f"The open beam is at {run.mean[10:30, 100:400].mean():.2f}")
        The open beam is at 0.92
        """
        return self._whole("mean")

    @property
    def sd(self) -> Array:
        """The uncertainty of each pixel of the sharp image, as a standard deviation (SD).

        The errors of neighbours are related, so this map cannot give the error of an average.
        `region_mean` does.

        Returns
        -------
        numpy.ndarray
            Floats in the input's units, on the input's pixels.

        Raises
        ------
        HpcdeblurError
            If the run has saved no draw yet, or its store is damaged.

        Examples
        --------
        The place of an edge is less certain than the level of the open beam.

        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> sd = run.sd
        >>> print(sd[300, 388] > sd[20, 388])
        True
        """
        return self._whole("sd")

    @property
    def best(self) -> Array:
        """The draw that fits the data most closely. It is grainier than `mean`.

        Returns
        -------
        numpy.ndarray
            Floats in the input's units, on the input's pixels.

        Raises
        ------
        HpcdeblurError
            If the run has saved no draw yet, or its store is damaged.

        Examples
        --------
        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> run.best.shape
        (512, 512)
        """
        return self._whole("best")

    @property
    def samples(self) -> Sliceable:
        """The kept draws. Each is one sharp image that could have given the data.

        To put an error bar on anything, work it out in each draw and look at the spread.

        Returns
        -------
        array-like
            Draws × rows × columns, read when sliced. Chains take turns.

        Raises
        ------
        HpcdeblurError
            If this is a stack, whose draws are read from each frame's own store.

        Examples
        --------
        The brightest pixel of a patch, in each of the 48 draws:

        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> peaks = run.samples[:, 100:110, 40:50].max(axis=(1, 2))
        >>> peaks.shape
        (48,)
        """
        return self.field("samples")

    @property
    def traces(self) -> dict[str, Array]:
        """A few numbers from every draw, for judging whether the chains have settled.

        Returns
        -------
        dict of numpy.ndarray
            The noise SD, the prior precision, the misfit and the values of some pixels, by name.
            Each is chains × draws, without the burn-in.

        Raises
        ------
        HpcdeblurError
            If the run has saved no draw yet, or is a stack of frames.

        Examples
        --------
        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> run.traces["misfit"].shape
        (2, 24)
        """
        return from_newest(self._store, lambda results: results.traces)

    def field(self, name: str, *, level: float = 0.9) -> Sliceable:
        """Get one of the run's images or traces, without reading it yet.

        Parameters
        ----------
        name
            ``input``, ``psf``, ``mean``, ``sd``, the interval's bounds ``lower`` and ``upper``,
            ``median``, ``best``, ``residual``, ``significance``, ``noise_map``, ``samples``,
            ``noise_sd``, ``prior_precision``, ``iact_sokal`` or ``iact_wolff``.
        level
            The probability between ``lower`` and ``upper``.

        Returns
        -------
        array-like
            It is read when sliced. ``np.asarray``, arithmetic and comparisons read all of it.

        Raises
        ------
        InputError
            If there is no such field, or ``level`` is not between 0 and 1.
        HpcdeblurError
            If the run has too few draws for this field. That may show only when it is read.

        Examples
        --------
        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> upper = run.field("upper", level=0.99)
        >>> upper[100:110, 40:60].shape
        (10, 20)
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
        """Write a field to a file, with the input's pixel size, units and coordinates.

        Parameters
        ----------
        field
            Any name that `field` takes, such as ``"mean"`` or ``"sd"``.
        output
            The file. Its ending picks the format: .tif, .fits, .h5, .zarr, .npy, .csv, .txt, or
            .png for a preview.
        level
            The probability between ``lower`` and ``upper``.
        overwrite
            Whether the file may exist already.

        Returns
        -------
        None
            The file appears whole or not at all.

        Raises
        ------
        InputError
            If there is no such field, or the file exists or cannot be written.
        HpcdeblurError
            If the run has too few draws for this field.

        Examples
        --------
        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> run.export("mean", "sharp.tif")
        >>> run.export("lower", "lower.npy", level=0.99)
        >>> np.load("lower.npy").shape
        (512, 512)
        """
        check_field(field, level)
        self._check_outside(io.check_output(output, overwrite))
        metadata = self._metadata(field)

        def write(results: Results) -> None:
            if field == "samples":
                results.require_kept(1, "this export")
            io.write_image(output, open_field(results, field, level), metadata, overwrite=overwrite)

        from_newest(self._store, write)

    def region_mean(self, region: Region | Source, *, level: float = 0.9) -> Estimate:
        """Measure the average of the sharp image over a region.

        It is measured in each kept draw, so the interval allows for related errors of neighbours.

        Parameters
        ----------
        region
            Rows and then columns, as ``np.s_[10:20, 30:50]`` or ``"10:20,30:50"``. Or a mask of
            the image's shape, as an array or a file, that is non-zero inside the region.
        level
            The probability that the interval holds the true value.

        Returns
        -------
        Estimate
            The average, in the input's units, with its interval.

        Raises
        ------
        InputError
            If the region is empty, or reaches outside the image.
        HpcdeblurError
            If the run has kept fewer than two draws, or is a stack of frames.

        Examples
        --------
        The transmission of the wedge's second step:

        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> step = run.region_mean(np.s_[60:140, 15:55])
        >>> print(f"{step.mean:.2f}")
        0.59
        >>> step.lower < step.mean < step.upper
        True
        """
        check_level(level)
        area = read_area(self._store, region)
        return from_newest(self._store, lambda results: measurements.average(results, area, level))

    def line_out(self, start: Point, end: Point, *, width: int = 1, level: float = 0.9) -> Estimate:
        """Measure the sharp image along a straight line.

        Parameters
        ----------
        start, end
            The line's ends, each a row and a column. They may lie between pixels.
        width
            How many pixels to average across the line.
        level
            The probability that the interval holds the true value.

        Returns
        -------
        Estimate
            Arrays of the values and their intervals, at points one pixel apart from ``start``.

        Raises
        ------
        InputError
            If the line leaves the image, or is shorter than a pixel.
        HpcdeblurError
            If the run has kept fewer than two draws, or is a stack of frames.

        Examples
        --------
        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> line = run.line_out((300, 360), (300, 420), width=5)
        >>> line.mean.shape
        (61,)
        >>> print(f"From {line.mean[0]:.1f} to {line.mean[-1]:.1f}")
        From 0.0 to 0.9
        """
        check_level(level)
        line = read_line(self._store, (start, end), width)
        return from_newest(self._store, lambda results: measurements.average(results, line, level))

    def edge_position(
        self, start: Point, end: Point, *, width: int = 1, level: float = 0.9
    ) -> Estimate:
        """Measure where a straight line crosses an edge.

        The line should cross just one edge, with level ground on both sides. A warning is logged
        if it does not.

        Parameters
        ----------
        start, end
            The line's ends, each a row and a column. They may lie between pixels.
        width
            How many pixels to average across the line.
        level
            The probability that the interval holds the true value.

        Returns
        -------
        Estimate
            The edge's distance from ``start`` in pixels, with its interval.

        Raises
        ------
        InputError
            If the line leaves the image, or is too short.
        HpcdeblurError
            If the run has kept fewer than two draws, or is a stack of frames.

        Examples
        --------
        This edge lies between columns 388 and 389.

        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> edge = run.edge_position((300, 360), (300, 420), width=5)
        >>> print(f"Column {360 + edge.mean:.1f}")
        Column 388.5
        """
        profiles = self.line_out(start, end, width=width, level=level).draws
        position, doubt = measurements.edge_position(profiles, level)
        if doubt:
            logger.warning(doubt)
        return position

    def plot(self, region: Region | str | None = None) -> "Figure":
        """Draw the input, the mean and the SD side by side.

        The input and the mean share one grey scale. Pixels without data are green. More than
        1024 pixels along a side are averaged down to fit.

        Parameters
        ----------
        region
            The rows and columns to show, as ``np.s_[10:20, 30:50]`` or ``"10:20,30:50"``. By
            default, all of them.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it. In a script, call its ``savefig``, or ``plt.show()``.

        Raises
        ------
        InputError
            If the region is empty, or reaches outside the image.
        HpcdeblurError
            If the run has saved no draw yet, or is a stack of frames.

        Examples
        --------
        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> figure = run.plot(np.s_[200:330, 30:260])
        >>> figure.savefig("cylinder.png")
        """
        from hpcdeblur.report.preview import figure

        shape = tuple(self._store.settings.shape)
        shown = read_region("region", ":,:" if region is None else region, shape, math.prod(shape))
        return figure(self._store, shown)

    def to_xarray(self, *, level: float = 0.9) -> "xarray.Dataset":
        """Get the results as an xarray Dataset, with physical coordinates.

        Values are Dask arrays, read a block at a time when they are needed. They come from the
        checkpoint that is newest now, so call this again if a run in progress has moved on.

        Parameters
        ----------
        level
            The probability between ``lower`` and ``upper``.

        Returns
        -------
        xarray.Dataset
            ``input``, ``mean``, ``sd``, ``lower``, ``upper``, ``residual`` and ``noise_map`` on
            the dimensions ``y`` and ``x``, and ``samples``, which also has ``draw``. A stack has
            the dimension ``frame``, and no ``samples``. The coordinates are distances from the
            centre of the first pixel, in the unit of the image's pixel size, or else in pixels.
            A FITS image's sky coordinates are in the attribute ``fits_cards``, as JSON.

        Raises
        ------
        HpcdeblurError
            If xarray is not installed, or the run has saved no draw yet.

        Examples
        --------
        Write ``results["mean"]``, since ``results.mean`` is a method of xarray's.

        >>> results = hpcdeblur.open_run("demo/run.zarr").to_xarray()
        >>> results["mean"].dims, results["x"].units
        (('y', 'x'), 'pixel')
        >>> step = results["samples"].sel(y=slice(60, 139), x=slice(15, 54)).mean(["y", "x"])
        >>> print(f"{step.mean().compute():.2f}")
        0.59
        """
        check_level(level)
        store = Store(self._pictured())
        if not from_newest(store, lambda results: results.draws):
            raise StoreError(f"{self.path} has saved no draws yet. Wait, or resume it.")
        metadata, is_stack = store.manifest["image"], store.root != self.path
        return dataset(self.field, metadata, store.settings.block_size, level, is_stack)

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
        """Write a report: one HTML page, with pictures, measurements and checks of the fit.

        Parameters
        ----------
        output
            The file, which must end in .html. It needs no other file, so it can be sent by mail.
        regions
            A list of regions to measure, each as for `region_mean`.
        lines, edges
            Lists of line-outs to draw and of edges to locate, each a start and an end. Given
            neither, the report chooses some.
        width
            How many pixels to average across each of those lines.
        level
            The probability that each interval holds the true value.
        overwrite
            Whether the file may exist already.

        Returns
        -------
        None
            The file appears whole or not at all.

        Raises
        ------
        InputError
            If a region or line leaves the image, or the file exists or cannot be written.
        HpcdeblurError
            If the run has too few draws for what is asked, or is a stack of frames.

        Examples
        --------
        >>> run = hpcdeblur.open_run("demo/run.zarr")
        >>> run.report("edge.html", edges=[((300, 360), (300, 420))], width=5)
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

    def _pictured(self) -> Path:
        """The store whose images stand for this run."""
        return self.path

    def _metadata(self, field: str) -> dict[str, Any]:
        metadata = {} if field in ("psf", *TRACES) else dict(self._store.manifest["image"])
        if field in ("significance", *IACT_WINDOWS):
            metadata.pop("unit", None)
        if field == "psf" and (nodes := self._store.settings.psf_nodes):
            metadata["psf_grid"] = [len(each) for each in nodes]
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
