"""Checks on users' options. A message names the flag, which Python users know as the keyword."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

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
        if value is not None and not (isinstance(value, int | np.integer) and value >= least):
            raise InputError(f"{flag(name)} must be a whole number from {least} up, not {value!r}.")


def check_one_noise(noise_sd: float | None, noise_map: Any) -> None:
    if noise_sd is not None and noise_map is not None:
        raise InputError("--noise-map and --noise-sd both give the noise. Use one of them.")
