"""A PSF that the sampler can use, from a built-in shape or from a file as it was measured."""

import logging
import math
from collections.abc import Iterable
from typing import Literal

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io import psf_extent
from hpcdeblur.io.image import open_planes
from hpcdeblur.io.sources import MissingFileError, Source
from hpcdeblur.io.stack import Metadata, describe_shape
from hpcdeblur.io.units import size_factor
from hpcdeblur.model import shapes
from hpcdeblur.model.kernel import normalise_psf
from hpcdeblur.model.types import Array

log = logging.getLogger(__name__)

MAX_PSF_FILE_SIDE = 8192
MAX_PSF_WIDTH = 257

_SHAPES = {
    "gaussian": (shapes.gaussian, 2),
    "moffat": (shapes.moffat, 2),
    "disc": (shapes.disc, 1),
    "disk": (shapes.disc, 1),
}
_SHAPE_HELP = "gaussian:SD, moffat:FWHM,BETA or disc:RADIUS"
_SHAPE_NUMBERS = (0.01, 128)
_SIZE_TOLERANCE = 0.02


def load_psf(
    psf: Source,
    image_shape: tuple[int, ...] | None = None,
    *,
    centre: Literal["middle", "peak"] = "middle",
    trim: bool = True,
    image_metadata: Metadata | None = None,
) -> Array:
    """Return the PSF as float64 with sum 1, and its centre at index ``k // 2`` on each axis.

    A flat background is subtracted, and a large PSF is trimmed about its centre unless ``trim``
    is false. A small, clean PSF is only scaled. Whatever else is done is logged. A pixel size in
    the PSF's header is compared with that in ``image_metadata``.
    """
    if centre not in ("middle", "peak"):
        raise InputError(f"The PSF's centre must be 'middle' or 'peak', not {centre!r}.")
    if isinstance(psf, str) and psf.partition(":")[0].strip().lower() in _SHAPES:
        values = _built_in(psf)
    else:
        values = _measured(_read(psf, image_metadata or {}), image_shape, centre, trim)
    if trim and max(values.shape) > MAX_PSF_WIDTH:
        raise InputError(
            f"The PSF needs {describe_shape(values.shape)} pixels, over the limit of "
            f"{MAX_PSF_WIDTH} a side.\n"
            "Bin the image and the PSF, or pass --psf-centre peak if it is only off-centre."
        )
    if trim and image_shape and min(np.subtract(values.shape, image_shape)) >= 0:
        log.warning("The PSF is as large as the image. Check that the two are not swapped.")
    return normalise_psf(values)


def _built_in(text: str) -> Array:
    name, _, arguments = text.partition(":")
    shape, most = _SHAPES[name.strip().lower()]
    try:
        numbers = [float(part) for part in arguments.replace(":", ",").split(",")]
    except ValueError:
        numbers = []
    low, high = _SHAPE_NUMBERS
    if not 1 <= len(numbers) <= most or not all(low <= number <= high for number in numbers):
        raise InputError(
            f"Cannot make the PSF {text!r}. Write {_SHAPE_HELP}, with numbers from {low} to "
            f"{high} and lengths in pixels, such as gaussian:2.5."
        )
    if shape is shapes.moffat and len(numbers) == 2 and numbers[1] <= 1:
        raise InputError("A Moffat PSF needs BETA above 1, or its wings hold infinite weight.")
    values = shape(*numbers)  # type: ignore[operator]
    log.info("The PSF %s has %s pixels.", text, describe_shape(values.shape))
    return values


def _measured(values: Array, image_shape: tuple[int, ...] | None, centre: str, trim: bool) -> Array:
    periodic = not trim and image_shape is not None and values.shape == tuple(image_shape)
    wrapped = _is_wrapped(values)
    if wrapped and centre == "peak":
        values = np.fft.fftshift(values)
    background, noise = psf_extent.background_and_noise(values)
    if background:
        log.info("The PSF lies on a flat background of %.6g, which is subtracted.", background)
        values -= background
    if not noise:  # A noisy one is checked once it is trimmed.
        values = normalise_psf(values)

    large = image_shape is not None and min(np.subtract(values.shape, image_shape)) >= 0
    if centre == "peak":
        values = _centred(values, _peak(values, noise), periodic)
    if trim:
        values = psf_extent.trimmed(values, noise, large)
    if centre == "middle":
        _warn_if_off_centre(normalise_psf(values), noise / values.sum(), wrapped)
    _warn_if_between_pixels(values)
    return values


def _read(source: Source, image_metadata: Metadata) -> Array:
    try:
        planes = open_planes(source)
    except MissingFileError as error:
        raise InputError(f"{error}\nThe built-in PSFs are {_SHAPE_HELP}.") from None
    if planes.frames > 1 or not planes.is_grey():
        raise InputError(
            f"The PSF must be one grey image, but the shape of {planes.label} is "
            f"{describe_shape(planes.stack.values.shape)}. Save the plane that you need by itself."
        )
    if max(planes.shape) > MAX_PSF_FILE_SIDE:
        raise InputError(
            f"The PSF is {describe_shape(planes.shape)}, over the limit of {MAX_PSF_FILE_SIDE} "
            "pixels a side. Crop it about its centre."
        )
    values = planes.image()[:, :].astype(np.float64)
    if not np.isfinite(values).all():
        # A fill value of 0 is what a PSF should have where it ends.
        values[planes.without_gaps().image()[:, :] == 0] = 0
    if not np.isfinite(values).all():
        raise InputError(
            "The PSF holds NaN, infinite or empty pixels. Replace them with its background."
        )
    _warn_if_other_pixels(planes.stack.metadata, image_metadata)
    return values


def _warn_if_other_pixels(psf: Metadata, image: Metadata) -> None:
    if not (psf.get("pixel_size") and image.get("pixel_size")):
        return
    factor = size_factor(psf["pixel_unit"], image["pixel_unit"])
    if factor is None:
        return
    size = np.multiply(psf["pixel_size"], factor)
    if not np.allclose(size, image["pixel_size"], rtol=_SIZE_TOLERANCE, atol=0):
        log.warning(
            "The PSF's pixels are %s %s, but the image's are %s %s. It is used pixel for pixel, "
            "so the result is wrong unless you first resample the PSF to the image's pixels.",
            *(_describe_size(size), image["pixel_unit"]),
            *(_describe_size(image["pixel_size"]), image["pixel_unit"]),
        )


def _describe_size(size: Iterable[float]) -> str:
    return "×".join(dict.fromkeys(f"{length:.4g}" for length in size))


def _is_wrapped(values: Array) -> bool:
    """Whether the PSF is stored for an FFT: centred on pixel (0, 0), so in all four corners."""
    if min(values.shape) < 8:
        return False
    heights = values - np.median(values)
    return bool(
        heights[0, 0] == heights.max() > 0
        and min(heights[-1, 0], heights[0, -1]) > 0.5 * min(heights[1, 0], heights[0, 1]) > 0
    )


def _peak(values: Array, noise: float) -> tuple[int, ...]:
    """The highest pixel, or the middle of those that noise or a flat top makes its equals."""
    top = np.nonzero(values >= values.max() * (1 - 1e-9) - 3 * noise)
    return tuple(math.floor(np.median(indices) + 0.5) for indices in top)


def _centred(values: Array, peak: tuple[int, ...], periodic: bool) -> Array:
    """Put the peak at index ``k // 2`` and lose nothing: wrap round, or else pad with zeros."""
    if periodic:
        shifts = [k // 2 - p for k, p in zip(values.shape, peak, strict=True)]
        return np.roll(values, shifts, (0, 1))
    excess = [k - 1 - 2 * p for k, p in zip(values.shape, peak, strict=True)]
    return np.pad(values, [(max(after, 0), max(-after - 1, 0)) for after in excess])


def _warn_if_between_pixels(values: Array) -> None:
    """A PSF of even size that equals itself turned round has its centre at ``k / 2 − ½``."""
    even = [name for name, k in zip(("row", "column"), values.shape, strict=True) if k % 2 == 0]
    if not even:
        return
    # How unlike itself it is when turned about its middle, and about pixel k // 2.
    odd = np.pad(values, [(0, 1 - k % 2) for k in values.shape])
    about_middle, about_pixel = (np.square(v - v[::-1, ::-1]).sum() for v in (values, odd))
    if about_middle < 0.25 * about_pixel:
        log.warning(
            "The PSF is symmetric about a point between pixels, so the result is shifted by half "
            "a %s, which --psf-centre cannot undo. To avoid that, give a PSF of odd size.",
            " and half a ".join(even),
        )


def _warn_if_off_centre(values: Array, noise: float, wrapped: bool) -> None:
    if wrapped:
        log.warning("The PSF seems to be centred on its corner. If so, pass --psf-centre peak.")
        return
    weights = np.where(values >= min(3 * noise, values.max()), values, 0)
    middle = np.array(values.shape) // 2
    offset = [
        np.average(np.arange(k), weights=weights.sum(1 - i)) for i, k in enumerate(values.shape)
    ]
    offset -= middle
    peak_is_central = _peak(values, noise) == tuple(middle)
    # A symmetric PSF of even size is half a pixel off, and coma moves weight but not the peak.
    if np.abs(offset).max() > (2 if peak_is_central else 0.75):
        log.warning(
            "The PSF's centre of mass is %+.1f rows and %+.1f columns from its middle, so the "
            "result will be shifted the other way.%s",
            *offset,
            "" if peak_is_central else " To centre it on its peak, pass --psf-centre peak.",
        )
