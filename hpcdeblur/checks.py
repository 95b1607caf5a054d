"""Checks on users' options. A message names the flag, which Python users know as the keyword."""

import math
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
