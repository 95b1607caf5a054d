"""The ``psf`` command."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import hpcdeblur
from hpcdeblur.cli import flags

_REPORTED = ("fwhm", "fwhm_interval", "enclosed", "edge_width", "edge_tilt", "edge_centre")


def psf(
    context: Context,
    edge: Annotated[
        str, Argument(metavar="EDGE", help="An image of an opaque, straight edge, or a line-out.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", metavar="PSF", help="Its ending picks the format.")
    ],
    region: Annotated[
        str | None,
        Option(metavar="R0:R1,C0:C1", help="Rows and columns that hold one edge. [default: all]"),
    ] = None,
    crop: Annotated[
        float, Option(metavar="SHARE", help="End the PSF at this share of its peak.")
    ] = 0.01,
    figure: Annotated[
        Path | None, Option(metavar="FILE", help="Where to draw the fit. [default: PSF.fit.png]")
    ] = None,
    flat: flags.Flat = None,
    dark: flags.Dark = None,
    mask: flags.Mask = None,
    frame: flags.Frame = None,
    channel: flags.OneChannel = None,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
) -> None:
    """Measure a radially symmetric PSF from an edge."""
    figure = figure or Path(f"{output}.fit.png")
    found = hpcdeblur.estimate_psf(**flags.keywords(context, figure=figure))
    size = len(found.psf)
    if as_json:
        values = {name: getattr(found, name) for name in _REPORTED}
        print(json.dumps({"size": size, **values, "outliers": found.outliers}))
        return
    (row, column), (narrow, wide) = found.edge_centre, found.fwhm_interval
    print(f"Edge:        row {row:.1f}, column {column:.1f}, tilt {found.edge_tilt:.2f}°")
    print(f"Edge width:  {found.edge_width:.2f} pixels (half its rise from 16% to 84%)")
    print(f"Hot pixels:  {found.outliers} left out")
    print(f"PSF's FWHM:  {found.fwhm:.2f} pixels (90% interval {narrow:.2f} to {wide:.2f})")
    print(f"PSF's size:  {size} × {size}, with {found.enclosed:.1%} of the light")
    print(f"Wrote {output} and {figure}.")
