"""HDF5, and so NeXus and Data Exchange, through h5py."""

import importlib
from pathlib import Path

import h5py

from hpcdeblur.errors import InputError
from hpcdeblur.io.lazy import pieces
from hpcdeblur.io.metadata import ATTRIBUTES, dimension_names, from_attributes, to_attributes
from hpcdeblur.io.stack import Metadata, Stack, axes_from_names, check_whole, choose
from hpcdeblur.model.types import Sliceable


def read(path: Path, name: str | None) -> Stack:
    file = h5py.File(path, "r")  # It closes when its last dataset is dropped.
    try:
        datasets = _datasets(file, name)
        dataset = datasets[choose(path, name, {key: d.shape for key, d in datasets.items()})]
        check_dataset(path, dataset)
    except InputError:
        file.close()
        raise
    names = [dimension.label for dimension in dataset.dims]
    attributes = {key: dataset.attrs[key] for key in ATTRIBUTES if key in dataset.attrs}
    return Stack(dataset, axes_from_names(names), (), from_attributes(attributes))


def check_dataset(path: Path, dataset: h5py.Dataset) -> None:
    """Refuse a dataset whose chunks cannot be decoded here."""
    check_whole(f"A chunk of {path}", dataset.chunks or (), dataset.dtype.itemsize)
    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            try:
                importlib.import_module("hdf5plugin")  # Importing it registers its filters.
            except ImportError:
                raise InputError(
                    f"{path} is compressed with HDF5 filter {code}, which h5py lacks. "
                    "Add it with: pip install hdf5plugin"
                ) from None


def _datasets(file: h5py.File, name: str | None) -> dict[str, h5py.Dataset]:
    """The numeric datasets by path. One that is asked for by name may lie behind a link."""
    keys = [name] if name and isinstance(file.get(name), h5py.Dataset) else []
    if not keys:
        file.visit_links(keys.append)
    datasets: dict[str, h5py.Dataset] = {}
    seen = set()
    for key in keys:
        node = file.get(key)
        numeric = isinstance(node, h5py.Dataset) and node.shape and node.dtype.kind in "biufc"
        if numeric and node not in seen:
            seen.add(node)
            datasets["/" + key.lstrip("/")] = node
    return datasets


def write(path: Path, array: Sliceable, metadata: Metadata) -> None:
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("data", array.shape, array.dtype)
        dataset.attrs.update(to_attributes(metadata))
        for dimension, label in zip(dataset.dims, dimension_names(array.shape), strict=True):
            dimension.label = label
        for key, values in pieces(array):
            dataset[key] = values
