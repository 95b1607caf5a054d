"""Which of a labelled array's axes are rows and columns, and which way each of them runs."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcdeblur.io.metadata import as_text, pixel_metadata
from hpcdeblur.io.stack import MAX_PLANES, Metadata, Stack
from hpcdeblur.io.units import size_factor

log = logging.getLogger(__name__)

_NAMING = ("axis", "standard_name", "units")
AXIS_ATTRIBUTES = (*_NAMING, "scale_factor", "add_offset")
# Names of dimensions, then CF's standard names and units.
_SPELLINGS = {
    "Y": r"n?y|yc|n?rows?|r?lat|northing|south_north|(grid_)?latitude|projection_y_\w+"
    r"|degrees?_?n(orth)?",
    "X": r"n?x|xc|n?col(umn)?s?|r?lon|easting|west_east|(grid_)?longitude|projection_x_\w+"
    r"|degrees?_?e(ast)?",
    "C": r"c|channels?|bands?|rgb|colou?r",
}
#: How far a coordinate may lie from an even spacing, in pixels.
_EVENNESS = 0.05


class Dimension(NamedTuple):
    """An axis's name, and the values and attributes of its coordinate variable if it has one."""

    name: Any
    positions: Any = None
    attributes: Mapping[str, Any] = {}

    @property
    def letter(self) -> str:
        for word in *(as_text(self.attributes.get(key)) for key in _NAMING), self.name:
            for letter, spellings in _SPELLINGS.items():
                # A unit of C is no channel.
                is_meant = letter != "C" or word is self.name
                if is_meant and re.fullmatch(spellings, str(word).lower()):
                    return letter
        return "F"


def with_dimensions(stack: Stack, label: object, dimensions: Sequence[Dimension]) -> Stack:
    """Label a stack's axes, if the dimensions tell rows and columns, and place its pixels."""
    if len(dimensions) != len(stack.values.shape):
        return stack
    axes = "".join(dimension.letter for dimension in dimensions)
    if not axes.count("Y") == axes.count("X") == 1 >= axes.count("C"):
        names = [str(dimension.name or "") for dimension in dimensions[-2:]]
        named = {"dimensions": names} if len(set(names) - {""}) == 2 else {}
        return replace(stack, metadata=stack.metadata | named)
    y, x = (_spacing(label, dimensions[axes.index(letter)]) for letter in "YX")
    metadata = dict(stack.metadata)
    if positions := {name: found for name, found in (("y", y), ("x", x)) if found}:
        metadata["pixel_positions"] = positions
    if y and x and any(size_factor(x["units"], unit) for unit in ("m", "deg")):
        metadata |= pixel_metadata((abs(y["step"]), abs(x["step"])), x["units"], y["units"])
    return replace(stack, axes=axes, metadata=metadata)


def _spacing(label: object, dimension: Dimension) -> dict[str, Any] | None:
    """The first of evenly spaced coordinates, their step and their unit."""
    given = dimension.positions
    if given is None or len(given.shape) != 1 or not 1 < given.shape[0] <= MAX_PLANES:
        return None
    stored = np.asarray(given[:])
    if stored.dtype.kind not in "iuf" or not np.isfinite(stored).all():
        return None
    scale, offset = (
        np.ravel(dimension.attributes.get(key, default))[0]
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    values = stored.astype(np.float64) * scale + offset
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    if not step:
        return None
    rounding = np.spacing(np.abs(stored).max()) if stored.dtype.kind == "f" else 0
    if np.abs(values - even).max() > _EVENNESS * abs(step) + rounding:
        log.warning(
            "The coordinates of %s are unevenly spaced along %s. Its pixels are taken to be of "
            "one size, and results do not keep those coordinates.",
            *(label, dimension.name),
        )
        return None
    units = as_text(dimension.attributes.get("units"))
    return {"first": float(values[0]), "step": float(f"{step:.12g}"), "units": units}


def opposed_axes(one: Metadata, other: Metadata) -> tuple[bool, bool]:
    """Whether two files say that their rows, and their columns, run in opposite directions."""

    def direction(metadata: Metadata, axis: str) -> float:
        return metadata.get("pixel_positions", {}).get(axis, {}).get("step", 0)

    rows, columns = (direction(one, axis) * direction(other, axis) < 0 for axis in "yx")
    orders = {metadata.get("row_order") for metadata in (one, other)}
    return rows or orders == {"TOP-DOWN", "BOTTOM-UP"}, columns
