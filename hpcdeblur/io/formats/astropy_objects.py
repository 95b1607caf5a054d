"""Astropy's objects as images: quantities, masked arrays, NDData and CCDData, HDUs and lists."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.utils.masked import Masked

from hpcdeblur.errors import InputError
from hpcdeblur.io.arrays import array_stack
from hpcdeblur.io.decoding import rescaled, with_gaps
from hpcdeblur.io.formats.fits import UNCERTAINTY_POWERS, list_stack, noise_sd
from hpcdeblur.io.formats.fits_header import with_header
from hpcdeblur.io.metadata import unit_metadata
from hpcdeblur.io.stack import ARRAY_LABEL, Stack
from hpcdeblur.model.types import Sliceable


def object_stack(source: Any) -> Stack:
    if isinstance(source, fits.HDUList):
        return list_stack("the HDU list", source, None, _hdu_values)
    if hasattr(source, "is_image"):
        return with_header(Stack(_hdu_values(source)), "the HDU", source.header)
    is_nddata = isinstance(source, NDData)
    values = source.data if is_nddata else source
    masks = [source.mask] if is_nddata and source.mask is not None else []
    if isinstance(values, Masked):
        masks.append(values.mask)
        values = values.unmasked
    unit = str(getattr(source, "unit", None) or "")
    stack = array_stack(getattr(values, "value", values))
    stack = with_header(stack, ARRAY_LABEL, _header(source) if is_nddata else fits.Header())
    stack = replace(stack, metadata=stack.metadata | unit_metadata(unit))
    if masks:
        mask = np.broadcast_to(np.any(masks, axis=0), stack.values.shape)
        stack = with_gaps(stack, ARRAY_LABEL, "its mask", lambda _, box: mask[box])
    uncertainty = getattr(source, "uncertainty", None)
    for kind in type(uncertainty).__mro__:
        if uncertainty is not None and (power := UNCERTAINTY_POWERS.get(kind.__name__)):
            spread = np.broadcast_to(uncertainty.array, stack.values.shape)
            return replace(stack, noise=noise_sd(spread, power, uncertainty.unit, unit))
    return stack


def _header(source: NDData) -> fits.Header:
    header = source.meta.copy() if isinstance(source.meta, fits.Header) else fits.Header()
    with suppress(AttributeError, TypeError):  # Not every kind of WCS fits in a header.
        header.update(source.wcs.to_header(relax=True))
    return header


def _hdu_values(hdu: Any) -> Sliceable:
    """Astropy scales what it reads, but not the integers of an HDU that was made in memory."""
    if not hdu.is_image or hdu.data is None:
        raise InputError(f"The HDU {hdu.name} holds no image. Pass the extension that does.")
    stack, header = Stack(np.asarray(hdu.data)), hdu.header
    kind, blank = hdu.data.dtype.str[1:], header.get("BLANK")
    if kind[0] not in "iu":
        return stack.values
    # A type that FITS lacks has had its BZERO added.
    as_stored = kind in ("u1", "i2", "i4", "i8")
    if blank is not None:
        mark = blank if as_stored else blank + int(header.get("BZERO", 0))
        stack = with_gaps(stack, "the HDU", "its BLANK card", lambda values, _: values == mark)
    if as_stored:
        stack = rescaled(stack, header.get("BSCALE", 1), header.get("BZERO", 0))
    return stack.values
