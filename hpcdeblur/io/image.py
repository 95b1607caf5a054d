"""One 2-D image out of any source: the frame and channel picked, singleton axes dropped."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.axes import opposed_axes
from hpcdeblur.io.lazy import Box, LazyArray, box_shape, mirrored, mirrored_box, within
from hpcdeblur.io.sources import Source, open_stack
from hpcdeblur.io.stack import (
    RGB,
    Metadata,
    Sections,
    Stack,
    check_planes,
    check_whole,
    describe_shape,
    reading,
)
from hpcdeblur.model.types import Array

log = logging.getLogger(__name__)

MAX_IMAGE_SIDE = 1 << 17
_COLOURS = {"r": 0, "red": 0, "g": 1, "green": 1, "b": 2, "blue": 2}


class Image(LazyArray):
    """A 2-D image that is read when sliced, with the metadata of its file."""

    metadata: Metadata
    #: The value at which the stored integers saturate, and the noise SD, if the source has them.
    ceiling: float | None = None
    noise: "Image | None" = None
    #: What it was picked from, and the part of its frame that holds only bias.
    planes: "Planes"
    overscan: LazyArray | None = None


@dataclass(frozen=True)
class Planes:
    """The 2-D planes of a source, by frame and channel."""

    stack: Stack
    axes: str
    #: Whether the source names its axes, or they were guessed.
    is_labelled: bool = True
    #: Whether the rows, and the columns, are read from last to first.
    reversed_axes: tuple[bool, bool] = (False, False)

    @property
    def label(self) -> str:
        return self.stack.metadata["source"]

    @property
    def shape(self) -> tuple[int, ...]:
        return box_shape(self.stack.sections.image) if self.stack.sections else self.stored_shape

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The shape with any overscan."""
        return self._lengths("Y") + self._lengths("X")

    @property
    def is_transposed(self) -> bool:
        return self.axes.index("X") < self.axes.index("Y")

    @property
    def frames(self) -> int:
        return math.prod(self._lengths("F"))

    @property
    def channels(self) -> list[str]:
        """The names of the channels, even if there is only one."""
        return list(self.stack.channels) or [str(i) for i in range(math.prod(self._lengths("C")))]

    def is_grey(self) -> bool:
        """Whether there is one channel, or a small grey picture was saved as colour."""
        values = self.stack.without_gaps().values
        if len(self.channels) == 1:
            return True
        if self.stack.channels != RGB or not isinstance(values, np.ndarray):
            return False
        red, green, blue = np.moveaxis(values, self.axes.index("C"), 0)[:3]
        return np.array_equal(red, green) and np.array_equal(red, blue)

    def image(self, frame: int | None = None, channel: int | str | None = None) -> Image:
        picked = channel is not None and len(self.channels) > 1
        frame, channel = self._frame_index(frame), self._channel_index(channel)
        position = iter(np.unravel_index(frame, self._lengths("F") or (1,)))
        fixed = [int(next(position)) if axis == "F" else channel for axis in self.axes]

        def read(box: Box) -> Array:
            spans = dict(zip("YX", box, strict=True))
            key = tuple(
                spans.get(a, slice(i, i + 1)) for a, i in zip(self.axes, fixed, strict=True)
            )
            with reading(self.label):
                values = np.asarray(self.stack.values[key])
            if self.is_transposed:
                return values.reshape(box_shape(box)[::-1]).T
            return values.reshape(box_shape(box))

        stored, sections = (
            LazyArray(self.stored_shape, self.stack.values.dtype, read),
            self.stack.sections,
        )
        part = within(stored, sections.image) if sections else stored
        image = Image(part.shape, part.dtype, mirrored(part, self.reversed_axes).__getitem__)
        image.planes = self
        if sections and sections.bias:
            image.overscan = within(stored, sections.bias)
        image.metadata = dict(self.stack.metadata)
        image.ceiling = self.stack.highest
        if self.stack.noise is not None:
            noise = replace(self.stack, values=self.stack.noise, noise=None)
            image.noise = replace(self, stack=noise).image(frame, channel)
        if self.frames > 1:
            image.metadata["frame"] = frame
        if picked:
            image.metadata["channel"] = self.channels[channel]
        return image

    def without_gaps(self) -> "Planes":
        return replace(self, stack=self.stack.without_gaps())

    def with_sections_of(self, other: "Planes") -> "Planes":
        """Trimmed to the pixels that another frame of the same detector keeps."""
        if (sections := other.stack.sections) is None:
            return self

        def stored(part: Box) -> tuple[slice, slice]:
            rows, columns = mirrored_box(part, self.stored_shape, self.reversed_axes)
            return rows, columns

        sections = Sections(stored(sections.image), sections.bias and stored(sections.bias))
        return replace(self, stack=replace(self.stack, sections=sections))

    def aligned(self, image: Metadata) -> "Planes":
        """Turned to lie as an image does, where both files say how they lie."""
        planes, own = self, self.stack.metadata
        if "dimensions" in own and own["dimensions"][::-1] == image.get("dimensions"):
            log.info("%s has its dimensions in the other order, and is transposed.", self.label)
            planes = replace(self, axes=self.axes.translate(str.maketrans("YX", "XY")))
        opposed = opposed_axes(own, image)
        if names := [
            name for name, is_so in zip(("rows", "columns"), opposed, strict=True) if is_so
        ]:
            text = "The %s of %s run the other way from the image's, and are reversed."
            log.info(text, " and ".join(names), self.label)
        return replace(planes, reversed_axes=opposed)

    def _lengths(self, axis: str) -> tuple[int, ...]:
        pairs = zip(self.stack.values.shape, self.axes, strict=True)
        return tuple(int(length) for length, letter in pairs if letter == axis)

    def _frame_index(self, frame: int | None) -> int:
        if frame is None and self.frames == 1:
            return 0
        if isinstance(frame, int | np.integer) and 0 <= frame < self.frames:
            return int(frame)
        if self.frames == 1:
            raise InputError(f"There is only one frame in {self.label}, so leave out --frame.")
        raise InputError(
            f"There are {self.frames} frames of {describe_shape(self.shape)} in {self.label}. "
            f"Pick one with --frame, from 0 to {self.frames - 1}."
        )

    def _channel_index(self, channel: int | str | None) -> int:
        names = self.channels
        if channel is None and self.is_grey():
            return 0
        text = str(channel).strip().lower()
        index = int(text) if text.isdecimal() else _COLOURS.get(text, len(names))
        if index < len(names):
            return index
        if self.is_grey():
            raise InputError(f"There is only one channel in {self.label}, so leave out --channel.")
        raise InputError(
            f"There are {len(names)} channels in {self.label}. "
            f"Pick one with --channel: {', '.join(names)}."
        )


def open_planes(source: Source) -> Planes:
    """Open a source and work out which of its axes are rows, columns, channels and frames."""
    stack = open_stack(source)
    shape, label = stack.values.shape, stack.metadata["source"]
    if len(shape) < 2:
        raise InputError(f"Expected a 2-D image, but the shape of {label} is {tuple(shape)}.")
    if not (is_labelled := bool(stack.axes)):
        stack = _with_guessed_axes(stack)
    axes = "".join(axis if axis in "YXC" else "F" for axis in stack.axes)
    planes = Planes(stack, axes, is_labelled)
    check_planes(label, math.prod(shape) // math.prod(planes.stored_shape))
    if max(planes.shape) > MAX_IMAGE_SIDE:
        raise InputError(
            f"The size of {label} is {describe_shape(planes.shape)}, over the limit of "
            f"{MAX_IMAGE_SIDE} pixels a side. Crop or bin it."
        )
    return planes


def open_image(
    source: Source, *, frame: int | None = None, channel: int | str | None = None
) -> Image:
    """Open one 2-D image of a file or array. Its values are read when it is sliced."""
    return open_planes(source).image(frame, channel)


def open_mask(source: Source) -> Image:
    """Open a grey image whose non-zero pixels mark something, whatever its fill value is."""
    return open_planes(source).without_gaps().image()


def channel_names(source: Source, *, frame: int | None = None) -> list[str]:
    """The values that ``channel`` can take, or nothing for a grey image."""
    planes = open_planes(source)
    if frame is not None:
        planes.image(frame, 0)  # A wrong frame is refused once, ahead of the channels' runs.
    return [] if planes.is_grey() else planes.channels


def read_array(source: Source) -> Array:
    """Read a small array whole. A single row or column comes back 1-D."""
    stack = open_stack(source)
    values, label = stack.values, stack.metadata["source"]
    check_whole(label, values.shape, values.dtype.itemsize)
    with reading(label):
        whole = np.asarray(values[...], values.dtype.newbyteorder("="))
    return np.atleast_1d(whole.squeeze())


def _with_guessed_axes(stack: Stack) -> Stack:
    """Rows and columns are the last two long axes, unless a short one after them is colour."""
    shape = stack.values.shape
    long = [i for i, length in enumerate(shape) if length > 1]
    axes, channels = ["F"] * len(shape), stack.channels
    if len(long) >= 3 and shape[long[-1]] <= 4 < min(shape[long[-3]], shape[long[-2]]):
        channels = RGB if shape[long[-1]] == 3 or _ends_in_alpha(stack, long[-1]) else ()
        axes[long.pop()] = "C"
    rows, columns = long[-2:] if len(long) >= 2 else (-2, -1)
    if len(long) == 1 and long[0] < len(shape) - 2:
        rows = long[0]
    axes[rows], axes[columns] = "Y", "X"
    return replace(stack, axes="".join(axes), channels=channels)


def _ends_in_alpha(stack: Stack, axis: int) -> bool:
    """Whether a fourth channel is opaque throughout a corner, as in a picture read as RGBA."""
    if stack.values.shape[axis] != 4:
        return False
    corner = [slice(0, 16)] * len(stack.values.shape)
    corner[axis] = slice(3, 4)
    with reading(stack.metadata["source"]):
        return np.unique(stack.values[tuple(corner)]).tolist() in ([1], [255], [65535])
