"""A run's fields as an xarray Dataset, whose values are read only when they are needed."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcdeblur.errors import HpcdeblurError
from hpcdeblur.io.metadata import positions, spaced, to_attributes
from hpcdeblur.io.stack import Metadata
from hpcdeblur.model.types import Array, Sliceable

if TYPE_CHECKING:
    import xarray

_LONG_NAMES = {
    "input": "input",
    "mean": "posterior mean",
    "sd": "posterior SD",
    "lower": "lower bound",
    "upper": "upper bound",
    "residual": "input less the blurred mean",
    "noise_map": "noise SD",
    "samples": "kept draws",
}


class _Reader:
    """A field that Dask can send to another process, where it is opened again."""

    def __init__(self, opener: Callable[[], Sliceable]) -> None:
        self._opener, self._field = opener, opener()
        self.shape, self.dtype = self._field.shape, self._field.dtype
        self.ndim = len(self.shape)

    def __getitem__(self, key: Any) -> Array:
        return self._field[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reader, (self._opener,)


def dataset(
    field: Callable[..., Sliceable],
    metadata: Metadata,
    block_size: list[int],
    level: float,
    is_stack: bool,
) -> "xarray.Dataset":
    """``field`` is a run's method of that name. A stack's fields have no draws, but frames."""
    try:
        import xarray
    except ModuleNotFoundError as error:
        raise HpcdeblurError("to_xarray needs xarray. Run: pip install xarray") from error
    import dask.array

    attributes, variables = to_attributes(metadata), {}
    for name, long_name in _LONG_NAMES.items():
        if is_stack and name == "samples":
            continue
        reader = _Reader(partial(field, name, level=level))
        leading = ("frame" if is_stack else "draw",)[: reader.ndim - 2]
        values = dask.array.from_array(
            reader,
            chunks=(*[1] * len(leading), *block_size),
            name=False,
            fancy=False,
            meta=np.empty((0,) * reader.ndim, reader.dtype),
        )
        described = attributes | {"long_name": long_name}
        if name in ("lower", "upper"):
            described["level"] = level
        variables[name] = (*leading, "y", "x"), values, described

    sizes, unit = metadata.get("pixel_size", (1, 1)), metadata.get("pixel_unit", "pixel")
    coordinates = {}
    for axis, size, length in zip("yx", sizes, reader.shape[-2:], strict=True):
        places, units = positions(metadata, axis, length) or (spaced(0, size, length), unit)
        coordinates[axis] = axis, places, {"units": units}
    return xarray.Dataset(variables, coordinates, attributes)
