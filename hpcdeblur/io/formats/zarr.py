"""Zarr 2 and 3, in a folder or a ZIP file, and OME-Zarr at its full resolution."""

import itertools
import posixpath
import warnings
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from hpcdeblur.errors import InputError
from hpcdeblur.io.axes import Dimension, with_dimensions
from hpcdeblur.io.cf import decode_cf
from hpcdeblur.io.lazy import pieces
from hpcdeblur.io.metadata import dimension_names, from_attributes, pixel_metadata, to_attributes
from hpcdeblur.io.stack import ZARR_MARKERS, Metadata, Stack, check_whole, choose, refuse_name
from hpcdeblur.model.types import Array, Sliceable


def read(path: Path, name: str | None) -> Stack:
    with warnings.catch_warnings(action="ignore"):  # Stray files in the folder do not matter.
        root = _open(path)
        if isinstance(root, zarr.Array):
            refuse_name(path, name)
            return array_stack(path, root, *_level_above(path))
        nodes = {"": root, **dict(sorted(root.members(max_depth=None)))}

    arrays = {key: node for key, node in nodes.items() if isinstance(node, zarr.Array)}
    pyramids = {key: found for key, node in nodes.items() if (found := _pyramids(node))}
    wanted = (name or "").strip("/")
    if name is None and len(pyramids) == 1:
        [wanted] = pyramids
    if wanted in pyramids:
        name = _joined(wanted, pyramids[wanted][0]["datasets"][0]["path"])
        if name not in arrays:
            raise InputError(f"{path} lacks its full resolution, {name}. Copy it again.")
    shapes = {key: array.shape for key, array in arrays.items() if array.dtype.kind in "biufc"}
    key = choose(path, name, shapes)
    folder = key.rpartition("/")[0]
    beside = {k.rpartition("/")[2]: a for k, a in arrays.items() if k.rpartition("/")[0] == folder}
    return array_stack(path, arrays[key], *_level(pyramids, key), beside=beside)


def _open(path: Path) -> zarr.Array | zarr.Group:
    if path.is_dir():
        if not _is_node(path):
            raise InputError(
                f"{path} is a folder but not a Zarr store. Name an image file inside it."
            )
        return zarr.open(path.absolute(), mode="r")
    # An archive of a folder has the store one level down.
    with zipfile.ZipFile(path) as archive:
        members = [member.rpartition("/") for member in archive.namelist()]
    top = min((folder for folder, _, name in members if name in ZARR_MARKERS), key=len)
    return zarr.open(zarr.storage.ZipStore(path.absolute(), mode="r"), mode="r", path=top)


def _is_node(folder: Path) -> bool:
    return any((folder / marker).exists() for marker in ZARR_MARKERS)


def _joined(group: str, level: str) -> str:
    return posixpath.normpath(f"{group}/{level}").strip("/")


def _pyramids(node: zarr.Array | zarr.Group) -> list[dict[str, Any]]:
    """The OME descriptions of a group that holds an image at several resolutions."""
    attributes: Any = node.attrs.get("ome", node.attrs)
    return attributes.get("multiscales") or []


def _level(pyramids: Mapping[str, list[dict[str, Any]]], key: str) -> tuple[Any, str]:
    """The description that lists an array, however deep that lies, and its name there."""
    for group, described in pyramids.items():
        for pyramid in described:
            for dataset in pyramid.get("datasets", ()):
                if _joined(group, dataset["path"]) == key:
                    return pyramid, dataset["path"]
    return None, ""


def _level_above(path: Path) -> tuple[Any, str]:
    """The same for an array that was named by its own folder."""
    folder = path.resolve()
    for parent in itertools.takewhile(_is_node, folder.parents):
        with suppress(OSError, ValueError, LookupError):
            pyramids = {"": _pyramids(zarr.open(parent, mode="r"))}
            if (found := _level(pyramids, folder.relative_to(parent).as_posix()))[0]:
                return found
    return None, ""


def array_stack(
    label: object,
    array: zarr.Array,
    pyramid: dict[str, Any] | None = None,
    level: str = "",
    beside: Mapping[str, zarr.Array] | None = None,
) -> Stack:
    """``beside`` are the arrays of the same group, among which are its coordinates."""
    description = _checked(label, array)
    attributes: dict[str, Any] = dict(array.attrs)
    metadata = from_attributes(attributes)
    names = description.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS", ())
    if pyramid:
        # Early OME-Zarr has five fixed axes, and then bare names.
        axes = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
        names = [axis["name"] for axis in axes]
        letters = [Dimension(name).letter for name in names]
        y, x = map(letters.index, "YX") if {"Y", "X"} <= set(letters) else (-2, -1)
        with suppress(LookupError, StopIteration):
            scale = _scale(pyramid, level)
            metadata |= pixel_metadata(scale[[y, x]], axes[x]["unit"], axes[y].get("unit"))
    elif "_ARRAY_DIMENSIONS" in attributes and description["zarr_format"] == 2:
        # There xarray and GDAL keep _FillValue. For other writers it is only a default, often 0.
        attributes.setdefault("_FillValue", array.metadata.fill_value)
    dimensions = [Dimension(name) for name in names]
    for axis, name in enumerate(names):
        if beside and name in beside:
            _checked(label, beside[name])
            dimensions[axis] = Dimension(name, beside[name], beside[name].attrs)
    stack = with_dimensions(Stack(array, metadata=metadata), label, dimensions)
    return decode_cf(stack, label, attributes)


def _checked(label: object, array: zarr.Array) -> dict[str, Any]:
    """The description of an array that is safe to read."""
    description: Any = array.metadata.to_dict()
    if "pickle" in repr([description.get(key) for key in ("filters", "compressor", "codecs")]):
        raise InputError(
            f"{label} holds pickled data, which are unsafe to load. Save plain numbers."
        )
    check_whole(f"A chunk of {label}", array.chunks, array.dtype.itemsize)
    return description


def _scale(pyramid: dict[str, Any], level: str) -> Array:
    """A level's own scale, times the one that applies to all levels."""
    dataset = next(entry for entry in pyramid["datasets"] if entry["path"] == level)
    steps = [*dataset["coordinateTransformations"], *pyramid.get("coordinateTransformations", ())]
    scales = [step["scale"] for step in steps if step["type"] == "scale"]
    return np.prod(scales, axis=0)


def write(path: Path, array: Sliceable, metadata: Metadata) -> None:
    chunks = (1, 128, 2048)[-len(array.shape) :]
    output = zarr.create_array(
        path,
        shape=array.shape,
        dtype=array.dtype,
        chunks=tuple(map(min, chunks, array.shape)),
        dimension_names=dimension_names(array.shape),
        attributes=to_attributes(metadata),
    )
    for key, values in pieces(array):
        output[key] = values
