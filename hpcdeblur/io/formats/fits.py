"""FITS, plain, gzipped or tile-compressed, through Astropy."""

import math
import re
import warnings
import weakref
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from hpcdeblur.io.lazy import LazyArray, pieces
from hpcdeblur.io.metadata import pixel_metadata, unit_metadata
from hpcdeblur.io.stack import SMALL_BYTES, Metadata, Stack, check_length, check_whole, choose
from hpcdeblur.model.types import Sliceable

# The cards that place the first two axes on the sky, SIP and TPV distortions included.
_COORDINATE_CARD = re.compile(
    r"((CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC)[12]_[12]|(PV|PS)[12]_\d+"
    r"|WCSNAME|LONPOLE|LATPOLE|RADESYS|EQUINOX)[A-Z]?"
    r"|[AB]P?_(ORDER|\d+_\d+)|PC00[12]00[12]|LTV[12]|LTM[12]_[12]|RADECSYS|EPOCH|(MJD|DATE)-OBS"
)
_BLOCK_BYTES = 2880


def read(path: Path, name: str | None) -> Stack:
    # Astropy warns of every untidy card, and none of them touches the pixels.
    with warnings.catch_warnings(action="ignore"), ExitStack() as cleanup:
        file = cleanup.enter_context(path.open("rb"))
        plain = file.peek(6).startswith(b"SIMPLE")
        hdus = cleanup.enter_context(fits.open(file, memmap=False, ignore_missing_end=True))
        images = _images(hdus)
        hdu = images[choose(path, _spelled(hdus, images, name), _shapes(images))]
        metadata = _metadata(hdu.header)
        itemsize = abs(hdu.header["BITPIX"]) // 8
        size = math.prod(hdu.shape) * itemsize
        if plain and not isinstance(hdu, fits.CompImageHDU):
            check_length(path, hdu.fileinfo()["datLoc"] + size)
        if not plain or size <= SMALL_BYTES or len(hdu.shape) < 2:
            check_whole(path, hdu.shape, itemsize)
            return Stack(hdu.data, metadata=metadata)
        # Whole rows are one read each, where parts of rows would be many.
        dtype = hdu.section[(slice(0, 1),) * len(hdu.shape)].dtype
        values = LazyArray(hdu.shape, dtype, lambda box: hdu.section[box[:-1]][..., box[-1]])
        weakref.finalize(values, cleanup.pop_all().close)
        return Stack(values, metadata=metadata)


def _images(hdus: fits.HDUList) -> dict[str, Any]:
    """The HDUs with pixels, by name, or by name and version, or failing those by number."""
    found = {i: hdu for i, hdu in enumerate(hdus) if hdu.is_image and hdu.shape}
    for label in ("{0.name}", "{0.name},{0.ver}"):
        images = {label.format(hdu): hdu for hdu in found.values() if hdu.name}
        if len(images) == len(found):
            return images
    return {str(i): hdu for i, hdu in found.items()}


def _shapes(images: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {key: hdu.shape for key, hdu in images.items()}


def _spelled(hdus: fits.HDUList, images: dict[str, Any], name: str | None) -> str | None:
    """The key in ``images`` of the one HDU that a number, NAME or NAME,VERSION means."""
    wanted = (name or "").upper().replace(" ", "")
    matches = [
        key
        for key, hdu in images.items()
        if wanted in (str(hdus.index(hdu)), hdu.name.upper(), f"{hdu.name.upper()},{hdu.ver}")
    ]
    return matches[0] if name and len(matches) == 1 else name


def _metadata(header: fits.Header) -> Metadata:
    values = {}
    for card in header.cards:
        with suppress(fits.VerifyError):
            if isinstance(card.value, str | int | float):
                values[card.keyword] = card.value
    cards = {key: value for key, value in values.items() if _COORDINATE_CARD.fullmatch(key)}
    metadata = unit_metadata(values.get("BUNIT"))
    with suppress(TypeError, ValueError):
        metadata |= _pixel_size(cards)
    return metadata | ({"fits_cards": cards} if cards else {})


def _pixel_size(cards: dict[str, Any]) -> Metadata:
    if "CD1_1" in cards or "CD1_2" in cards:
        matrix = [[cards.get(f"CD{i}_{j}", 0) for j in (1, 2)] for i in (1, 2)]
    elif "CDELT1" in cards or "PC1_1" in cards:
        matrix = [
            [cards.get(f"CDELT{i}", 1) * float(cards.get(f"PC{i}_{j}", i == j)) for j in (1, 2)]
            for i in (1, 2)
        ]
    else:
        return {}
    size = np.hypot(*np.array(matrix, float))[::-1]
    celestial = re.match(r"RA--|.LON|..LN", str(cards.get("CTYPE1")))
    unit = str(cards.get("CUNIT1") or ("deg" if celestial else ""))
    if unit.lower().startswith("deg"):
        size, unit = size * 3600, "arcsec"
    return pixel_metadata(size, unit)


def write(path: Path, array: Sliceable, metadata: Metadata) -> None:
    header = fits.PrimaryHDU(np.zeros((1,) * len(array.shape), array.dtype)).header
    for axis, length in enumerate(reversed(array.shape), 1):
        header[f"NAXIS{axis}"] = length
    if metadata.get("unit"):
        header["BUNIT"] = _ascii(metadata["unit"])
    if len(array.shape) > 1:
        header.update(_coordinate_cards(metadata))
    with path.open("wb") as file:
        header.tofile(file)
        for _, values in pieces(array):
            if header.get("BZERO"):  # FITS shifts a type that it lacks by half its range.
                values = values ^ values.dtype.type(header["BZERO"])
            file.write(values.astype(values.dtype.newbyteorder(">")).tobytes())
        file.write(bytes(-file.tell() % _BLOCK_BYTES))


def _coordinate_cards(metadata: Metadata) -> dict[str, Any]:
    cards = {
        key: _ascii(value) if isinstance(value, str) else value
        for key, value in metadata.get("fits_cards", {}).items()
        if _COORDINATE_CARD.fullmatch(key)
    }
    if metadata.get("pixel_size") and not any(key.startswith(("CD", "PC")) for key in cards):
        unit = _ascii(metadata.get("pixel_unit", ""))
        down, across = metadata["pixel_size"]
        cards |= {"CDELT1": across, "CDELT2": down, "CUNIT1": unit, "CUNIT2": unit}
    return cards


def _ascii(text: str) -> str:
    """Headers hold printable ASCII only."""
    return re.sub(r"[^ -~]", "?", re.sub("[µμ]", "u", text))
