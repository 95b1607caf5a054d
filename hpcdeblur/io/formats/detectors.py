"""What the formats of X-ray detectors share."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from hpcdeblur.errors import InputError
from hpcdeblur.io.decoding import with_gaps, with_saturation
from hpcdeblur.io.metadata import exposure_metadata
from hpcdeblur.io.stack import Stack, complaints

_DECTRIS = ("PILATUS", "EIGER")


@contextmanager
def refusing_damage(path: Path, logger: str) -> Iterator[None]:
    """FabIO only logs a bad checksum or missing bytes, and goes on."""
    with complaints(logging.getLogger(logger)) as records:
        yield
    for record in records:
        if record.levelno >= logging.ERROR:
            detail = record.getMessage().partition(":")[0]
            raise InputError(f"{path} is damaged or cut off ({detail}). Copy it again.")


def with_pilatus_header(stack: Stack, path: Path, header: str) -> Stack:
    """Dectris's detectors write −1 between their modules, and −2 for a bad pixel."""
    if cutoff := re.search(r"Count_cutoff[\s:=]+(\S+)", header, re.IGNORECASE):
        stack = with_saturation(stack, cutoff[1], "its Count_cutoff")
    if time := re.search(r"# Exposure_time[\s:=]+(\S+) s", header):
        stack = replace(stack, metadata=stack.metadata | exposure_metadata(time[1]))
    if stack.values.dtype.kind != "i" or not any(name in header.upper() for name in _DECTRIS):
        return stack
    return with_gaps(stack, path, "the detector's negative values", lambda values, _: values < 0)
