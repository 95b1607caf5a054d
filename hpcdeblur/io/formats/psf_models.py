"""Astronomers' PSF models: photutils' objects, and the files of PSFEx, STPSF and STDPSF.

All are effective PSFs (Anderson and King, 2000): each value is what a whole detector pixel
would hold if it were centred there.
"""

import logging
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from hpcdeblur.errors import InputError
from hpcdeblur.io.formats import psfex
from hpcdeblur.io.psf_stack import Field, PsfStack, placed
from hpcdeblur.io.stack import choose
from hpcdeblur.model.types import Array

log = logging.getLogger(__name__)


def from_file(path: Path, name: str | None, field: Field) -> PsfStack | None:
    """Nothing, if the file holds plain images."""
    with (
        warnings.catch_warnings(action="ignore"),
        fits.open(path, memmap=False, ignore_missing_end=True) as hdus,
    ):
        if "NXPSFS" in hdus[0].header and "NYPSFS" in hdus[0].header:
            return _stdpsf(path, name, field)
        return from_hdus(path, hdus, name, field)


def from_hdus(label: object, source: Any, name: str | None, field: Field) -> PsfStack | None:
    """From a list of HDUs or a single one. Nothing, if they hold plain images."""
    if not (isinstance(source, fits.HDUList) or hasattr(source, "is_image")):
        return None
    hdus = source if isinstance(source, fits.HDUList) else [source]
    if "DET_YX0" in hdus[0].header and "OVERSAMP" in hdus[0].header:
        return _stpsf(label, hdus[0], field)
    # PSFEx writes a table for each detector of a mosaic.
    models = {str(i): hdu for i, hdu in enumerate(hdus) if psfex.is_model(hdu)}
    if not models:
        return None
    shapes = {i: (hdu.header["PSFAXIS2"], hdu.header["PSFAXIS1"]) for i, hdu in models.items()}
    name = None if str(name).upper() == "PSF_DATA" else name
    return psfex.read(label, models[choose(label, name, shapes)], field)


def from_photutils(label: object, model: Any, field: Field) -> PsfStack:
    model = getattr(model, "epsf", model)
    if not (hasattr(model, "data") and hasattr(model, "oversampling")):
        raise InputError(
            f"Of photutils' models, GriddedPSFModel and ImagePSF can be a PSF, but not "
            f"{type(model).__name__}. Evaluate it on the image's pixels, and pass that array."
        )
    values = np.array(model.data, np.float64)
    if values.ndim == 2:
        return _effective(values[None], None, model.oversampling, model.origin[::-1])
    positions = np.array(model.grid_xypos, np.float64)[:, ::-1]
    # STPSF's models hold its cards, each with a comment.
    cards = {k.upper(): v[0] if isinstance(v, tuple) and v else v for k, v in model.meta.items()}
    is_stpsf = {"OVERSAMP", "DET_SAMP"} <= cards.keys()
    oversampling = _sampling(cards, values) if is_stpsf else model.oversampling
    return _effective(*placed(label, values, positions, field), oversampling)


def _stdpsf(path: Path, name: str | None, field: Field) -> PsfStack:
    """photutils knows how the detectors of each of Hubble's and Webb's cameras are laid out."""
    from photutils.psf import GriddedPSFModel

    detector = int(name) if name and name.isdecimal() else None
    try:
        model = GriddedPSFModel.read(str(path), detector_id=detector, format="stdpsf")
    except ValueError as error:
        if "detector_id" not in str(error):
            raise
        raise InputError(
            f"{path} holds the PSFs of several detectors. Pick one by photutils' detector_id, "
            f"which counts from 1, such as {path}:1"
        ) from None
    return from_photutils(path, model, field)


def _stpsf(label: object, hdu: Any, field: Field) -> PsfStack:
    """A grid from STPSF or WebbPSF. photutils 3.0 would take its (y, x) positions for (x, y)."""
    values = np.array(hdu.data, np.float64, ndmin=3)
    cards = (str(hdu.header[f"DET_YX{i}"]) for i in range(len(values)))
    # NumPy 2 writes its numbers as np.float64(5.0).
    numbers = (re.findall(r"(?<![\w.])-?\d+\.?\d*", card) for card in cards)
    positions = np.array([[float(row), float(column)] for row, column in numbers])
    if _is_sorted(label, str(hdu.header.get("VERSION")), positions):
        positions = positions[np.lexsort(positions.T[::-1])]
    return _effective(*placed(label, values, positions, field), _sampling(hdu.header, values))


def _is_sorted(label: object, version: str, positions: Array) -> bool:
    """From WebbPSF 1.3 on, the planes are saved row by row, whatever order their labels have."""
    release = tuple(int(number) for number in re.findall(r"\d+", version)[:3])
    if (1, 2, 1) < release < (1, 3) and len(positions) > 1:
        log.warning(
            "%s is from WebbPSF %s, between two releases that order a grid differently. Its labels "
            "are believed. To be sure, make it again with a release.",
            *(label, version),
        )
    return release >= (1, 3)


def _sampling(cards: Any, values: Array) -> float:
    """OVERSAMP is that of the FFTs, and DET_SAMP that of the PSF, unless it was binned since."""
    of_ffts = cards["OVERSAMP"]
    own = cards.get("DET_SAMP", of_ffts)
    for candidate in own, 1, of_ffts:
        if candidate * cards.get("FOVPIXEL", 0) == values.shape[-1]:
            return candidate
    return 1 if of_ffts == 1 else own


def _effective(
    values: Array, nodes: tuple[Array, Array] | None, oversampling: Any, origin: Any = None
) -> PsfStack:
    down, across = np.broadcast_to(oversampling, 2).tolist()
    row, column = (np.array(values.shape[1:]) - 1) / 2 if origin is None else origin
    return PsfStack(values, {}, nodes, (down, across), is_effective=True, origin=(row, column))
