"""What NeXus declares beside a detector's frames: masks, limits, a correction, darks and flats."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.decoding import guarded, rescaled, with_gaps, with_saturation
from hpcdeblur.io.lazy import Box, LazyArray, broadcast, covers
from hpcdeblur.io.metadata import as_text, exposure_metadata
from hpcdeblur.io.stack import MAX_PLANES, Stack, check_planes, describe_shape
from hpcdeblur.model.types import Array, Sliceable

log = logging.getLogger(__name__)

# The higher bits only tag pixels, such as virtual ones, that do carry data.
_REJECTING_BITS = 0xFFFF
_MASK_NAME = re.compile(r"pixel_mask(_\d+)?")
_LIMITS = ("saturation_value", "countrate_correction_count_cutoff")
#: NXtomo's values of image_key. Any other marks a frame as invalid.
_PROJECTION, _CALIBRATION = 0, {"flat": 1, "dark": 2}


def is_mask(key: str, dataset: h5py.Dataset) -> bool:
    return bool(_MASK_NAME.fullmatch(PurePosixPath(key).name)) and dataset.dtype.kind in "biu"


def decode(stack: Stack, path: Path, file: h5py.File, key: str) -> Stack:
    place = PurePosixPath(key)
    group = file[str(place.parent)]
    if _class(group) not in ("NXdata", "NXdetector") or len(place.parts) < 3:
        return stack
    # Eiger numbers its blocks of frames: data_000001 and so on.
    is_signal = place.name.startswith("data") or place.name == as_text(group.attrs.get("signal"))
    fields = _fields(file[place.parts[1]], group, file[key]) if is_signal else {}
    for name, field in fields.items():
        if _MASK_NAME.fullmatch(name):
            stack = _masked(stack, path, name, field)
    if name := next((name for name in _LIMITS if name in fields), ""):
        stack = with_saturation(stack, fields[name][()], f"its detector's {name}")
    if _class(group) == "NXdata":
        prefixes = [f"{place.name}_", ""] if is_signal else [f"{place.name}_"]
        scale, offset = (
            next((group[p + name][()] for p in prefixes if p + name in group), default)
            for name, default in (("scaling_factor", 1.0), ("offset", 0.0))
        )
        # Unlike CF, NeXus adds the offset first.
        stack = rescaled(stack, scale, offset * scale)
    if "image_key" in fields and len(stack.values.shape) == 3:
        return _by_image_key(stack, path, fields)
    return _with_exposure(stack, fields)


def _fields(entry: h5py.Group, group: h5py.Group, data: h5py.Dataset) -> dict[str, h5py.Dataset]:
    """The datasets beside the frames, and those of the detector that recorded them."""
    instruments = _children(entry, "NXinstrument")
    detectors = [d for instrument in instruments for d in _children(instrument, "NXdetector")]
    owners = (
        [group]
        if _class(group) == "NXdetector"
        else [d for d in detectors if d.get("data") == data]
    )
    if not owners:
        owners = [d for d in detectors if "data" not in d or len(detectors) == 1]
    if len(owners) > 1:
        shapes = [getattr(_datasets(d).get("pixel_mask"), "shape", ()) for d in owners]
        owners = [
            d for d, shape in zip(owners, shapes, strict=True) if shape[-2:] == data.shape[-2:]
        ]
    return (_datasets(owners[0]) if len(owners) == 1 else {}) | _datasets(group)


def _datasets(group: h5py.Group) -> dict[str, h5py.Dataset]:
    groups = [group.get("detectorSpecific", {}), group]
    nodes = {name: each.get(name) for each in groups for name in each}
    return {name: node for name, node in nodes.items() if isinstance(node, h5py.Dataset)}


def _masked(stack: Stack, path: Path, name: str, mask: h5py.Dataset) -> Stack:
    """The mask is one for all frames, or one for each."""
    shape = stack.values.shape
    if not covers(mask.shape, shape):
        log.warning(
            "The %s of %s is %s, but the frames are %s, so it is not used. Give a --mask.",
            *(name, path, describe_shape(mask.shape), describe_shape(shape)),
        )
        return stack
    spread = broadcast(mask, shape)
    return with_gaps(
        stack,
        path,
        f"its detector's {name}",
        lambda _, box: spread[box].astype("i8") & _REJECTING_BITS != 0,
    )


def _with_exposure(stack: Stack, fields: dict[str, h5py.Dataset], frames: Any = ...) -> Stack:
    time = fields.get("count_time")
    if time is None or time.size not in (1, stack.values.shape[0]) or time.size > MAX_PLANES:
        return stack
    seconds = time[()] if time.size == 1 else time[()][frames]
    return replace(
        stack, metadata=stack.metadata | exposure_metadata(seconds, time.attrs.get("units"))
    )


def _by_image_key(stack: Stack, path: Path, fields: dict[str, h5py.Dataset]) -> Stack:
    """The projections, with the flats and darks that NXtomo records among them."""
    count = stack.values.shape[0]
    check_planes(path, count)
    if fields["image_key"].size != count:
        raise InputError(
            f"{path} has {count} frames, but its image_key has {fields['image_key'].size} values, "
            "so darks and flats cannot be told from projections. Correct or remove image_key."
        )
    keys = np.ravel(fields["image_key"][()])

    def part(key: int) -> Stack:
        frames = np.flatnonzero(keys == key)
        whole = _with_exposure(stack, fields, frames)
        unmasked = None if whole.unmasked is None else _picked(whole.unmasked, frames.tolist())
        return replace(whole, values=_picked(whole.values, frames.tolist()), unmasked=unmasked)

    def refuse(_: Box) -> None:
        raise InputError(
            f"By its image_key, {path} holds no projections. Give it as --flat or --dark."
        )

    own = {name: part(key) for name, key in _CALIBRATION.items() if key in keys}
    if _PROJECTION in keys:
        return replace(part(_PROJECTION), calibration=own)
    return replace(stack, values=guarded(stack.values, refuse), calibration=own)


def _picked(values: Sliceable, frames: Sequence[int]) -> LazyArray:
    def read(box: Box) -> Array:
        return np.concatenate([values[slice(i, i + 1), *box[1:]] for i in frames[box[0]]])

    return LazyArray((len(frames), *values.shape[1:]), values.dtype, read)


def _children(group: h5py.Group, name: str) -> list[h5py.Group]:
    return [node for node in map(group.get, group) if node is not None and _class(node) == name]


def _class(node: h5py.HLObject) -> str:
    return as_text(node.attrs.get("NX_class"))
