"""The classic netCDF formats: through SciPy, but CDF-5 through netCDF4. netCDF-4 is HDF5."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from hpcdeblur.io.axes import AXIS_ATTRIBUTES, Dimension, with_dimensions
from hpcdeblur.io.cf import CF_ATTRIBUTES, decode_cf
from hpcdeblur.io.metadata import ATTRIBUTES, from_attributes
from hpcdeblur.io.stack import Stack, check_length, check_whole, choose

# What the library leaves where nothing was written, unless it is given another fill value.
_DEFAULT_FILLS: dict[str, float] = {"i2": -32767, "i4": -(2**31) + 1, "i8": -(2**63) + 2}
_DEFAULT_FILLS |= {"u2": 65535, "u4": 2**32 - 1, "u8": 2**64 - 2}
_DEFAULT_FILLS |= dict.fromkeys(("f4", "f8"), 9.969209968386869e36)


def read(path: Path, name: str | None) -> Stack:
    check_whole(path, (path.stat().st_size,), 1)
    with path.open("rb") as file:
        if file.read(4) == b"CDF\5":
            return _read_cdf5(path, name)
    with netcdf_file(path, mmap=False) as file:
        variables = {key: v for key, v in file.variables.items() if v.data.dtype.kind in "iuf"}
    return _stack(path, name, variables)


def _read_cdf5(path: Path, name: str | None) -> Stack:
    import netCDF4

    # From memory the library refuses to read past the end, where from a file it gives zeros.
    with netCDF4.Dataset("contents", memory=path.read_bytes()) as file:
        file.set_auto_maskandscale(False)
        variables = {key: v for key, v in file.variables.items() if v.dtype.kind in "iuf"}
        check_length(path, sum(math.prod(v.shape) * v.dtype.itemsize for v in variables.values()))
        return _stack(path, name, variables)


def _stack(path: Path, name: str | None, variables: Mapping[str, Any]) -> Stack:
    variable = variables[choose(path, name, {key: v.shape for key, v in variables.items()})]
    values, attributes = np.asarray(variable[...]), _attributes(variable)
    dimensions = [
        Dimension(key, variables.get(key), _attributes(variables.get(key)))
        for key in variable.dimensions
    ]
    stack = with_dimensions(Stack(values, metadata=from_attributes(attributes)), path, dimensions)
    return decode_cf(stack, path, attributes, default_fill=_DEFAULT_FILLS.get(values.dtype.str[1:]))


def _attributes(variable: Any) -> dict[str, Any]:
    keys = (*ATTRIBUTES, *CF_ATTRIBUTES, *AXIS_ATTRIBUTES)
    return {key: getattr(variable, key) for key in keys if hasattr(variable, key)}
