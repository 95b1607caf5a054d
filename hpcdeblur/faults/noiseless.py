"""Areas without noise in an image that has it: naming them, and leaving them out."""

import logging
from dataclasses import replace

import numpy as np

from hpcdeblur.faults.overlays import find_inks, overlay_mask
from hpcdeblur.faults.saturation import find_ceiling
from hpcdeblur.io import Observation
from hpcdeblur.io.lazy import Box, LazyArray, in_bands
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array, Sliceable
from hpcdeblur.options import InputOptions

logger = logging.getLogger(__name__)


def without_noiseless_areas(
    observation: Observation, kernel: Kernel, inputs: InputOptions
) -> Observation:
    """Less overlays and saturated pixels, unless ``--mask`` or ``--saturation`` settles that."""
    raw = _as_stored(observation)
    rest, masks = raw, list[Sliceable]()
    if inks := find_inks(raw, kernel):
        overlay = overlay_mask(raw, [ink.value for ink in inks])
        rest = _blanked(raw, [overlay])
        if inputs.mask is None:
            masks.append(overlay)
        logger.warning(
            "%d pixels of exactly %s have no noise, and edges sharper than the PSF allows: a "
            "burnt-in overlay, label or padding. %s",
            sum(ink.pixels for ink in inks),
            " or ".join(f"{ink.value:.7g}" for ink in inks),
            "They are left out, with what they enclose. To choose the pixels yourself, pass --mask."
            if inputs.mask is None
            else "They are used as data, since --mask does not cover them. Add them to it.",
        )
    if ceiling := find_ceiling(rest):
        level = repr(ceiling.value).removesuffix(".0")
        if inputs.saturation is None:
            masks.append(LazyArray(raw.shape, bool, lambda box: raw[box] == ceiling.value))
        logger.warning(
            "The image is saturated: %d pixels are at exactly %s, its highest value. %s",
            ceiling.pixels,
            level,
            f"They are left out, as by --saturation {level}, so the result there is a guess. "
            "Expose for less time, or pass --saturation inf to use them as data."
            if inputs.saturation is None
            else f"They are used as data. To leave them out, pass --saturation {level}.",
        )
    if not masks:
        return observation
    if observation.without is None:
        return replace(observation, data=_blanked(observation.data, masks))
    return replace(observation, data=observation.without(masks))


def _as_stored(observation: Observation) -> LazyArray:
    """Before a flat or a dark makes equal values unequal, and NaN where there are no data."""
    raw = observation.data if observation.raw is None else observation.raw

    def read(box: Box) -> Array:
        values = raw[box]
        gaps = np.isinf(values)
        if observation.noise_map is not None:
            gaps |= np.isnan(observation.noise_map[box])
        return np.where(gaps, np.nan, values) if gaps.any() else values

    return LazyArray(raw.shape, raw.dtype, read)


def _blanked(data: Sliceable, masks: list[Sliceable]) -> LazyArray:
    return in_bands(
        data.shape,
        data.dtype,
        lambda box: np.where(np.any([mask[box] for mask in masks], axis=0), np.nan, data[box]),
    )
