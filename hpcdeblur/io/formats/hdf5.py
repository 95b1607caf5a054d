"""HDF5, and so netCDF-4, NeXus and Data Exchange, through h5py."""

import io
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import h5py

from hpcdeblur.errors import InputError
from hpcdeblur.io.axes import AXIS_ATTRIBUTES, Dimension, with_dimensions
from hpcdeblur.io.cf import CF_ATTRIBUTES, decode_cf
from hpcdeblur.io.formats import nexus
from hpcdeblur.io.formats.hdf5_parts import (
    check_dataset,
    open_file,
    refuse_broken_link,
    with_sources,
)
from hpcdeblur.io.lazy import pieces
from hpcdeblur.io.metadata import (
    ATTRIBUTES,
    dimension_names,
    from_attributes,
    positions,
    to_attributes,
)
from hpcdeblur.io.stack import Metadata, Stack, choose
from hpcdeblur.model.types import Sliceable


def read(path: Path, name: str | None) -> Stack:
    file = open_file(path)
    try:
        datasets = _datasets(path, file, name)
        offered = {k: d.shape for k, d in datasets.items() if name or not nexus.is_mask(k, d)}
        key = choose(path, name, offered or {key: d.shape for key, d in datasets.items()})
        return nexus.decode(dataset_stack(path, datasets[key]), path, file, key)
    except InputError:
        file.close()
        raise


def dataset_stack(label: object, dataset: h5py.Dataset) -> Stack:
    check_dataset(label, dataset)
    attributes = {k: dataset.attrs[k] for k in (*ATTRIBUTES, *CF_ATTRIBUTES) if k in dataset.attrs}
    is_netcdf = "_NCProperties" in dataset.file.attrs and dataset.dtype.itemsize > 1
    stack = Stack(dataset, metadata=from_attributes(attributes))
    stack = with_dimensions(stack, label, [_dimension(each) for each in dataset.dims])
    if dataset.is_virtual:
        stack = with_sources(stack, label, dataset)
    fill = dataset.fillvalue.item() if is_netcdf and dataset.fillvalue else None
    return decode_cf(stack, label, attributes, default_fill=fill)


def _dimension(dimension: Any) -> Dimension:
    """It is named by its label, or as in netCDF by the scale that is attached to it."""
    try:
        scale = dimension[0]
        attributes = {key: scale.attrs[key] for key in AXIS_ATTRIBUTES if key in scale.attrs}
        return Dimension(dimension.label or PurePosixPath(scale.name).name, scale, attributes)
    except (RuntimeError, LookupError, OSError, TypeError):
        return Dimension(dimension.label)


def _datasets(path: Path, file: h5py.File, name: str | None) -> dict[str, h5py.Dataset]:
    """The numeric datasets by path. One that is asked for by name may lie behind a link."""
    refuse_broken_link(path, file, name or "")
    named = file.get(name) if name else None
    nodes = (
        [(str(name), named)] if isinstance(named, h5py.Dataset) else _walk(path, file, "", set())
    )
    return {
        "/" + key.lstrip("/"): node
        for key, node in nodes
        if isinstance(node, h5py.Dataset) and node.shape and node.dtype.kind in "biufc"
    }


def _walk(path: Path, group: h5py.Group, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Everything below a group, once, in other files too. A broken link may be the image."""
    seen.add(group)
    for key in sorted(group):
        node = group.get(key)
        if node is None:
            refuse_broken_link(path, group, key, ", or pick another array with FILE:NAME")
        elif node not in seen:
            seen.add(node)
            yield f"{prefix}/{key}", node
            if isinstance(node, h5py.Group):
                yield from _walk(path, node, f"{prefix}/{key}", seen)


class _Output(io.FileIO):
    """Holds back the first failure to write. HDF5 crashes when it closes a file after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def write(path: Path, array: Sliceable, metadata: Metadata) -> None:
    with _Output(path, "w+") as output, h5py.File(output, "w") as file:
        dataset = file.create_dataset("data", array.shape, array.dtype)
        dataset.attrs.update(to_attributes(metadata))
        for axis, label in enumerate(dimension_names(array.shape)):
            dataset.dims[axis].label = label
            if found := positions(metadata, label, array.shape[axis]):
                file[label], file[label].attrs["units"] = found
                file[label].make_scale(label)
                dataset.dims[axis].attach_scale(file[label])
        for key, values in pieces(array):
            dataset[key] = values
            if output.failure:
                break
    if output.failure:
        raise output.failure
