"""A PSF that the sampler can use, from a built-in shape or from a file as it was measured."""

import logging
import math
from typing import Literal

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io import psf_extent
from hpcdeblur.io.image import open_planes
from hpcdeblur.io.sources import MissingFileError, Source
from hpcdeblur.io.stack import describe_shape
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


def load_psf(
    psf: Source,
    image_shape: tuple[int, ...] | None = None,
    *,
    centre: Literal["middle", "peak"] = "middle",
    trim: bool = True,
) -> Array:
    """Return the PSF as float64 with sum 1, and its centre at index ``k // 2`` on each axis.

    A flat background is subtracted, and a large PSF is trimmed about its centre unless ``trim``
    is false. A small, clean PSF is only scaled. Whatever else is done is logged.
    """
    if centre not in ("middle", "peak"):
        raise InputError(f"The PSF's centre must be 'middle' or 'peak', not {centre!r}.")
    if isinstance(psf, str) and psf.partition(":")[0].strip().lower() in _SHAPES:
        values = _built_in(psf)
    else:
        values = _measured(psf, image_shape, centre, trim)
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


def _measured(
    source: Source, image_shape: tuple[int, ...] | None, centre: str, trim: bool
) -> Array:
    values = _read(source)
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
    return values


def _read(source: Source) -> Array:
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
        raise InputError("The PSF holds NaN or infinite values. Replace them with its background.")
    return values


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
