"""The masks, noise maps, flats and darks that go with an image: on its pixels and in its units."""

import logging
from dataclasses import replace

from hpcdeblur.errors import InputError
from hpcdeblur.io.decoding import rescaled
from hpcdeblur.io.image import Image, Planes, open_planes
from hpcdeblur.io.sources import Source
from hpcdeblur.io.stack import describe_shape
from hpcdeblur.io.units import value_factor
from hpcdeblur.model.types import Sliceable

log = logging.getLogger(__name__)


def open_companion(option: str, source: Source, raw: Image) -> Planes:
    """Turned as the image is, and trimmed as it was if it has the overscan too."""
    planes = open_planes(source).aligned(raw.metadata)
    if not planes.stack.sections and planes.shape == raw.planes.stored_shape:
        planes = planes.with_sections_of(raw.planes)
    if planes.shape != raw.shape:
        hint = "Transpose it." if planes.shape[::-1] == raw.shape else "Crop and bin both alike."
        raise InputError(
            f"{option} is {describe_shape(planes.shape)}, but the image is "
            f"{describe_shape(raw.shape)}. {hint}"
        )
    return planes


def open_masks(source: Source, raw: Image) -> list[Sliceable]:
    planes = open_companion("--mask", source, raw).without_gaps()
    if "channel" in raw.metadata:
        return [_same_plane(planes, raw)]
    # A mask painted in colour over a grey image counts in any colour.
    return [planes.image(_same_frame(planes, raw), channel) for channel in planes.channels]


def open_noise_map(source: Source, raw: Image) -> Image:
    planes = open_companion("--noise-map", source, raw)
    return _same_plane(in_units("--noise-map", planes, raw), raw)


def unit_factor(planes: Planes, raw: Image) -> float | None:
    """A file that names no unit is taken to have the image's."""
    given, wanted = planes.stack.metadata.get("unit"), raw.metadata.get("unit")
    return value_factor(given, wanted) if given and wanted else 1.0


def in_units(option: str, planes: Planes, raw: Image) -> Planes:
    given, wanted = planes.stack.metadata.get("unit"), raw.metadata.get("unit")
    factor = unit_factor(planes, raw)
    if factor is None:
        raise InputError(
            f"{option} is in {given}, which cannot be converted to the image's {wanted}. "
            f"Convert it to {wanted}, or correct the unit in its header."
        )
    if factor != 1:
        log.info("%s is converted from %s to the image's %s.", option, given, wanted)
    return replace(planes, stack=rescaled(planes.stack, factor, 0))


def same_channel(planes: Planes, raw: Image) -> str | None:
    """A grey file serves every channel of the image, and a colour one serves its own."""
    if planes.is_grey():
        return None
    if "channel" not in raw.metadata:
        raise InputError(f"The image is grey, but {planes.label} has channels. Save it as grey.")
    return raw.metadata["channel"]


def _same_frame(planes: Planes, raw: Image) -> int:
    if planes.frames == 1:
        return 0
    if raw.metadata.get("frame", planes.frames) >= planes.frames:
        raise InputError(
            f"There are {planes.frames} frames in {planes.label}. "
            "A mask or noise map needs one frame, or as many as the image has."
        )
    return raw.metadata["frame"]


def _same_plane(planes: Planes, raw: Image) -> Image:
    return planes.image(_same_frame(planes, raw), same_channel(planes, raw))
