"""FITS, plain, gzipped or tile-compressed, through Astropy."""

import logging
import math
import warnings
import weakref
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from hpcdeblur.io.decoding import gap_note
from hpcdeblur.io.formats.fits_flags import flag_extensions, is_flags, with_flags
from hpcdeblur.io.formats.fits_header import card_values, metadata_cards, with_header, without_sip
from hpcdeblur.io.lazy import Box, LazyArray, pieces
from hpcdeblur.io.stack import SMALL_BYTES, Metadata, Stack, check_length, check_whole, choose
from hpcdeblur.io.units import value_factor
from hpcdeblur.model.types import Array, Sliceable

log = logging.getLogger(__name__)

# The power of the SD that each of Astropy's kinds of uncertainty holds.
UNCERTAINTY_POWERS = {"StdDevUncertainty": 1, "VarianceUncertainty": 2, "InverseVariance": -2}
_BLOCK_BYTES = 2880


def read(path: Path, name: str | None) -> Stack:
    # Astropy warns of every untidy card, and none of them touches the pixels.
    with warnings.catch_warnings(action="ignore"), ExitStack() as cleanup:
        file = cleanup.enter_context(path.open("rb"))
        plain = file.peek(6).startswith(b"SIMPLE")
        hdus = cleanup.enter_context(fits.open(file, memmap=False, ignore_missing_end=True))
        reader = _Reader(path, plain)
        stack = list_stack(path, hdus, name, reader.values)
        weakref.finalize(reader, cleanup.pop_all().close)
        return stack


def list_stack(
    label: object, hdus: fits.HDUList, name: str | None, values: Callable[[Any], Sliceable]
) -> Stack:
    """One HDU of a list, with its flags, and the uncertainty that CCDData saves beside it."""
    images = _images(hdus)
    uncertainty = images.get("UNCERT")
    if uncertainty is not None and uncertainty.shape != getattr(
        images.get("PRIMARY"), "shape", None
    ):
        uncertainty = None
    main = {key: hdu for key, hdu in images.items() if hdu is not uncertainty and not is_flags(hdu)}
    offered = images if name or not main else main
    hdu = images[choose(label, _spelled(hdus, images, name), _shapes(offered))]
    # A primary header without pixels is about the whole file.
    is_shared = hdu.header.get("INHERIT") is True or not getattr(hdus[0], "shape", True)
    primary = hdus[0].header if is_shared else None
    stack = with_header(Stack(values(hdu)), label, hdu.header, primary)
    for flags in flag_extensions(hdus, list(images.values()), hdu):
        stack = with_flags(stack, label, flags, card_values(hdus[0].header, hdu.header), values)
    if hdu is hdus[0] and uncertainty is not None:
        stack = _with_uncertainty(stack, values(uncertainty), uncertainty.header)
    return stack


@dataclass(frozen=True, eq=False)
class _Reader:
    """Each array that streams from the file refers to this, so the file is open while any lives."""

    path: Path
    plain: bool

    def values(self, hdu: Any) -> Sliceable:
        itemsize = abs(hdu.header["BITPIX"]) // 8
        size = math.prod(hdu.shape) * itemsize
        if self.plain and not isinstance(hdu, fits.CompImageHDU):
            check_length(self.path, hdu.fileinfo()["datLoc"] + size)
        # Astropy puts NaN for BLANK, and drops the card when it has.
        note = gap_note(self.path, "its BLANK card") if "BLANK" in hdu.header else None
        if not self.plain or size <= SMALL_BYTES or len(hdu.shape) < 2:
            check_whole(self.path, hdu.shape, itemsize)
            return _noted(hdu.data, note)
        dtype = hdu.section[(slice(0, 1),) * len(hdu.shape)].dtype
        return LazyArray(hdu.shape, dtype, lambda box: _noted(self._section(hdu, box), note))

    def _section(self, hdu: Any, box: Box) -> Array:
        # Whole rows are one read each, where parts of rows would be many.
        return hdu.section[box[:-1]][..., box[-1]]


def _noted(values: Array, note: Callable[[], None] | None) -> Array:
    if note and np.isnan(values).any():
        note()
    return values


def _with_uncertainty(stack: Stack, values: Sliceable, header: fits.Header) -> Stack:
    power = UNCERTAINTY_POWERS.get(header.get("UTYPE", "StdDevUncertainty"))
    if power is None:
        return stack
    noise = noise_sd(values, power, header.get("BUNIT"), stack.metadata.get("unit"))
    return replace(stack, noise=noise)


def noise_sd(values: Sliceable, power: int, unit: Any, image_unit: Any) -> LazyArray:
    """The SD in the image's unit, from an uncertainty that is the SD to this ``power``."""
    factor = 1.0
    if unit and image_unit:
        with suppress(ValueError, TypeError):
            unit = (units.Unit(unit) ** (1 / power)).to_string()
        # A header that Astropy cannot parse was not converted by it either.
        factor = value_factor(str(unit), image_unit) or 1.0

    @np.errstate(divide="ignore", invalid="ignore")
    def read(box: Box) -> Array:
        return factor * np.asarray(values[box], np.float64) ** (1 / power)

    return LazyArray(values.shape, np.float64, read)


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


def write(path: Path, array: Sliceable, metadata: Metadata) -> None:
    header = fits.PrimaryHDU(np.zeros((1,) * len(array.shape), array.dtype)).header
    for axis, length in enumerate(reversed(array.shape), 1):
        header[f"NAXIS{axis}"] = length
    cards = metadata_cards(metadata, len(array.shape))
    plain = without_sip(cards) if len(array.shape) > 2 else cards
    header.update(plain)
    with path.open("wb") as file:
        header.tofile(file)
        for _, values in pieces(array):
            if header.get("BZERO"):  # FITS shifts a type that it lacks by half its range.
                values = values ^ values.dtype.type(header["BZERO"])
            file.write(values.astype(values.dtype.newbyteorder(">")).tobytes())
        file.write(bytes(-file.tell() % _BLOCK_BYTES))
        if plain != cards:
            log.info(
                "SIP distortion is defined for two axes only, so the stack's own header leaves it "
                "out. The full coordinates are in its extension WCS."
            )
            extension = fits.ImageHDU(name="WCS").header
            extension.update({"WCSAXES": 2} | cards)
            file.write(extension.tostring().encode())
