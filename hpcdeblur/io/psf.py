"""A PSF that the sampler can use: cleaned, on the image's pixels, centred and trimmed."""

import logging
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from hpcdeblur.errors import InputError
from hpcdeblur.io import psf_extent
from hpcdeblur.io.magnitude import LARGEST, SMALLEST
from hpcdeblur.io.psf_scale import SAME_PIXELS, find_scale, resampled
from hpcdeblur.io.psf_sources import is_built_in, open_psf, open_psf_draws
from hpcdeblur.io.psf_stack import Field, Pair, PsfStack
from hpcdeblur.io.sources import Source
from hpcdeblur.io.stack import Metadata, describe_shape
from hpcdeblur.model.kernel import normalise_psf
from hpcdeblur.model.psf_grid import PsfGrid
from hpcdeblur.model.types import Array, Shape
from hpcdeblur.options import PsfCentre

log = logging.getLogger(__name__)

MAX_PSF_WIDTH = 257


def load_psf(
    psf: Source,
    image_shape: tuple[int, ...] | None = None,
    *,
    centre: PsfCentre = "middle",
    trim: bool = True,
    image_metadata: Metadata | None = None,
    scale: float | None = None,
    grid: Shape | None = None,
) -> Array | PsfGrid:
    """Return the PSF as float64 with sum 1, and its centre at index ``k // 2`` on each axis.

    A flat background is subtracted, other pixels than the image's are resampled, and a large PSF
    is trimmed about its centre unless ``trim`` is false. A small, clean PSF is only scaled.
    Whatever else is done is logged. The members of a grid are all treated alike.
    """
    if centre not in ("middle", "peak"):
        raise InputError(f"The PSF's centre must be 'middle' or 'peak', not {centre!r}.")
    field = Field(image_shape, image_metadata or {}, grid)
    stack = open_psf(psf, field)
    if is_built_in(psf) and scale in (None, 1):
        values = _normalised(stack.values, trim)
    else:
        values = _prepared(stack, field, centre, trim, scale)
    if trim and _is_image_sized(values, field):
        log.warning("The PSF is as large as the image. Check that the two are not swapped.")
    if stack.nodes is None or len(values) == 1:
        return values[0]
    rows, columns = stack.nodes
    return PsfGrid(values.reshape(len(rows), len(columns), *values.shape[1:]), rows, columns)


def load_psf_draws(
    draws: Source,
    image_shape: tuple[int, ...],
    *,
    centre: PsfCentre = "middle",
    trim: bool = True,
    image_metadata: Metadata | None = None,
    scale: float | None = None,
) -> Array:
    """A stack of draws of the PSF, each treated as `load_psf` treats the members of a grid."""
    field = Field(image_shape, image_metadata or {})
    stack = open_psf_draws(draws, field)
    log.info("Reading %d draws of the PSF from %s.", len(stack.values), stack.metadata["source"])
    return _prepared(stack, field, centre, trim, scale)


def _prepared(
    stack: PsfStack, field: Field, centre: PsfCentre, trim: bool, given_scale: float | None
) -> Array:
    if not np.isfinite(stack.values).all():
        raise InputError(
            "The PSF holds NaN, infinite or empty pixels. Replace them with its background."
        )
    # Its scale means nothing, and a power of 2 changes no digit.
    if not SMALLEST < (peak := np.abs(stack.values).max()) < LARGEST:
        stack = replace(stack, values=np.ldexp(stack.values, -np.frexp(peak)[1]))
    wrapped = _is_wrapped(stack.values.mean(axis=0))
    if wrapped and centre == "peak":
        stack = replace(stack, values=np.fft.fftshift(stack.values, (1, 2)))
    values, noises = _cleaned(stack)
    scale, why = find_scale(stack, field.metadata, given_scale)
    middle = tuple(k // 2 for k in values.shape[1:])
    # A model's centre may lie between its pixels, even if those are the image's.
    if scale != SAME_PIXELS or (given_scale is None and stack.origin not in (None, middle)):
        origin = _origin(*_typical(values, noises), centre, stack.origin)
        values = resampled(values, scale, origin, stack.is_effective, why)
        noises = noises * math.prod(scale) ** (1 if stack.is_effective else 0.5)
    elif centre == "peak":
        periodic = not trim and values.shape[1:] == field.shape
        values = _centred(values, _peak(*_typical(values, noises)), periodic)
    if trim:
        values = psf_extent.trimmed(values, noises, _is_image_sized(values, field))
    typical, noise = _typical(values, noises)
    if centre == "middle":
        _warn_if_off_centre(normalise_psf(typical), noise / typical.sum(), wrapped)
    _warn_if_between_pixels(typical)
    return _normalised(values, trim)


def _is_image_sized(values: Array, field: Field) -> bool:
    return field.shape is not None and min(np.subtract(values.shape[1:], field.shape)) >= 0


def _cleaned(stack: PsfStack) -> tuple[Array, Array]:
    """The PSFs less their backgrounds, and the SD of each one's noise."""
    values, noises = stack.values, np.zeros(len(stack.values))
    if stack.origin is None:
        levels, noises = psf_extent.backgrounds_and_noises(values)
        if levels.any():
            log.info(
                "The PSF lies on a flat background of %.6g, which is subtracted.", levels.mean()
            )
            values = values - levels[:, None, None]
    # A noisy one is checked once it is trimmed.
    for index in np.flatnonzero(noises == 0).tolist():
        _checked(values, index)
    return values, noises


def _checked(values: Array, index: int) -> Array:
    try:
        return normalise_psf(values[index])
    except InputError as error:
        if len(values) == 1:
            raise
        raise InputError(f"In image {index} of the stack, counted from 0: {error}") from None


def _normalised(values: Array, limited: bool) -> Array:
    if limited and max(values.shape[1:]) > MAX_PSF_WIDTH:
        raise InputError(
            f"The PSF needs {describe_shape(values.shape[1:])} pixels, over the limit of "
            f"{MAX_PSF_WIDTH} a side.\n"
            "Bin the image and the PSF, or pass --psf-centre peak if it is only off-centre."
        )
    return np.array([_checked(values, index) for index in range(len(values))])


def _typical(values: Array, noises: Array) -> tuple[Array, float]:
    """The mean of the PSFs, however bright each is, and the SD of its noise."""
    weights = 1 / (len(values) * np.abs(values).max(axis=(1, 2)))
    return np.tensordot(weights, values, 1), float(np.linalg.norm(weights * noises))


def _origin(values: Array, noise: float, centre: PsfCentre, declared: Pair | None) -> Pair:
    """The point of a PSF that resampling puts in the middle. It may lie between pixels."""
    if centre == "peak":
        return _summit(values, noise)
    if declared is not None:
        return declared
    # On an axis of even length, the core shows whether k // 2 or the array's middle is meant.
    core = ndimage.center_of_mass(np.maximum(values - values.max() / 2, 0))
    row, column = (
        k // 2 - 0.5 * (k % 2 == 0 and -1 < position - k // 2 < -0.25)
        for k, position in zip(values.shape, core, strict=True)
    )
    return row, column


def _is_wrapped(values: Array) -> bool:
    """Whether the PSF is stored for an FFT: centred on pixel (0, 0), so in all four corners."""
    if min(values.shape) < 8:
        return False
    heights = values - np.median(values)
    return bool(
        heights[0, 0] == heights.max() > 0
        and min(heights[-1, 0], heights[0, -1]) > 0.5 * min(heights[1, 0], heights[0, 1]) > 0
    )


def _summit(values: Array, noise: float) -> Pair:
    """The highest pixel, or the middle of those that noise or a flat top makes its equals."""
    top = np.argwhere(values >= values.max() * (1 - 1e-9) - 3 * noise)
    row, column = np.median(top, axis=0).tolist()
    return row, column


def _peak(values: Array, noise: float) -> tuple[int, ...]:
    return tuple(math.floor(position + 0.5) for position in _summit(values, noise))


def _centred(values: Array, peak: tuple[int, ...], periodic: bool) -> Array:
    """Put a stack's peak at index ``k // 2`` and lose nothing: wrap round, or pad with zeros."""
    spans = list(zip(values.shape[1:], peak, strict=True))
    if periodic:
        return np.roll(values, [k // 2 - p for k, p in spans], (1, 2))
    excess = [k - 1 - 2 * p for k, p in spans]
    return np.pad(values, [(0, 0), *((max(after, 0), max(-after - 1, 0)) for after in excess)])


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
