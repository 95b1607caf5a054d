"""From an image's overscan, darks and flats to its correction, each checked against the image."""

import logging
import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.averaging import average_darks, average_flats
from hpcdeblur.io.companions import in_units, open_companion, same_channel, unit_factor
from hpcdeblur.io.flat_field import FlatField, bright_level, is_normalised, with_level
from hpcdeblur.io.image import Image, Planes
from hpcdeblur.io.lazy import Box, LazyArray
from hpcdeblur.io.saturation import unsaturated
from hpcdeblur.io.sources import Source
from hpcdeblur.model.types import Array, Sliceable

log = logging.getLogger(__name__)

MAX_AVERAGED = 10_000
#: Exposures that differ by less than the first share are equal, and by less than the second, near.
_SAME_EXPOSURE, _NEAR_EXPOSURE = 0.01, 0.1
_BIAS_OUTLIER_SDS = 5


def has_offset(raw: Image) -> bool:
    """Whether the file itself shows that its values are more than photon counts."""
    return bool(_bias(raw)) or "dark" in raw.planes.stack.calibration


def exposure_map(raw: Image, flat: Source | None) -> Sliceable | None:
    """The flat of photon counts, which take no dark."""
    if (planes := _open("flat", flat, raw)) is None:
        return None
    return average_flats([_less(frame, 0) for frame in _frames("flat", planes, raw)])


def correction(raw: Image, flat: Source | None, dark: Source | None) -> FlatField:
    darks = _open("dark", dark, raw)
    master = None if darks is None else _Dark.of(darks, raw)
    field = FlatField(bias=_bias(raw) if master is None or master.is_bias_free else 0.0)
    if field.bias:
        log.info("The overscan's level, %.6g, is subtracted as the bias.", field.bias)
    if master is not None:
        field = replace(field, dark=master.during(raw.metadata.get("exposure"), "image"))
    if (flats := _open("flat", flat, raw)) is None:
        return field
    if is_convertible := unit_factor(flats, raw) is not None:
        flats = in_units("--flat", flats, raw)
    first = flats.image(0, same_channel(flats, raw))
    if is_normalised(first, raw):
        log.info("The flat is scaled to about 1, so it is taken to be dark-corrected already.")
        lights = [_less(frame, 0) for frame in _frames("flat", flats, raw)]
        return with_level(replace(field, flat=average_flats(lights)), raw.shape)
    # A flat that is scaled to about 1 has no unit, whatever its header has kept.
    if not is_convertible and not 0.5 < bright_level(first) < 2:
        in_units("--flat", flats, raw)  # Refuses it.
    frames = _frames("flat", flats, raw)
    if master is None:
        lights = [_less(frame, _bias(frame)) for frame in frames]
    else:
        time = flats.stack.metadata.get("exposure", raw.metadata.get("exposure"))
        is_same = time == raw.metadata.get("exposure")
        offset = field.dark if is_same else master.during(time, "flat")
        lights = [_less(frame, _bias(frame) * master.is_bias_free, offset) for frame in frames]
    return with_level(replace(field, flat=average_flats(lights), is_ratio=True), raw.shape)


class _Dark(NamedTuple):
    values: Sliceable
    exposure: float | None
    is_bias_free: bool

    @classmethod
    def of(cls, planes: Planes, raw: Image) -> "_Dark":
        frames, metadata = (
            _frames("dark", in_units("--dark", planes, raw), raw),
            planes.stack.metadata,
        )
        values = _remembered(average_darks([_less(frame, _bias(frame)) for frame in frames]))
        is_bias_free = frames[0].overscan is not None or "is_bias_free" in metadata
        if not is_bias_free and (bias := _bias(raw)):
            is_bias_free = bright_level(values) < bias / 2
        return cls(values, metadata.get("exposure"), is_bias_free)

    def during(self, time: float | None, subject: str) -> Sliceable:
        """The dark current grows with time, but a bias that is mixed in with it does not."""
        own = self.exposure
        if own is None or time is None or math.isclose(own, time, rel_tol=_SAME_EXPOSURE):
            return self.values
        finding = f"The dark's exposure is {own:g} s, but the {subject}'s is {time:g} s"
        if self.is_bias_free and own > 0:
            log.info("%s. It holds no bias, so it is scaled by %.4g.", finding, time / own)
            return LazyArray(
                self.values.shape, np.float64, lambda box: self.values[box] * time / own
            )
        remedy = f"Give a dark of {time:g} s, or one less its bias, with the FITS card BIASSUB = T."
        if subject == "image" and own > (1 + _NEAR_EXPOSURE) * time:
            raise InputError(
                f"{finding}, so it would subtract too much, and it cannot be scaled if it "
                f"holds a bias.\n{remedy}"
            )
        log.warning(
            "%s. It may hold a bias, so it is not scaled, and too %s dark current is taken off. %s",
            finding,
            "much" if own > time else "little",
            remedy if subject == "image" else "Give flats of the dark's exposure.",
        )
        return self.values


def _open(kind: str, source: Source | None, raw: Image) -> Planes | None:
    """The flats or darks of ``source``, or else those that were recorded with the image."""
    planes = raw.planes if source is None else open_companion(f"--{kind}", source, raw)
    if (own := planes.stack.calibration.get(kind)) is not None:
        planes = replace(
            planes, stack=replace(own, metadata=own.metadata | {"source": planes.label})
        )
        log.info("The %s is taken from the frames that %s marks so.", kind, planes.label)
        return planes
    if source is not None and planes.stack.calibration:
        raise InputError(f"No frame of {planes.label} is marked as a {kind}. Check --{kind}.")
    return None if source is None else planes


def _frames(kind: str, planes: Planes, raw: Image) -> list[Image]:
    if planes.frames > MAX_AVERAGED:
        raise InputError(
            f"The {kind} has {planes.frames:,} frames, over the limit of {MAX_AVERAGED:,} that "
            "can be averaged. Give fewer, or their mean."
        )
    channel = same_channel(planes, raw)
    if planes.frames > 1:
        log.info("Averaging the %d frames of --%s, less outliers.", planes.frames, kind)
    return [planes.image(frame, channel) for frame in range(planes.frames)]


def _bias(frame: Image) -> float:
    """The mean of the overscan, less its hits. A median would be rounded to a whole count."""
    values = np.zeros(0) if frame.overscan is None else frame.overscan[:, :].astype(np.float64)
    if not (values := values[np.isfinite(values)]).size:
        return 0.0
    deviations = np.abs(values - np.median(values))
    sd = np.percentile(deviations, 68)
    return float(values[deviations <= _BIAS_OUTLIER_SDS * sd].mean())


def _less(frame: Image, bias: float, dark: Sliceable | None = None) -> Sliceable:
    def read(box: Box) -> Array:
        return FlatField(dark=dark, bias=bias).correct(unsaturated(frame[box], frame), box)

    return LazyArray(frame.shape, np.float64, read)


def _remembered(values: Sliceable) -> Sliceable:
    """Each of a stack of flats asks for the same part of the dark in turn."""

    @lru_cache(maxsize=1)
    def read(*ends: tuple[int, int]) -> Array:
        return values[tuple(slice(*pair) for pair in ends)]

    return LazyArray(
        values.shape, values.dtype, lambda box: read(*((s.start, s.stop) for s in box)).copy()
    )
