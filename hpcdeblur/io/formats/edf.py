"""The ESRF's data format, through FabIO."""

from pathlib import Path

import numpy as np
from fabio.edfimage import EdfImage

from hpcdeblur.errors import InputError
from hpcdeblur.io.decoding import rescaled, with_gaps
from hpcdeblur.io.formats.detectors import refusing_damage
from hpcdeblur.io.lazy import Box
from hpcdeblur.io.metadata import exposure_metadata, pixel_metadata
from hpcdeblur.io.stack import Stack, check_whole, choose
from hpcdeblur.model.types import Array

_LOGGER = "fabio.edfimage"
_DUMMY_TOLERANCE = 0.1


def read(path: Path, name: str | None) -> Stack:
    with refusing_damage(path, _LOGGER), EdfImage() as file:
        file.read(str(path))
        if file.incomplete_file:
            raise InputError(f"{path} is cut off inside a frame. Copy it again.")
        frames = [file.get_frame(index) for index in range(file.nframes)]
        # A block of errors or a mask may follow the image, and is no frame of it.
        kinds = {(f.shape, "Error" in f.header.get("EDF_DataBlockID", "")) for f in frames}
        if name is not None or len(kinds) > 1:
            shapes = {str(index): frame.shape for index, frame in enumerate(frames)}
            frames = [frames[int(choose(path, name, shapes))]]
        check_whole(path, (len(frames), *frames[0].shape), frames[0].dtype.itemsize)
        stored = np.stack([frame.data for frame in frames])
        headers = [{key.lower(): text for key, text in f.header.items()} for f in frames]

    def per_frame(key: str, default: float) -> Array:
        numbers = [float(header.get(key) or default) for header in headers]
        return np.reshape(numbers, (-1, *[1] * (stored.ndim - 1)))

    dummy, tolerance = per_frame("dummy", 0), per_frame("ddummy", _DUMMY_TOLERANCE)

    def is_dummy(values: Array, box: Box) -> Array:
        # A dummy value of about 0 means that there is none.
        mark, near = dummy[box[0]], tolerance[box[0]]
        return (np.abs(values - mark) <= near) & (np.abs(mark) > near)

    size = headers[0].get("psize_2"), headers[0].get("psize_1")
    # A time may be followed by its unit, which is the second.
    times = [h.get("exposuretime", h.get("count_time", "")).partition(" ")[0] for h in headers]
    stack = Stack(stored, metadata=pixel_metadata(size, "m") | exposure_metadata(times))
    stack = with_gaps(stack, path, "its Dummy value", is_dummy)
    return rescaled(stack, 1, per_frame("datavalueoffset", 0))
