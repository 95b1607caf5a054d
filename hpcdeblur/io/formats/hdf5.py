"""HDF5, and so netCDF-4, NeXus and Data Exchange, through h5py."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import h5py

from hpcdeblur.errors import InputError
from hpcdeblur.io.cf import CF_ATTRIBUTES, decode_cf
from hpcdeblur.io.formats import nexus
from hpcdeblur.io.formats.hdf5_parts import (
    check_dataset,
    open_file,
    refuse_broken_link,
    with_sources,
)
from hpcdeblur.io.lazy import pieces
from hpcdeblur.io.metadata import ATTRIBUTES, dimension_names, from_attributes, to_attributes
from hpcdeblur.io.stack import Metadata, Stack, axes_from_names, choose
from hpcdeblur.model.types import Sliceable


def read(path: Path, name: str | None) -> Stack:
    file = open_file(path)
    try:
        datasets = _datasets(path, file, name)
        key = choose(path, name, {key: d.shape for key, d in datasets.items()})
        return nexus.decode(dataset_stack(path, datasets[key]), path, file, key)
    except InputError:
        file.close()
        raise


def dataset_stack(label: object, dataset: h5py.Dataset) -> Stack:
    check_dataset(label, dataset)
    attributes = {k: dataset.attrs[k] for k in (*ATTRIBUTES, *CF_ATTRIBUTES) if k in dataset.attrs}
    # Where netCDF was given no fill value, it leaves its default in what was never written.
    if "_NCProperties" in dataset.file.attrs and dataset.dtype.itemsize > 1 and dataset.fillvalue:
        attributes.setdefault("_FillValue", dataset.fillvalue)
    names = [_dimension_name(dimension) for dimension in dataset.dims]
    stack = Stack(dataset, axes_from_names(names), (), from_attributes(attributes))
    if dataset.is_virtual:
        stack = with_sources(stack, label, dataset)
    return decode_cf(stack, label, attributes)


def _dimension_name(dimension: Any) -> str:
    """Its label, or as in netCDF the name of the scale that is attached to it."""
    try:
        return dimension.label or PurePosixPath(dimension[0].name).name
    except (RuntimeError, LookupError, OSError, TypeError):
        return ""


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


def write(path: Path, array: Sliceable, metadata: Metadata) -> None:
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("data", array.shape, array.dtype)
        dataset.attrs.update(to_attributes(metadata))
        for dimension, label in zip(dataset.dims, dimension_names(array.shape), strict=True):
            dimension.label = label
        for key, values in pieces(array):
            dataset[key] = values
