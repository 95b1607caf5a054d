"""The ``psf`` command."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import hpcdeblur
from hpcdeblur.cli import flags
from hpcdeblur.options import PsfTarget

_REPORTED = ("target", "fwhm", "fwhm_interval", "enclosed", "outliers")
_OF_AN_EDGE = ("edge_width", "edge_tilt", "edge_centre")


def psf(
    context: Context,
    edge: Annotated[
        str,
        Argument(
            metavar="EDGE",
            help="An image of an opaque, straight edge, or a line-out. Or one of stars or beads.",
        ),
    ],
    output: Annotated[
        Path, Option("--output", "-o", metavar="PSF", help="Its ending picks the format.")
    ],
    draws: Annotated[
        Path | None, Option(metavar="FILE", help="Also save draws of the PSF, for --psf-error.")
    ] = None,
    target: Annotated[
        PsfTarget | None,
        Option(metavar="edge|stars", help="What the image shows. [default: found out]"),
    ] = None,
    psf_grid: Annotated[
        str | None,
        Option(metavar="RxC", help="From stars, measure a PSF for each of R×C equal cells."),
    ] = None,
    region: Annotated[
        str | None,
        Option(
            metavar="R0:R1,C0:C1",
            help="Rows and columns to use, with one edge at most. [default: all]",
        ),
    ] = None,
    crop: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="End the PSF at this share of its peak. [default: 0.01; stars: 0.0001]",
        ),
    ] = None,
    figure: Annotated[
        Path | None, Option(metavar="FILE", help="Where to draw the fit. [default: PSF.fit.png]")
    ] = None,
    flat: flags.Flat = None,
    dark: flags.Dark = None,
    mask: flags.Mask = None,
    saturation: flags.Saturation = None,
    frame: flags.Frame = None,
    channel: flags.OneChannel = None,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
) -> None:
    """Measure a PSF from an edge, or from stars or beads."""
    figure = figure or Path(f"{output}.fit.png")
    found = hpcdeblur.estimate_psf(**flags.keywords(context, figure=figure))
    *grid, _, size = found.psf.shape
    if as_json:
        values = {name: getattr(found, name) for name in (*_REPORTED, *_OF_AN_EDGE)}
        print(json.dumps({"size": size, "grid": grid or None, "stars": len(found.stars), **values}))
        return
    span = "90% interval"
    if found.edge_centre is None:
        span = "over 90% of the field,"
        print(f"Stars:       {len(found.stars)} used")
    else:
        row, column = found.edge_centre
        print(f"Edge:        row {row:.1f}, column {column:.1f}, tilt {found.edge_tilt:.2f}°")
        print(f"Edge width:  {found.edge_width:.2f} pixels (half its rise from 16% to 84%)")
    narrow, wide = found.fwhm_interval
    print(f"Hot pixels:  {found.outliers} left out")
    print(f"PSF's FWHM:  {found.fwhm:.2f} pixels ({span} {narrow:.2f} to {wide:.2f})")
    print(f"PSF's size:  {size} × {size}, with {found.enclosed:.1%} of the light")
    if grid:
        print(f"Grid:        {grid[0]} × {grid[1]}, which the file records")
    print(f"Wrote {output}{f', {draws}' if draws else ''} and {figure}.")
