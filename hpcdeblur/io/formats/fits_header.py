"""The cards of a FITS header that say where an image lies and what its values mean."""

import logging
import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits

from hpcdeblur.io.formats.fits_frame import with_frame
from hpcdeblur.io.metadata import grid_metadata, pixel_metadata, unit_metadata
from hpcdeblur.io.stack import Metadata, Stack
from hpcdeblur.io.units import short_name, size_factor

log = logging.getLogger(__name__)

_SIP_CARD = re.compile(r"[AB]P?_(ORDER|DMAX|\d+_\d+)")
# The cards that place the first two axes on the sky: the standard's, then older ones and the
# distortions of SIP, of IRAF's TNX and ZPX, and of the Digitized Sky Survey's plates.
_COORDINATE_CARD = re.compile(
    r"((CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CNAME)[12]|(CD|PC)[12]_[12]|(PV|PS)[12]_\d+"
    r"|WCSNAME|LONPOLE|LATPOLE|RADESYS|EQUINOX)[A-Z]?"
    r"|PC00[12]00[12]|PROJP\d|RADECSYS|EPOCH|(MJD|DATE)-OBS"
    rf"|{_SIP_CARD.pattern}"
    r"|WAT[012]_\d{3}|LTV[12]|LTM[12]_[12]"
    r"|PLT(RA[HMS]|DEC(SN|[DMS])|SCALE)|[XY]PIXELSZ|CNPIX[12]|PPO\d|AMD[XY]\d+"
)
_LOOK_UP_CARD = re.compile(r"(CPDIS|CQDIS|D2IMDIS)[12]|D2IMEXT")
_AIPS_BEAM = re.compile(r"BMAJ=\s*(\S+)\s+BMIN=\s*(\S+)")
_WAT_WIDTH = 68


def with_header(
    stack: Stack, label: object, header: fits.Header, primary: fits.Header | None = None
) -> Stack:
    """``primary`` speaks for the exposure, but for coordinates and units only under INHERIT."""
    values = card_values(primary if header.get("INHERIT") is True else None, header)
    metadata = _metadata(label, values)
    metadata |= _beam(metadata, primary, header)
    stack = replace(stack, metadata=metadata)
    return with_frame(stack, label, card_values(header), card_values(primary))


def card_values(*headers: fits.Header | None) -> dict[str, Any]:
    """Later headers override earlier ones."""
    values = {}
    for card in (card for header in headers if header for card in header.cards):
        with suppress(fits.VerifyError):
            if isinstance(card.value, str | int | float):
                values[card.keyword] = card.value
    return values


def _metadata(label: object, values: dict[str, Any]) -> Metadata:
    cards = {key: value for key, value in values.items() if _COORDINATE_CARD.fullmatch(key)}
    if any(str(cards.get(f"CTYPE{axis}")).endswith("-TAB") for axis in (1, 2)):
        log.info("The coordinates of %s are in a table, which results do not keep.", label)
        cards = {}
    elif any(map(_LOOK_UP_CARD.fullmatch, values)):
        log.info("%s has tables of distortion, which the coordinates of results leave out.", label)
    metadata = unit_metadata(values.get("BUNIT"))
    # PSF models often have no coordinates, but one of these.
    scale = values.get("PIXELSCL", values.get("PIXSCALE"))
    metadata |= pixel_metadata((scale, scale), "arcsec")
    with suppress(TypeError, ValueError):
        metadata |= _pixel_size(cards)
    metadata |= _oversampling(values) | grid_metadata(
        (values.get("PSFROWS"), values.get("PSFCOLS"))
    )
    pattern = str(values.get("BAYERPAT", values.get("COLORTYP"))).strip().upper()
    if re.fullmatch("[RGBCMY]{4,}", pattern) and values.get("NAXIS3") != 3:
        metadata["colour_filter"] = pattern
    return metadata | ({"fits_cards": cards} if cards else {})


def _beam(metadata: Metadata, *headers: fits.Header | None) -> Metadata:
    """The area in pixels of a Gaussian beam, whose FWHMs are in degrees."""
    cards = card_values(*headers)
    widths = cards.get("BMAJ"), cards.get("BMIN", cards.get("BMAJ"))
    if "BMAJ" not in cards and "beam" in metadata.get("unit", "").lower():
        history = " ".join(str(header.get("HISTORY", "")) for header in headers if header)
        widths = [widths, *_AIPS_BEAM.findall(history)][-1]
    beam, to_degrees = (
        pixel_metadata(widths, "deg"),
        size_factor(metadata.get("pixel_unit", ""), "deg"),
    )
    if not (beam and to_degrees):
        return {}
    area = math.pi / math.log(16) * math.prod(beam["pixel_size"])
    return {"beam_pixels": area / math.prod(metadata["pixel_size"]) / to_degrees**2}


def _oversampling(cards: dict[str, Any]) -> Metadata:
    """A PSF's pixels to one of the detector's, as PSFEx or as POPPY and STPSF give them."""
    # POPPY's OVERSAMP is that of its FFTs. Once it has binned a PSF, DET_SAMP is out of date.
    if "CALCSAMP" in cards:
        return {}
    key = next((key for key in ("PSF_SAMP", "DET_SAMP", "OVERSAMP") if key in cards), "")
    value = cards.get(key)
    if not isinstance(value, int | float) or value <= 0:
        return {}
    if key == "PSF_SAMP":
        return {"oversampling": 1 / value, "effective_psf": True}
    return {"oversampling": float(value)}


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
    celestial = re.match(r"RA--|DEC-|.LON|.LAT|..L[NT]", str(cards.get("CTYPE1")))
    first = short_name(str(cards.get("CUNIT1") or ("deg" if celestial else "")))
    unit = "arcsec" if first == "deg" else first
    factors = [size_factor(str(name or first), unit) for name in (first, cards.get("CUNIT2"))]
    # Axes of two kinds, such as position and wavelength, have no one size.
    if None in factors:
        return {}
    size = np.hypot(*np.array(matrix, float) * np.array(factors)[:, None])[::-1]
    return pixel_metadata(size, unit)


def metadata_cards(metadata: Metadata, axes: int) -> dict[str, Any]:
    """The cards for a result with so many axes."""
    cards = {"BUNIT": metadata["unit"]} if metadata.get("unit") else {}
    if "psf_grid" in metadata:
        cards |= dict(zip(("PSFROWS", "PSFCOLS"), metadata["psf_grid"], strict=True))
    if axes > 1:
        given = metadata.get("fits_cards", {})
        cards |= {key: value for key, value in given.items() if _COORDINATE_CARD.fullmatch(key)}
        if metadata.get("pixel_size") and not any(k.startswith(("CD", "PC", "AMD")) for k in cards):
            unit = metadata.get("pixel_unit", "")
            down, across = metadata["pixel_size"]
            cards |= {"CDELT1": across, "CDELT2": down, "CUNIT1": unit, "CUNIT2": unit}
        for axis, name in ("1", "x"), ("2", "y"):
            if not given and (along := metadata.get("pixel_positions", {}).get(name)):
                cards |= {f"CRPIX{axis}": 1.0, f"CRVAL{axis}": along["first"]}
                cards |= {f"CDELT{axis}": along["step"], f"CUNIT{axis}": _unit(along["units"])}
        if "row_order" in metadata:
            cards["ROWORDER"] = metadata["row_order"]
    return {key: _text(key, v) if isinstance(v, str) else v for key, v in cards.items()}


def without_sip(cards: dict[str, Any]) -> dict[str, Any]:
    return {
        key: value.removesuffix("-SIP") if isinstance(value, str) else value
        for key, value in cards.items()
        if not _SIP_CARD.fullmatch(key)
    }


def _unit(name: str) -> str:
    """CF names the direction with the unit, as in degrees_north."""
    return "deg" if name.startswith("degree") else short_name(name)


def _text(key: str, text: str) -> str:
    """Headers hold printable ASCII only."""
    text = re.sub(r"[^ -~]", "?", re.sub("[µμ]", "u", text))
    # IRAF joins these end to end, so a space that Astropy stripped may part two numbers.
    return text.ljust(_WAT_WIDTH) if key.startswith("WAT") else text
