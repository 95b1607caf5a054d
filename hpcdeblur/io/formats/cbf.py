"""The Crystallographic Binary File of Pilatus and other detectors, through FabIO."""

import re
from pathlib import Path

from fabio.cbfimage import CbfImage

from hpcdeblur.errors import InputError
from hpcdeblur.io.decoding import rescaled, with_gaps, with_saturation
from hpcdeblur.io.formats.detectors import refusing_damage, with_pilatus_header
from hpcdeblur.io.metadata import pixel_metadata
from hpcdeblur.io.stack import Stack, check_whole, refuse_name

_START_OF_BINARY = b"\x0c\x1a\x04\xd5"
_PIXEL_SIZE = re.compile(r"Pixel_size\s+(\S+) m x (\S+) m")
_LINEAR = ("linear", "raw", "offset", "scaling", "scaling_offset")


def read(path: Path, name: str | None) -> Stack:
    refuse_name(path, name)
    check_whole(path, (path.stat().st_size,), 4)
    text, marker, _ = path.read_bytes().partition(_START_OF_BINARY)
    if not marker:  # FabIO would look for it without end.
        raise InputError(f"{path} ends before its image starts. Copy it again.")
    if b"x-CBF_BYTE_OFFSET" not in text:
        raise InputError(f"{path} is not compressed by byte offsets. Convert it with cif2cbf.")
    with refusing_damage(path, "fabio.cbfimage"), CbfImage() as file:
        file.read(str(path))
        values, declared = file.data, _intensities(file)
    header = text.decode("latin-1")
    size = _PIXEL_SIZE.search(header)
    stack = Stack(values, "YX", (), pixel_metadata(size and size.groups()[::-1], "m"))
    stack = with_pilatus_header(stack, path, header)
    stack = with_saturation(stack, declared.get("overload"), "its overload")
    if "undefined_value" in declared:
        mark = float(declared["undefined_value"])
        stack = with_gaps(stack, path, "its undefined_value", lambda stored, _: stored == mark)
    linearity = declared.get("linearity", "linear")
    if linearity not in _LINEAR:
        raise InputError(f"The values of {path} are {linearity}. Save them as linear ones.")
    scale = declared.get("scaling", 1) if "scaling" in linearity else 1
    offset = declared.get("offset", 0) if "offset" in linearity else 0
    return rescaled(stack, float(scale), float(offset))


def _intensities(file: CbfImage) -> dict[str, str]:
    """imgCIF's category on what stored values mean, whose items stand alone or in a loop."""
    items = dict(file.header)
    for _, rows in file.cif.get("loop_", ()):
        items |= rows[0] if rows else {}
    category = "_array_intensities."
    return {
        key.removeprefix(category): text
        for key, text in items.items()
        if key.startswith(category) and text not in (".", "?")
    }
