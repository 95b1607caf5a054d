"""Zarr 2 and 3, and OME-Zarr at its full resolution."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from hpcdeblur.errors import InputError
from hpcdeblur.io.cf import decode_cf
from hpcdeblur.io.lazy import pieces
from hpcdeblur.io.metadata import dimension_names, from_attributes, pixel_metadata, to_attributes
from hpcdeblur.io.stack import Metadata, Stack, axes_from_names, check_whole, choose, refuse_name
from hpcdeblur.model.types import Array, Sliceable


def read(path: Path, name: str | None) -> Stack:
    if not any((path / marker).exists() for marker in ("zarr.json", ".zarray", ".zgroup")):
        raise InputError(f"{path} is a folder but not a Zarr store. Name an image file inside it.")
    with warnings.catch_warnings(action="ignore"):  # Stray files in the folder do not matter.
        root = zarr.open(path.absolute(), mode="r")
        if isinstance(root, zarr.Array):
            refuse_name(path, name)
            return array_stack(path, root)
        nodes = {"": root, **dict(sorted(root.members(max_depth=None)))}

    arrays = {key: node for key, node in nodes.items() if isinstance(node, zarr.Array)}
    pyramids = {key: found for key, node in nodes.items() if (found := _pyramid(node))}
    wanted = (name or "").strip("/")
    if wanted in pyramids:
        name = f"{wanted}/{pyramids[wanted]['datasets'][0]['path']}"
        if name.strip("/") not in arrays:
            raise InputError(f"{path} lacks its full resolution, {name.strip('/')}. Copy it again.")
    shapes = {key: array.shape for key, array in arrays.items() if array.dtype.kind in "biufc"}
    key = choose(path, name, shapes)
    group, _, level = key.rpartition("/")
    return array_stack(path, arrays[key], pyramids.get(group, {}), level)


def _pyramid(node: zarr.Array | zarr.Group) -> dict[str, Any]:
    """The OME description of a group that holds one image at several resolutions."""
    attributes: Any = node.attrs.get("ome", node.attrs)
    return (attributes.get("multiscales") or [{}])[0]


def array_stack(
    label: object, array: zarr.Array, pyramid: dict[str, Any] | None = None, level: str = ""
) -> Stack:
    description: Any = array.metadata.to_dict()
    if "pickle" in repr([description.get(key) for key in ("filters", "compressor", "codecs")]):
        raise InputError(
            f"{label} holds pickled data, which are unsafe to load. Save plain numbers."
        )
    check_whole(f"A chunk of {label}", array.chunks, array.dtype.itemsize)
    attributes: dict[str, Any] = dict(array.attrs)
    metadata = from_attributes(attributes)
    names = description.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS", ())
    if pyramid:
        # Early OME-Zarr has five fixed axes, and then bare names.
        axes = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
        names = [axis["name"] for axis in axes]
        with suppress(LookupError, StopIteration):
            scale = _scale(pyramid, level)
            metadata |= pixel_metadata(scale[-2:], axes[-1]["unit"], axes[-2].get("unit"))
    elif "_ARRAY_DIMENSIONS" in attributes and description["zarr_format"] == 2:
        # There xarray and GDAL keep _FillValue. For other writers it is only a default, often 0.
        attributes.setdefault("_FillValue", array.metadata.fill_value)
    stack = Stack(array, axes_from_names(names) if len(names) == array.ndim else "", (), metadata)
    return decode_cf(stack, label, attributes)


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
