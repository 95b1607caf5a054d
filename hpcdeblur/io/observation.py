"""The data as the sampler sees them: corrected, and NaN wherever a pixel carries no data."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.beam import per_pixel
from hpcdeblur.io.calibration_frames import correction, exposure_map, has_offset
from hpcdeblur.io.companions import open_masks, open_noise_map
from hpcdeblur.io.conventions import Conventions
from hpcdeblur.io.flat_field import FlatField
from hpcdeblur.io.hot_pixels import find_hot_pixels
from hpcdeblur.io.image import Image, open_image
from hpcdeblur.io.lazy import Box, LazyArray, in_bands, pieces
from hpcdeblur.io.magnitude import check_largest, refusing_tiny
from hpcdeblur.io.saturation import declared_saturation
from hpcdeblur.io.sources import Source
from hpcdeblur.io.stack import Metadata, describe_shape
from hpcdeblur.model.types import Array, Sliceable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Observation:
    """An image and the SD of its noise, in the same units, each read when it is sliced.

    ``data`` is NaN where a pixel carries no data. ``noise_map`` may be NaN there, and only there.
    """

    data: Sliceable
    noise_map: Sliceable | None
    metadata: Metadata
    #: What the data were divided by, relative to a well-lit pixel. For counts, the exposure.
    flat: Sliceable | None = None
    #: Whether the data are photon counts, left as they were, and the known counts among those.
    is_counts: bool = False
    background: float | Sliceable = 0.0
    #: The values before any correction, NaN where masked, and the data under further masks.
    raw: Sliceable | None = None
    without: Callable[[list[Sliceable]], Sliceable] | None = None


def load_observation(
    image: Source,
    *,
    frame: int | None = None,
    channel: int | str | None = None,
    mask: Source | None = None,
    noise_map: Source | None = None,
    flat: Source | None = None,
    dark: Source | None = None,
    saturation: float | None = None,
    mask_hot: bool = False,
    own_noise: bool = True,
    is_counts: bool | Callable[[Sliceable], bool] = False,
) -> Observation:
    """Open an image as ``(image − dark) / (flat − dark)``, with its bad pixels set to NaN.

    ``noise_map`` and ``saturation`` are in the units of the raw image, unless the map names
    others. ``saturation`` overrides what the file declares. With ``own_noise``, an uncertainty
    that comes with the image stands in for a map.
    Photon counts are not divided by the flat. ``is_counts`` may be a test of the masked image.
    """
    if saturation is not None and math.isnan(saturation):
        raise InputError("--saturation must be a number, such as 65535.")
    raw = open_image(image, frame=frame, channel=channel)
    _note_layout(raw)
    masks: list[Sliceable] = [] if mask is None else open_masks(mask, raw)
    if saturation is None:
        saturation = declared_saturation(raw)
    sds = raw.noise if own_noise else None
    if callable(is_counts):
        is_counts = (
            sds is None and not has_offset(raw) and is_counts(_masked(raw, masks, saturation))
        )
    if is_counts:
        return _counts(
            raw, masks + (_hot_pixels(raw, FlatField()) if mask_hot else []), saturation, flat
        )
    if noise_map is not None:
        sds = open_noise_map(noise_map, raw)
    elif sds is not None:
        log.info("The uncertainty that comes with %s is the noise map.", raw.metadata["source"])
    field = correction(raw, flat, dark)
    if mask_hot:
        masks += _hot_pixels(raw, field)

    dtype = np.dtype(np.float32 if np.can_cast(raw.dtype, np.float32) else np.float64)
    metadata = dict(raw.metadata)
    if field.is_ratio:
        metadata.pop("unit", None)
    metadata, beam = per_pixel(metadata)
    noise = None if sds is None else _scaled_noise(sds, field, beam, dtype)
    conventions = Conventions(raw)

    def read(box: Box, masks: list[Sliceable] = masks) -> Array:
        stored = raw[box]
        values = field.correct(stored, box).astype(dtype)
        values /= beam
        bad = ~np.isfinite(values) | _is_masked(stored, box, masks, saturation)
        if noise is not None:
            bad |= np.isnan(noise[box])
        values[bad] = np.nan
        check_largest("The image", values)
        conventions.check(stored, values, ~bad)
        return values

    lit = in_bands(raw.shape, np.float32, lambda box: field.gain(box) / field.level)
    data = refusing_tiny(in_bands(raw.shape, dtype, read))
    return replace(
        Observation(data, noise, metadata, None if field.flat is None else lit),
        raw=_masked(raw, masks, saturation),
        without=lambda more: in_bands(raw.shape, dtype, lambda box: read(box, masks + more)),
    )


def _note_layout(raw: Image) -> None:
    label = raw.metadata["source"]
    if raw.planes.is_transposed:
        log.info("%s is stored with x before y, and is transposed so that rows are y.", label)
    if sections := raw.planes.stack.sections:
        rows, columns = sections.image
        log.info(
            "By its header, the image in %s is rows %d:%d and columns %d:%d. Results are of those "
            "%s pixels, and positions count from their corner.",
            *(label, rows.start, rows.stop, columns.start, columns.stop, describe_shape(raw.shape)),
        )


def _is_masked(stored: Array, box: Box, masks: list[Sliceable], saturation: float | None) -> Array:
    bad = np.zeros(stored.shape, bool) if saturation is None else stored >= float(saturation)
    for pixels in masks:
        bad |= pixels[box] != 0
    return bad


def _masked(raw: Image, masks: list[Sliceable], saturation: float | None) -> LazyArray:
    def read(box: Box) -> Array:
        stored = raw[box]
        return np.where(_is_masked(stored, box, masks, saturation), np.nan, stored)

    return in_bands(raw.shape, np.float64, read)


def _counts(
    raw: Image, masks: list[Sliceable], saturation: float | None, flat: Source | None
) -> Observation:
    """The flat is the exposure, in any units. Where it is not positive there are no data."""
    masked, metadata, exposure = _masked(raw, masks, saturation), dict(raw.metadata), None
    if (given := exposure_map(raw, flat)) is not None:
        exposure = in_bands(raw.shape, np.float32, lambda box: _positive(given[box]))
        metadata.pop("unit", None)

    def read(box: Box) -> Array:
        values = masked[box]
        known = np.isfinite(values)
        if exposure is not None:
            known &= np.isfinite(exposure[box])
        values[~known] = np.nan
        check_largest("The image", values)
        if (wrong := values[known & ((values < 0) | (values != np.rint(values)))]).size:
            raise InputError(
                f"Photon counts are whole numbers from 0 up, but the image holds {wrong[0]:g}. "
                "Give the raw counts, mask such pixels, or use --noise-model camera."
            )
        return values

    return Observation(in_bands(raw.shape, np.float32, read), None, metadata, exposure, True)


def _positive(values: Array) -> Array:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _hot_pixels(raw: Image, field: FlatField) -> list[Sliceable]:
    # Correction removes the detector's fixed pattern, which would hide faint hits.
    corrected = in_bands(raw.shape, np.float64, lambda box: field.correct(raw[box], box))
    masks = {}
    masks["image"], noise = find_hot_pixels(corrected if field.flat or field.dark else raw)
    if field.flat is not None:
        masks["flat"], _ = find_hot_pixels(field.flat, stars=False)
    if field.dark is not None:
        # A dark's many warm pixels subtract well, and matter only beside the image's noise.
        masks["dark"], _ = find_hot_pixels(field.dark, stars=False, least_noise=noise * field.level)
    for name, mask in masks.items():
        count = sum(np.count_nonzero(band) for _, band in pieces(mask))
        share = 100 * count / math.prod(raw.shape)
        log.info("Masked %d hot or cold pixels of the %s (%.2f%%).", count, name, share)
    return list(masks.values())


def _scaled_noise(sds: Sliceable, field: FlatField, beam: float, dtype: np.dtype) -> LazyArray:
    def read(box: Box) -> Array:
        with np.errstate(all="ignore"):
            values = _positive((sds[box] / field.gain(box) / beam).astype(dtype))
        check_largest("The noise map", values)
        return values

    return in_bands(sds.shape, dtype, read)
