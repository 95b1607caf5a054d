"""MATLAB files up to version 7, with arrays inside structs and cells named as MATLAB does."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from hpcdeblur.io.stack import RGB, Stack, check_whole, choose
from hpcdeblur.model.types import Array, Sliceable


def read(path: Path, name: str | None) -> Stack:
    with path.open("rb") as file:
        shapes = {variable: shape for variable, shape, _ in whosmat(file)}
        wanted = re.split(r"[.{(]", name or "")[0]
        variables = [wanted] if wanted in shapes else list(shapes)
        for variable in variables:
            check_whole(path, shapes[variable], 8)
        contents = loadmat(file, variable_names=variables)
    arrays = dict(pair for key in variables for pair in _arrays(key, contents.get(key)))
    return matlab_stack(arrays[choose(path, name, {k: a.shape for k, a in arrays.items()})])


def matlab_stack(values: Sliceable) -> Stack:
    """MATLAB puts rows and columns first, then three colours if any, then frames."""
    long = [i for i, length in enumerate(values.shape) if length > 1]
    if len(long) < 3:
        return Stack(values)
    colour = values.shape[long[2]] == 3
    letters = dict(zip(long, "YXC" if colour else "YX", strict=False))
    axes = "".join(letters.get(i, "F") for i in range(len(values.shape)))
    return Stack(values, axes, RGB if colour else ())


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names:
        for number, record in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names:
                index = f"({number})" if value.size > 1 else ""
                yield from _arrays(f"{name}{index}.{field}", record[field])
    elif value.dtype.hasobject:
        for number, cell in enumerate(value.ravel("F"), 1):
            yield from _arrays(f"{name}{{{number}}}", cell)
