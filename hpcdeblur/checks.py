"""Checks on users' options. A message names the flag, which Python users know as the keyword."""

import math
import re
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from hpcdeblur.errors import InputError


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_choice(name: str, value: Any, allowed: Collection[Any]) -> None:
    if value not in tuple(allowed):
        raise InputError(f"The {name} must be {' or '.join(map(str, allowed))}, not {value!r}.")


def check_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
            raise InputError(f"{flag(name)} must be a positive number, not {value!r}.")


def check_count(least: int = 1, /, **values: int | None) -> None:
    for name, value in values.items():
        if value is not None and not (isinstance(value, Integral) and int(value) >= least):
            raise InputError(f"{flag(name)} must be a whole number from {least} up, not {value!r}.")


def read_grid_shape(grid: Any) -> tuple[int, int] | None:
    """The rows and columns of ``--psf-grid``, from text such as ``3x4`` or from a pair."""
    if grid is None:
        return None
    counts = grid
    if isinstance(grid, str) and (found := re.fullmatch(r"\s*(\d+)\s*[xX×,]\s*(\d+)\s*", grid)):
        counts = [int(count) for count in found.groups()]
    is_pair = isinstance(counts, tuple | list) and len(counts) == 2
    if not (is_pair and all(isinstance(n, Integral) and int(n) > 0 for n in counts)):
        raise InputError(f"--psf-grid takes rows and then columns, such as 3x4, and not {grid!r}.")
    return int(counts[0]), int(counts[1])
