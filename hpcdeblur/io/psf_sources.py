"""From what the user names as a PSF (a shape, an image, a stack or a model) to its values."""

import logging
import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.arrays import comes_from
from hpcdeblur.io.image import Planes, open_planes
from hpcdeblur.io.psf_stack import Field, PsfStack, check_psf_count
from hpcdeblur.io.sources import (
    MissingFileError,
    Source,
    detect_format,
    format_module,
    split_source,
)
from hpcdeblur.io.stack import RGB, describe_shape, reading
from hpcdeblur.model import shapes
from hpcdeblur.model.psf_grid import cell_centres
from hpcdeblur.model.types import Array, Shape

log = logging.getLogger(__name__)

MAX_PSF_FILE_SIDE = 8192
MAX_PSF_VALUES = 1 << 27

_SHAPES = {
    "gaussian": (shapes.gaussian, 2),
    "moffat": (shapes.moffat, 2),
    "disc": (shapes.disc, 1),
    "disk": (shapes.disc, 1),
}
_SHAPE_HELP = "gaussian:SD, moffat:FWHM,BETA or disc:RADIUS"
_SHAPE_NUMBERS = (0.01, 128)


def is_built_in(source: Source) -> bool:
    return isinstance(source, str) and source.partition(":")[0].strip().lower() in _SHAPES


def open_psf(source: Source, field: Field) -> PsfStack:
    """One PSF, or those of a grid with its nodes."""
    if field.grid is not None:
        check_psf_count(f"--psf-grid {field.grid[0]}x{field.grid[1]}", math.prod(field.grid))
    if is_built_in(source):
        if field.grid not in (None, (1, 1)):
            raise InputError(f"--psf-grid takes a stack of PSFs, but {source} is a single one.")
        return PsfStack(_built_in(str(source))[None])
    try:
        if model := _model(source, field):
            return model
        planes = _planes(source, "psf")
    except MissingFileError as error:
        raise InputError(f"{error}\nThe built-in PSFs are {_SHAPE_HELP}.") from None
    counts = _grid_shape(planes, field)
    stack = _read(planes, field, counts)
    if counts == (1, 1):
        return stack
    return replace(stack, nodes=cell_centres(counts, field.image_shape()))


def open_psf_draws(source: Source, field: Field) -> PsfStack:
    planes = _planes(source, "draws")
    if len(_members(planes)) < 2:
        raise InputError(
            f"--psf-error takes a number, or a stack of two or more draws of the PSF, but "
            f"{planes.label} is one image. `hpcdeblur psf --draws FILE` saves such a stack."
        )
    return _read(planes, field, (1, len(_members(planes))))


def _planes(source: Any, part: str) -> Planes:
    """A `PsfEstimate` gives this attribute, with the pixel size of the image that it measured."""
    if not (comes_from(source, "hpcdeblur") and hasattr(source, "fwhm")):
        return open_planes(source)
    planes = open_planes(getattr(source, part))
    metadata = source._metadata | {"source": "the estimate"}
    return replace(planes, stack=replace(planes.stack, metadata=metadata))


def _built_in(text: str) -> Array:
    name, _, arguments = text.partition(":")
    shape, most = _SHAPES[name.strip().lower()]
    try:
        numbers = [float(part) for part in arguments.replace(":", ",").split(",")]
    except ValueError:
        numbers = []
    low, high = _SHAPE_NUMBERS
    if not 1 <= len(numbers) <= most or not all(low <= number <= high for number in numbers):
        raise InputError(
            f"Cannot make the PSF {text!r}. Write {_SHAPE_HELP}, with numbers from {low} to "
            f"{high} and lengths in pixels, such as gaussian:2.5."
        )
    if shape is shapes.moffat and len(numbers) == 2 and numbers[1] <= 1:
        raise InputError("A Moffat PSF needs BETA above 1, or its wings hold infinite weight.")
    values = shape(*numbers)  # type: ignore[operator]
    log.info("The PSF %s has %s pixels.", text, describe_shape(values.shape))
    return values


def _model(source: Any, field: Field) -> PsfStack | None:
    """The PSFs of a model that places them itself, if the source is one."""
    if comes_from(source, "photutils"):
        return format_module("psf_models").from_photutils("the model", source, field)
    if comes_from(source, "astropy"):
        return format_module("psf_models").from_hdus("the HDU", source, None, field)
    if isinstance(source, str | os.PathLike):
        with reading(os.fspath(source)):
            path, name = split_source(os.fspath(source))
            if detect_format(path) == "fits":
                return format_module("psf_models").from_file(path, name, field)
    return None


def _members(planes: Planes) -> list[tuple[int, int]]:
    """The frame and channel of each PSF. ImageJ often calls the planes of a stack channels."""
    check_psf_count(planes.label, planes.frames * (1 if planes.is_grey() else len(planes.channels)))
    if planes.is_grey():
        return [(frame, 0) for frame in range(planes.frames)]
    if planes.frames > 1 or planes.stack.channels == RGB:
        raise InputError(
            f"The PSF must be grey, but {planes.label} has {len(planes.channels)} channels. "
            "Save the one that you need by itself."
        )
    return [(0, channel) for channel in range(len(planes.channels))]


def _grid_shape(planes: Planes, field: Field) -> Shape:
    """From the file if it says, or else from ``--psf-grid``."""
    count, stack = len(_members(planes)), planes.stack
    own = stack.metadata.get("psf_grid")
    lengths = [n for n, axis in zip(stack.values.shape, planes.axes, strict=True) if axis == "F"]
    # Two axes that a file does not label are a grid's. Those that it does may be time and depth.
    if len(lengths) == 2 and (min(lengths) > 1 or field.grid is None):
        own = own or (lengths if field.grid or not planes.is_labelled else None)
    if own and math.prod(own) == count > 1:
        field.check_grid(planes.label, tuple(own))
        return own[0], own[1]
    if field.grid is None and count > 1:
        raise InputError(
            f"There are {count} images of {describe_shape(planes.shape)} in {planes.label}. For a "
            "PSF that varies over the field, pass --psf-grid RxC. Or save one image by itself."
        )
    counts = field.grid or (1, 1)
    if math.prod(counts) != count:
        raise InputError(
            f"--psf-grid {counts[0]}x{counts[1]} needs a stack of {math.prod(counts)} PSFs, but "
            f"{planes.label} holds {count}."
        )
    return counts


def _read(planes: Planes, field: Field, counts: Shape) -> PsfStack:
    if max(planes.shape) > MAX_PSF_FILE_SIDE:
        raise InputError(
            f"The PSF is {describe_shape(planes.shape)}, over the limit of {MAX_PSF_FILE_SIDE} "
            "pixels a side. Crop it about its centre."
        )
    members, metadata = _members(planes), planes.stack.metadata
    if len(members) * math.prod(planes.shape) > MAX_PSF_VALUES:
        raise InputError(
            f"The {len(members)} PSFs of {planes.label} have {describe_shape(planes.shape)} pixels "
            f"each, over the limit of {MAX_PSF_VALUES:,} in all. Crop them, or give fewer."
        )
    planes = planes.aligned(field.metadata)
    values = np.empty((len(members), *planes.shape))
    for plane, member in zip(values, members, strict=True):
        plane[:] = planes.image(*member)[:, :]
        if not np.isfinite(plane).all():
            # A fill value of 0 is what a PSF should have where it ends.
            plane[planes.without_gaps().image(*member)[:, :] == 0] = 0
    if axes := tuple(np.flatnonzero(planes.reversed_axes).tolist()):
        values = np.flip(values.reshape(*counts, *planes.shape), axes).reshape(values.shape)
        # Reversing an even length moves the centre from k // 2 to the pixel before it.
        pads = [(int(k % 2 == 0 and i in axes), 0) for i, k in enumerate(planes.shape)]
        values = np.pad(values, [(0, 0), *pads], "edge")
    factor = metadata.get("oversampling")
    return PsfStack(
        values,
        metadata,
        oversampling=factor and (factor, factor),
        is_effective=metadata.get("effective_psf", False),
    )
