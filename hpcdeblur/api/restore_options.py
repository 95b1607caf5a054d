"""Checks on the options of the restoration methods."""

from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from hpcdeblur import io
from hpcdeblur.checks import check_choice, check_count, flag
from hpcdeblur.errors import InputError
from hpcdeblur.io import Source
from hpcdeblur.io.stack import describe_shape
from hpcdeblur.model.types import Array

# For each method, the options that only some methods have.
_OPTIONS: dict[str, tuple[str, ...]] = {
    "tikhonov": ("rule",),
    "tv": ("rule", "iterations", "strength"),
    "poisson": ("background", "iterations"),
    "rhea": ("rule",),
    "cowpath": (),
    "depa": ("neighbours",),
}
# What each rule for choosing a method's parameters passes on to it.
_RULES: dict[str, dict[str, dict[str, Any]]] = {
    "tikhonov": {"ml": {}, "gcv": {"rule": "gcv"}},
    "tv": {"gcv": {}, "gcv-once": {"gcv_every": 0}},
    "rhea": {"mcmcml": {}, "gaussian": {"rule": "gaussian"}},
}


def read_background(background: float | Source | None, shape: tuple[int, ...]) -> float | Array:
    """A number, also one written as text, or an image of this shape."""
    if background is None:
        return 0.0
    if isinstance(background, str | Real):
        with suppress(ValueError):
            return float(background)
    values = io.read_array(background).astype(np.float64)  # type: ignore[arg-type]
    if values.size == 1:
        return values.item()
    if values.shape != tuple(n for n in shape if n > 1):
        raise InputError(
            f"The background is {describe_shape(values.shape)}, but the counts are "
            f"{describe_shape(shape)}. Give one number, or an image of that shape."
        )
    return values.reshape(shape)


def method_options(method: str, **values: Any) -> dict[str, Any]:
    """The keywords for the method's own function."""
    given = {name: value for name, value in values.items() if value is not None}
    for name in given.keys() - set(_OPTIONS[method]):
        takers = " and ".join(other for other, names in _OPTIONS.items() if name in names)
        raise InputError(f"{flag(name)} is for {takers}, not for {method}. Leave it out.")
    check_count(iterations=given.get("iterations"))
    check_choice("number of neighbours", given.get("neighbours", 4), (4, 8))
    given.pop("background", None)
    if given.pop("neighbours", 4) == 8:
        given["diagonals"] = True
    if (rule := given.pop("rule", None)) is not None:
        check_choice(f"rule for {method}", rule, _RULES[method])
        given |= _RULES[method][rule]
    return given
