"""The classic netCDF formats, through SciPy. netCDF-4 is HDF5."""

from pathlib import Path

from scipy.io import netcdf_file

from hpcdeblur.io.cf import CF_ATTRIBUTES, decode_cf
from hpcdeblur.io.metadata import ATTRIBUTES, from_attributes
from hpcdeblur.io.stack import Stack, axes_from_names, check_whole, choose

# What the library leaves where no float was written, unless it is given another fill value.
_DEFAULT_FILL = 9.969209968386869e36


def read(path: Path, name: str | None) -> Stack:
    check_whole(path, (path.stat().st_size,), 1)
    with netcdf_file(path, mmap=False) as file:
        variables = {key: v for key, v in file.variables.items() if v.data.dtype.kind in "iuf"}
    variable = variables[choose(path, name, {key: v.shape for key, v in variables.items()})]
    keys = [key for key in (*ATTRIBUTES, *CF_ATTRIBUTES) if hasattr(variable, key)]
    attributes = {key: getattr(variable, key) for key in keys}
    kind = variable.data.dtype.str[1:]
    if kind != "i1":
        default = {"i2": -32767, "i4": -2147483647}.get(kind, _DEFAULT_FILL)
        attributes.setdefault("_FillValue", default)
    axes = axes_from_names(variable.dimensions)
    return decode_cf(Stack(variable.data, axes, (), from_attributes(attributes)), path, attributes)
