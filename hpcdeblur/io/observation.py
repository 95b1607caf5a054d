"""The data as the sampler sees them: corrected, and NaN wherever a pixel carries no data."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.conventions import Conventions
from hpcdeblur.io.decoding import rescaled
from hpcdeblur.io.flat_field import FlatField, combine_frames, flat_field
from hpcdeblur.io.hot_pixels import find_hot_pixels
from hpcdeblur.io.image import Image, Planes, open_image, open_planes
from hpcdeblur.io.lazy import Box, LazyArray, in_bands, pieces
from hpcdeblur.io.sources import Source
from hpcdeblur.io.stack import Metadata, describe_shape
from hpcdeblur.io.units import value_factor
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
    others. With ``own_noise``, an uncertainty that comes with the image stands in for a map.
    Photon counts are not divided by the flat. ``is_counts`` may be a test of the masked image.
    """
    if saturation is not None and math.isnan(saturation):
        raise InputError("--saturation must be a number, such as 65535.")
    raw = open_image(image, frame=frame, channel=channel)
    masks: list[Sliceable] = [] if mask is None else _masks(mask, raw)
    sds = raw.noise if own_noise else None
    if callable(is_counts):
        is_counts = sds is None and is_counts(_masked(raw, masks, saturation))
    if is_counts:
        return _counts(
            raw, masks + (_hot_pixels(raw, FlatField()) if mask_hot else []), saturation, flat
        )
    if noise_map is not None:
        sds = _same_plane(_in_units("--noise-map", _open("--noise-map", noise_map, raw), raw), raw)
    elif sds is not None:
        log.info("The uncertainty that comes with %s is the noise map.", raw.metadata["source"])
    field = _correction(raw, flat, dark)
    if mask_hot:
        masks += _hot_pixels(raw, field)

    dtype = np.dtype(np.float32 if np.can_cast(raw.dtype, np.float32) else np.float64)
    noise = None if sds is None else _scaled_noise(sds, field, dtype)
    conventions = Conventions(raw)

    def read(box: Box) -> Array:
        stored = raw[box]
        values = field.correct(stored, box).astype(dtype)
        bad = ~np.isfinite(values) | _is_masked(stored, box, masks, saturation)
        if noise is not None:
            bad |= np.isnan(noise[box])
        values[bad] = np.nan
        conventions.check(stored, values, ~bad)
        return values

    metadata = dict(raw.metadata)
    if field.is_ratio:
        metadata.pop("unit", None)
    lit = in_bands(raw.shape, np.float32, lambda box: field.gain(box) / field.level)
    data = in_bands(raw.shape, dtype, read)
    return Observation(data, noise, metadata, None if flat is None else lit)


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
    if flat is not None:
        given = _averaged("--flat", _open("--flat", flat, raw), raw)
        exposure = in_bands(raw.shape, np.float32, lambda box: _positive(given[box]))
        metadata.pop("unit", None)

    def read(box: Box) -> Array:
        values = masked[box]
        known = np.isfinite(values)
        if exposure is not None:
            known &= np.isfinite(exposure[box])
        values[~known] = np.nan
        if (wrong := values[known & ((values < 0) | (values != np.rint(values)))]).size:
            raise InputError(
                f"Photon counts are whole numbers from 0 up, but the image holds {wrong[0]:g}. "
                "Give the raw counts, mask such pixels, or use --noise-model camera."
            )
        return values

    return Observation(in_bands(raw.shape, np.float32, read), None, metadata, exposure, True)


def _positive(values: Array) -> Array:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _correction(raw: Image, flat: Source | None, dark: Source | None) -> FlatField:
    dark_frame = None
    if dark is not None:
        dark_frame = _averaged("--dark", _in_units("--dark", _open("--dark", dark, raw), raw), raw)
    if flat is None:
        return flat_field(raw, None, dark_frame)
    planes = _open("--flat", flat, raw)
    # A flat that is scaled to about 1 has no unit, whatever its header has kept.
    if _unit_factor(planes, raw) is None:
        field = flat_field(raw, _averaged("--flat", planes, raw), dark_frame)
        if not field.is_ratio or 0.5 < field.level < 2:
            return field
    return flat_field(raw, _averaged("--flat", _in_units("--flat", planes, raw), raw), dark_frame)


def _unit_factor(planes: Planes, raw: Image) -> float | None:
    """A file that names no unit is taken to have the image's."""
    given, wanted = planes.stack.metadata.get("unit"), raw.metadata.get("unit")
    return value_factor(given, wanted) if given and wanted else 1.0


def _in_units(option: str, planes: Planes, raw: Image) -> Planes:
    given, wanted = planes.stack.metadata.get("unit"), raw.metadata.get("unit")
    factor = _unit_factor(planes, raw)
    if factor is None:
        raise InputError(
            f"{option} is in {given}, which cannot be converted to the image's {wanted}. "
            f"Convert it to {wanted}, or correct the unit in its header."
        )
    if factor != 1:
        log.info("%s is converted from %s to the image's %s.", option, given, wanted)
    return Planes(rescaled(planes.stack, factor, 0), planes.axes)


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


def _scaled_noise(sds: Sliceable, field: FlatField, dtype: np.dtype) -> LazyArray:
    def read(box: Box) -> Array:
        with np.errstate(all="ignore"):
            return _positive((sds[box] / field.gain(box)).astype(dtype))

    return in_bands(sds.shape, dtype, read)


def _open(option: str, source: Source, raw: Image) -> Planes:
    planes = open_planes(source)
    if planes.shape != raw.shape:
        hint = "Transpose it." if planes.shape[::-1] == raw.shape else "Crop and bin both alike."
        raise InputError(
            f"{option} is {describe_shape(planes.shape)}, but the image is "
            f"{describe_shape(raw.shape)}. {hint}"
        )
    return planes


def _same_channel(planes: Planes, raw: Image) -> str | None:
    """A grey file serves every channel of the image, and a colour one serves its own."""
    if planes.is_grey():
        return None
    if "channel" not in raw.metadata:
        raise InputError(f"The image is grey, but {planes.label} has channels. Save it as grey.")
    return raw.metadata["channel"]


def _same_frame(planes: Planes, raw: Image) -> int:
    if planes.frames == 1:
        return 0
    if raw.metadata.get("frame", planes.frames) >= planes.frames:
        raise InputError(
            f"There are {planes.frames} frames in {planes.label}. "
            "A mask or noise map needs one frame, or as many as the image has."
        )
    return raw.metadata["frame"]


def _same_plane(planes: Planes, raw: Image) -> Image:
    return planes.image(_same_frame(planes, raw), _same_channel(planes, raw))


def _masks(source: Source, raw: Image) -> list[Sliceable]:
    planes = _open("--mask", source, raw).without_gaps()
    if "channel" in raw.metadata:
        return [_same_plane(planes, raw)]
    # A mask painted in colour over a grey image counts in any colour.
    return [planes.image(_same_frame(planes, raw), channel) for channel in planes.channels]


def _averaged(option: str, planes: Planes, raw: Image) -> Sliceable:
    channel = _same_channel(planes, raw)
    if planes.frames > 1:
        log.info("Averaging the %d frames of %s, less outliers.", planes.frames, option)
    return combine_frames([planes.image(frame, channel) for frame in range(planes.frames)])
