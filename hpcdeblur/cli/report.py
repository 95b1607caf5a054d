"""The ``report`` and ``measure`` commands."""

import json
import math
from pathlib import Path
from typing import Annotated

from typer import Option

import hpcdeblur
from hpcdeblur.cli import flags
from hpcdeblur.cli.export import Level
from hpcdeblur.errors import InputError

_Point = tuple[float, float]

_REGION = Option(
    "--region", metavar="R0:R1,C0:C1", help="The mean of these rows and columns, or of a mask FILE."
)
_LINE = Option("--line", metavar="R,C:R,C", help="A line-out from one row and column to another.")
_EDGE = Option("--edge", metavar="R,C:R,C", help="The position of the edge that this line crosses.")
Width = Annotated[int, Option(metavar="N", help="Average lines over so many pixels across.")]

_SUMMARIES = "mean", "sd", "lower", "upper"


def report(
    store: flags.RunStore,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE.html", help="The page to write.")
    ] = Path("report.html"),
    regions: Annotated[list[str] | None, _REGION] = None,
    lines: Annotated[list[str] | None, _LINE] = None,
    edges: Annotated[list[str] | None, _EDGE] = None,
    width: Width = 1,
    level: Level = 0.9,
    overwrite: flags.Overwrite = False,
) -> None:
    """Show a run on one self-contained HTML page.

    The run may still be going on. --region, --line and --edge may each be given several times.
    """
    hpcdeblur.open_run(store).report(
        output,
        regions=regions or [],
        lines=[_ends("--line", text) for text in lines or ()],
        edges=[_ends("--edge", text) for text in edges or ()],
        width=width,
        level=level,
        overwrite=overwrite,
    )
    print(f"Wrote {output}.")


def measure(
    store: flags.RunStore,
    region: Annotated[str | None, _REGION] = None,
    line: Annotated[str | None, _LINE] = None,
    edge: Annotated[str | None, _EDGE] = None,
    width: Width = 1,
    level: Level = 0.9,
    as_json: flags.Json = False,
) -> None:
    """Measure a region, a line-out or an edge, with its interval."""
    if [region, line, edge].count(None) != 2:
        raise InputError("Give one of --region, --line and --edge.")
    import numpy as np

    from hpcdeblur.report.digits import number

    run, places = hpcdeblur.open_run(store), {}
    if region is not None:
        found = run.region_mean(region, level=level)
    else:
        start, end = _ends("--edge", edge) if edge is not None else _ends("--line", line or "")
        method = run.line_out if edge is None else run.edge_position
        found = method(start, end, width=width, level=level)
        distances = np.arange(len(found.mean)) if edge is None else found.mean
        shares = distances / math.dist(start, end)
        row, column = (a + shares * (b - a) for a, b in zip(start, end, strict=True))
        places = {"distance": distances, "row": row, "column": column}
    values = places | {name: getattr(found, name) for name in _SUMMARIES}
    if as_json:
        plain = {name: np.asarray(value).tolist() for name, value in values.items()}
        print(json.dumps(plain | {"level": level, "draws": len(found.draws)}))
    elif line is not None:
        print(",".join(values))
        for point in zip(*values.values(), strict=True):
            print(",".join(f"{value:.12g}" for value in point))
    else:
        mean, sd, lower, upper = (number(getattr(found, name), found.sd) for name in _SUMMARIES)
        if edge is None:
            print(f"Mean {mean}, SD {sd}")
        else:
            print(f"Edge {mean} pixels along the line, SD {sd}, at ({row:.2f}, {column:.2f})")
        print(f"{100 * level:g}% within {lower} to {upper}, from {len(found.draws)} draws")


def _ends(option: str, text: str) -> tuple[_Point, _Point]:
    try:
        (top, left), (bottom, right) = (map(float, end.split(",")) for end in text.split(":"))
    except ValueError:
        raise InputError(
            f"Cannot read {option} {text!r}. Write each end's row and column, such as 50,10:50,90."
        ) from None
    return (top, left), (bottom, right)
