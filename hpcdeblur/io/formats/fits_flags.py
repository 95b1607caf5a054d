"""The extensions of a FITS file that flag an image's bad pixels."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.io import fits

from hpcdeblur.io.decoding import with_gaps
from hpcdeblur.io.lazy import Box, broadcast, covers
from hpcdeblur.io.stack import Stack
from hpcdeblur.model.types import Array, Sliceable

# A detector's name may stand before or after, as in CHIP1.DQ or DQ_2.
_QUALITY_NAME = re.compile(r"(\w+[._])?(DQ|QUAL|QUALITY|FLAGS?|BPM|BADPIX)([._]?\d+)?")
#: Webb's and Roman's lowest bit is DO_NOT_USE. The others only say what happened to a pixel.
_DO_NOT_USE_TELESCOPES = ("JWST", "ROMAN")
_RUBIN_BAD_PLANES = ("MP_BAD", "MP_SAT", "MP_CR", "MP_NO_DATA")


def is_flags(hdu: Any) -> bool:
    """Masks wider than CCDData's flag good pixels too, and count only if they name their bits."""
    if hdu.name.upper() == "MASK":
        return hdu.header["BITPIX"] == 8 or any(key in hdu.header for key in _RUBIN_BAD_PLANES)
    return bool(_QUALITY_NAME.fullmatch(hdu.name.upper()))


def flag_extensions(hdus: fits.HDUList, images: list[Any], image: Any) -> list[Any]:
    """Those of one image: for each name, the first after it that has its version and shape."""
    if is_flags(image):
        return []
    fitting = [hdu for hdu in images if is_flags(hdu) and covers(hdu.shape, image.shape)]
    if named := [hdu for hdu in fitting if hdu.name == image.header.get("QUALDATA")]:
        return named
    start = hdus.index(image)
    found: dict[str, Any] = {}
    for hdu in sorted(fitting, key=lambda hdu: (hdus.index(hdu) - start) % len(hdus)):
        # CCDData's mask is that of the primary image alone.
        is_foreign = hdu.name == "MASK" and hdu.header["BITPIX"] == 8 and start > 0
        if hdu.ver == image.ver and _detector(hdu) in ("", _detector(image)) and not is_foreign:
            found.setdefault(hdu.name, hdu)
    return list(found.values())


def _detector(hdu: Any) -> str:
    return "".join(re.findall(r"^\w+(?=\.)|\d+", hdu.name))


def with_flags(
    stack: Stack, label: object, hdu: Any, cards: dict[str, Any], values: Callable[[Any], Sliceable]
) -> Stack:
    """``cards`` are those of the image and of its file."""
    flags, bits = broadcast(values(hdu), stack.values.shape), _bad_bits(hdu.header, cards)

    def find(_: Array, box: Box) -> Array:
        return (
            flags[box] != 0
            if bits is None
            else np.nan_to_num(flags[box], nan=-1).astype("i8") & bits != 0
        )

    return with_gaps(stack, label, f"its {hdu.name} extension", find)


def _bad_bits(header: fits.Header, cards: dict[str, Any]) -> int | None:
    """Nothing, if every flag marks a bad pixel."""
    if planes := [header[key] for key in _RUBIN_BAD_PLANES if key in header]:
        return sum(1 << plane for plane in planes)
    if header.get("EXTNAME") != "DQ":
        return None
    if str(cards.get("TELESCOP")).strip().upper() in _DO_NOT_USE_TELESCOPES:
        return 1
    serious = cards.get("SDQFLAGS")  # Hubble's "serious data quality flags".
    return serious if isinstance(serious, int) and serious > 0 else None
