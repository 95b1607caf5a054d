"""Bringing a PSF that was sampled on other pixels to the image's."""

import logging
import math
from collections.abc import Iterable

import numpy as np
from scipy import interpolate

from hpcdeblur.errors import InputError
from hpcdeblur.io.psf_sources import MAX_PSF_FILE_SIDE
from hpcdeblur.io.psf_stack import Pair, PsfStack
from hpcdeblur.io.stack import Metadata, describe_shape
from hpcdeblur.io.units import size_factor
from hpcdeblur.model.types import Array

log = logging.getLogger(__name__)

SAME_PIXELS = (1.0, 1.0)
#: Two headers of one camera differ by up to this share, through rounding and distortion.
_SIZE_TOLERANCE = 0.02
#: What cameras and photo editors write, in dots per inch, when they know no pixel size.
_DEFAULT_RESOLUTIONS = (72, 96, 100, 120, 144, 150, 180, 200, 220, 240, 300, 350, 360)
_LIKELY_SCALES = (1 / 16, 64)
#: Many programs write a size of 1 when they know none, so that is believed over less.
_LIKELY_SCALES_WITH_ONE = (1, 8)


def find_scale(psf: PsfStack, image: Metadata, given: float | None) -> tuple[Pair, str]:
    """PSF pixels to one image pixel, down and across, and the evidence for it."""
    if given is not None:
        return (given, given), "by --psf-scale"
    declared = psf.oversampling or SAME_PIXELS
    factor = size_factor(psf.metadata.get("pixel_unit", ""), image.get("pixel_unit", ""))
    if not (factor and psf.metadata.get("pixel_size") and image.get("pixel_size")):
        return declared, "by its own oversampling"
    size, unit = np.multiply(_at_detector(psf.metadata), factor), image["pixel_unit"]
    scale = np.divide(_at_detector(image), size)
    sizes = f"{_describe(size)} {unit} against the image's {_describe(_at_detector(image))} {unit}"
    is_at_object = np.allclose(size, image["pixel_size"], rtol=_SIZE_TOLERANCE, atol=0)
    if "detector_pixel_size" in image and "detector_pixel_size" not in psf.metadata:
        sizes += " at the detector"
        if is_at_object and not np.allclose(scale, 1, rtol=_SIZE_TOLERANCE, atol=0):
            log.warning(
                "The PSF's pixels are the size of the image's at the magnified object, and are "
                "taken to be those. If the size is at the detector, pass --psf-scale %.4g.",
                scale.mean(),
            )
            return SAME_PIXELS, sizes
    close = np.isclose(scale, declared, rtol=_SIZE_TOLERANCE, atol=0)
    if not close.all() and _is_doubtful(scale, psf.metadata, image):
        log.warning(
            "The PSF's pixels are %s, but one of those looks like a program's default, so they "
            "are ignored. If both are right, pass --psf-scale %.4g.",
            *(sizes, scale.mean()),
        )
        return declared, "by its own oversampling"
    if not close.all() and np.allclose(scale, 1, rtol=_SIZE_TOLERANCE, atol=0):
        log.warning(
            "The PSF's header calls it oversampled, yet gives it the image's pixel size, which is "
            "believed. If that size is only the detector's, pass --psf-scale %.4g.",
            declared[0],
        )
        return SAME_PIXELS, sizes
    down, across = np.where(close, declared, scale).tolist()
    return (down, across), sizes


def _at_detector(metadata: Metadata) -> list[float]:
    """A radiograph's blur is a number of the detector's pixels, however it magnifies the object."""
    return metadata.get("detector_pixel_size") or metadata["pixel_size"]


def _is_doubtful(scale: Array, *headers: Metadata) -> bool:
    low, high = _LIKELY_SCALES
    for header in headers:
        size, unit = header["pixel_size"][0], header["pixel_unit"]
        if unit in ("inch", "cm"):
            per_inch = 1 / (size * (size_factor(unit, "inch") or 1))
            if np.isclose(per_inch, _DEFAULT_RESOLUTIONS, rtol=2e-3).any():
                return True
        # FITS sizes in degrees have become arcseconds.
        if math.isclose(size, 3600 if unit == "arcsec" else 1):
            low, high = _LIKELY_SCALES_WITH_ONE
    return not low <= scale.min() <= scale.max() <= high


def _describe(lengths: Iterable[float]) -> str:
    return "×".join(dict.fromkeys(f"{length:.4g}" for length in lengths))


def resampled(values: Array, scale: Pair, origin: Pair, is_effective: bool, why: str) -> Array:
    """A stack on the image's pixels, of odd size, with the point ``origin`` in the middle."""
    if max(np.divide(values.shape[1:], scale)) > MAX_PSF_FILE_SIDE:
        raise InputError(
            f"With {_describe(scale)} of its pixels to one of the image's ({why}), the PSF would "
            f"be over {MAX_PSF_FILE_SIDE} pixels wide. Crop it, or correct --psf-scale."
        )
    result = values
    for axis in 1, 2:
        along = _sampled if is_effective else _integrated
        lines = along(np.moveaxis(result, axis, 0), scale[axis - 1], origin[axis - 1])
        result = np.moveaxis(lines, 0, axis)
    # A spline rings beside a sharp rim, but counts need a PSF without negative values.
    if values.min() >= 0:
        result = np.maximum(result, 0)
    log.info(
        "The PSF has %s pixels to one of the image's (%s), so it is %s, from %s to %s pixels.",
        _describe(scale),
        why,
        "interpolated at their centres" if is_effective else "integrated over the image's",
        describe_shape(values.shape[1:]),
        describe_shape(result.shape[1:]),
    )
    if max(scale) > 1 and result.shape[1:] == (1, 1):
        log.warning("The whole PSF lies within one pixel of the image. Check --psf-scale.")
    return result


def _integrated(values: Array, scale: float, origin: float) -> Array:
    """The light between the new pixels' borders, along the first axis.

    The running sum is known exactly at the old pixels' borders, and a spline gives it between
    them. So the old pixel's width is exchanged for the new one's, and no light is lost.
    """
    count = len(values)
    half = math.ceil(max(origin + 0.5, count - 0.5 - origin) / scale - 0.5 - 1e-9)
    borders = origin + 0.5 + scale * (np.arange(-half, half + 2) - 0.5)
    sums = np.pad(np.cumsum(values, axis=0), [(1, 0), (0, 0), (0, 0)])
    return np.diff(_spline(sums, 5)(np.clip(borders, 0, count)), axis=0)


def _sampled(values: Array, scale: float, origin: float) -> Array:
    """The values at the new pixels' centres, by cubic splines as in photutils."""
    last = len(values) - 1
    half = math.floor(max(origin, last - origin) / scale + 1e-9)
    centres = origin + scale * np.arange(-half, half + 1)
    inside = np.abs(centres - last / 2) <= last / 2 + 1e-6
    return _spline(values, 3)(centres) * (scale * inside)[:, None, None]


def _spline(values: Array, degree: int) -> interpolate.BSpline:
    # Older SciPy takes odd degrees only.
    degree = min(degree, max((len(values) - 2) | 1, 0))
    return interpolate.make_interp_spline(np.arange(len(values)), values, degree)
