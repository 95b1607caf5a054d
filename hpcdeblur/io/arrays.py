"""Arrays that Python callers pass in place of files."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.axes import Dimension, with_dimensions
from hpcdeblur.io.cf import decode_cf
from hpcdeblur.io.lazy import Box, LazyArray
from hpcdeblur.io.metadata import from_attributes, unit_metadata
from hpcdeblur.io.stack import ARRAY_LABEL, Stack
from hpcdeblur.model.types import Array


def comes_from(value: Any, package: str) -> bool:
    """Whether an object's class or a base of it is a package's, without importing that."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def array_stack(array: Any) -> Stack:
    """A Stack of anything that NumPy can convert, or that can be sliced as its arrays are."""
    if not (hasattr(array, "shape") and isinstance(getattr(array, "dtype", None), np.dtype)):
        try:
            array = np.asarray(array)
        except (TypeError, ValueError) as error:
            raise InputError(
                "Expected a file name, or an array with rows of one length."
            ) from error
    if any(n != n for n in array.shape):
        raise InputError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    if type(array) is np.ndarray:
        return Stack(array)

    # A Dask array tells through _meta what its chunks are, and netCDF4 unpacks as it is sliced.
    sample = getattr(array, "_meta", array)
    if comes_from(array, "netCDF4"):
        sample = array[(slice(0, 1),) * len(array.shape)]
    masked = np.ma.isMaskedArray(sample)
    dtype = np.result_type(sample.dtype, np.float32) if masked else sample.dtype

    def read(box: Box) -> Array:
        part = array[box]
        part = part.compute() if hasattr(part, "compute") else part
        return np.ma.filled(part.astype(dtype), np.nan) if masked else np.asarray(part)

    stack = Stack(LazyArray(array.shape, dtype, read))
    if isinstance(metadata := getattr(array, "metadata", None), dict):
        return with_dimensions(replace(stack, metadata=metadata), ARRAY_LABEL, _dimensions(array))
    attributes = getattr(array, "attrs", {})
    metadata = unit_metadata(str(getattr(array, "units", ""))) | from_attributes(attributes)
    stack = with_dimensions(replace(stack, metadata=metadata), ARRAY_LABEL, _dimensions(array))
    return decode_cf(stack, ARRAY_LABEL, attributes, getattr(array, "encoding", None))


def _dimensions(array: Any) -> list[Dimension]:
    if comes_from(array, "netCDF4"):
        return [_netcdf4_dimension(dimension) for dimension in array.get_dims()]
    coordinates = getattr(array, "coords", {})
    return [
        Dimension(name, coordinates[name], coordinates[name].attrs)
        if name in coordinates
        else Dimension(name)
        for name in getattr(array, "dims", ())
    ]


def _netcdf4_dimension(dimension: Any) -> Dimension:
    if (variable := dimension.group().variables.get(dimension.name)) is None:
        return Dimension(dimension.name)
    # It unpacks the coordinates itself.
    return Dimension(
        dimension.name, variable, vars(variable) | {"scale_factor": 1, "add_offset": 0}
    )
