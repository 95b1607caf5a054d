"""What NeXus declares beside a detector's frames: its mask of pixels, and a linear correction."""

from pathlib import Path, PurePosixPath
from typing import Any

import h5py

from hpcdeblur.io.decoding import rescaled, with_gaps
from hpcdeblur.io.metadata import as_text
from hpcdeblur.io.stack import Stack

# The higher bits only tag pixels, such as virtual ones, that do carry data.
_REJECTING_BITS = 0xFFFF


def decode(stack: Stack, path: Path, file: h5py.File, key: str) -> Stack:
    place = PurePosixPath(key)
    group = file[str(place.parent)]
    if _class(group) not in ("NXdata", "NXdetector") or len(place.parts) < 3:
        return stack
    # Eiger numbers its blocks of frames: data_000001 and so on.
    is_signal = place.name.startswith("data") or place.name == as_text(group.attrs.get("signal"))
    mask = _pixel_mask(file[place.parts[1]], group, stack.values.shape[-2:]) if is_signal else None
    if mask is not None:
        stack = with_gaps(
            stack,
            path,
            "its detector's pixel_mask",
            lambda _, box: mask[box[-2:]].astype("i8") & _REJECTING_BITS != 0,
        )
    if _class(group) != "NXdata":
        return stack
    prefixes = [f"{place.name}_", ""] if is_signal else [f"{place.name}_"]
    scale, offset = (
        next((group[p + name][()] for p in prefixes if p + name in group), default)
        for name, default in (("scaling_factor", 1.0), ("offset", 0.0))
    )
    # Unlike CF, NeXus adds the offset first.
    return rescaled(stack, scale, offset * scale)


def _pixel_mask(entry: h5py.Group, group: h5py.Group, shape: tuple[int, ...]) -> Any:
    """The mask of the only detector of this shape."""
    instruments = _children(entry, "NXinstrument")
    detectors = [d for instrument in instruments for d in _children(instrument, "NXdetector")]
    masks = [
        detector.get("pixel_mask") or detector.get("detectorSpecific/pixel_mask")
        for detector in ([group] if _class(group) == "NXdetector" else detectors)
    ]
    masks = [mask for mask in masks if getattr(mask, "shape", None) == shape]
    return masks[0] if len(masks) == 1 else None


def _children(group: h5py.Group, name: str) -> list[h5py.Group]:
    return [node for node in map(group.get, group) if node is not None and _class(node) == name]


def _class(node: h5py.HLObject) -> str:
    return as_text(node.attrs.get("NX_class"))
