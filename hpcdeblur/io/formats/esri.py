"""ESRI's ASCII grids: lines of keyword and value, then the cells from north to south."""

import re
from collections.abc import Mapping
from itertools import islice
from pathlib import Path

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.decoding import equals_any, with_gaps
from hpcdeblur.io.stack import Metadata, Stack
from hpcdeblur.model.types import Array

_KEYWORD = re.compile(
    r"[\s\"]*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)\b(.*)", re.I
)
_MAX_HEADER_LINES = 16
_DEFAULT_NODATA = -9999.0


def read_grid(path: Path, lines: Mapping[int, str]) -> Stack | None:
    """The grid in these numbered lines, or None if they have no grid's header."""
    first = islice(lines.items(), _MAX_HEADER_LINES)
    matches = {n: match for n, line in first if (match := _KEYWORD.match(line))}
    if not {"ncols", "nrows"} <= {match[1].lower() for match in matches.values()}:
        return None
    header = {m[1].lower(): _numbers(path, n, m[2], 1).item() for n, m in matches.items()}
    rows, columns = int(header["nrows"]), int(header["ncols"])
    # A row may run over several lines.
    parts = [_numbers(path, n, line) for n, line in lines.items() if n > max(matches)]
    values = np.concatenate([np.empty(0), *parts])
    if values.size != rows * columns:
        raise InputError(
            f"{path} has {values.size:,} values, but its header says {rows}×{columns}. "
            "Copy it again, or correct nrows and ncols."
        )
    stack = Stack(values.reshape(rows, columns), "YX", (), _placement(header))
    nodata = header.get("nodata_value", _DEFAULT_NODATA)
    return with_gaps(
        stack, path, f"its NODATA_value {nodata:g}", lambda v, _: equals_any(v, [nodata])
    )


def _numbers(path: Path, line: int, text: str, count: int | None = None) -> Array:
    """Some locales write decimal commas."""
    try:
        values = np.array(text.replace(",", ".").split(), np.float64)
    except ValueError:
        values = None
    if values is None or count not in (None, values.size):
        raise InputError(
            f"Line {line} of the ESRI grid {path} has {text.strip()[:30]!r}, where "
            f"{'a number' if count else 'numbers parted by spaces'} should be. Correct it."
        )
    return values


def _placement(header: Mapping[str, float]) -> Metadata:
    """GeoTIFF's tags for the same cells. The grid names no coordinate system, and so no unit."""
    try:
        across, down = (header.get(key) or header["cellsize"] for key in ("dx", "dy"))
        west, south = (
            header[f"{axis}llcorner"]
            if f"{axis}llcorner" in header
            else header[f"{axis}llcenter"] - size / 2
            for axis, size in (("x", across), ("y", down))
        )
    except KeyError:
        return {}
    tiepoint = [0, 0, 0, west, south + header["nrows"] * down, 0]
    return {"geotiff_tags": {"ModelPixelScale": [across, down, 0], "ModelTiepoint": tiepoint}}
