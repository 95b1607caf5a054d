"""Dark and flat-field correction, from single frames or stacks."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.lazy import Box, in_bands
from hpcdeblur.model.types import Array, Sliceable

log = logging.getLogger(__name__)

_DEAD_SHARE = 0.05
_OUTLIER_SDS = 6.0
_MEDIAN_TO_SD = 1.4826
_PATCH = 48


@dataclass(frozen=True)
class FlatField:
    """The correction ``(raw − dark) / gain``, in which the gain is usually about ``level``.

    With ``is_ratio`` the gain is ``flat − dark`` and the result has no units; else it is ``flat``.
    """

    flat: Sliceable | None = None
    dark: Sliceable | None = None
    is_ratio: bool = False
    level: float = 1.0

    @np.errstate(invalid="ignore")
    def gain(self, box: Box) -> Array:
        """The gain, or NaN for dead pixels."""
        if self.flat is None:
            return np.ones(())
        gain = self.flat[box].astype(np.float64)
        if self.dark is not None and self.is_ratio:
            gain -= self.dark[box]
        return np.where(np.isfinite(gain) & (gain > _DEAD_SHARE * self.level), gain, np.nan)

    @np.errstate(invalid="ignore")
    def correct(self, raw: Array, box: Box) -> Array:
        if self.dark is not None:
            raw = raw.astype(np.float64) - self.dark[box]
        return raw if self.flat is None else raw / self.gain(box)


def flat_field(raw: Sliceable, flat: Sliceable | None, dark: Sliceable | None) -> FlatField:
    """Decide, once for the whole image, what kind of flat this is and which pixels are dead."""
    if flat is None:
        return FlatField(dark=dark)
    patches = _patches(raw.shape)
    flat_level, raw_level = (
        _bright_level([array[box] for box in patches]) for array in (flat, raw)
    )
    # An astronomer's master flat is already free of the dark, and scaled to about 1.
    is_ratio = not (0.5 < flat_level < 2 and raw_level > 10)
    if not is_ratio:
        log.info("The flat is scaled to about 1, so it is taken to be dark-corrected already.")
    uncut = FlatField(flat, dark, is_ratio, level=-np.inf)
    gains = [uncut.gain(box) for box in patches]
    level = _bright_level(gains)
    if not level > 0:
        raise InputError(
            "The flat has no positive values. Check --flat."
            if dark is None
            else "The flat is no brighter than the dark. Check that the two are not swapped."
        )
    return FlatField(flat, dark, is_ratio, level)


def combine_frames(frames: Sequence[Sliceable]) -> Sliceable:
    """The mean of a stack, leaving out NaNs and hits that are in only a few frames."""
    if len(frames) == 1:
        return frames[0]
    # A few frames give a poor SD for one pixel, so the SD over the image is its floor.
    changes = np.concatenate(
        [
            np.subtract(frames[0][box], frames[-1][box], dtype=np.float64).ravel()
            for box in _patches(frames[0].shape)
        ]
    )
    changes = np.abs(changes[np.isfinite(changes) & (changes != 0)])
    typical = np.median(changes) / np.sqrt(2) if changes.size > _PATCH else 0.0

    def read(box: Box) -> Array:
        stack = np.stack([frame[box] for frame in frames], axis=-1, dtype=np.float64)
        stack[np.isinf(stack)] = np.nan
        deviations = np.abs(stack - _median(stack))
        limit = _OUTLIER_SDS * _MEDIAN_TO_SD * np.maximum(_median(deviations), typical)
        kept = deviations <= limit
        count = kept.sum(axis=-1)
        return np.where(kept, stack, 0).sum(axis=-1) / np.where(count > 0, count, np.nan)

    return in_bands(frames[0].shape, np.float64, read, weight=len(frames))


def _median(stack: Array) -> Array:
    """Along the last axis, NaNs left out; numpy.nanmedian is slow, and warns if all are NaN."""
    ranked = np.sort(stack)
    count = (~np.isnan(ranked)).sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ranked, i, -1) for i in ((count - 1) // 2, count // 2))
    return (low + high) / 2


def _patches(shape: tuple[int, ...]) -> list[Box]:
    """A fixed grid of small boxes that stands for the image."""
    spans = [
        [slice(start, start + _PATCH) for start in range(0, n, max(_PATCH, n // 7))] for n in shape
    ]
    return list(itertools.product(*spans))


def _bright_level(patches: list[Array]) -> float:
    """The level of the lit part, even if a collimator darkens most of the frame."""
    values = np.concatenate([patch[np.isfinite(patch)] for patch in patches], dtype=np.float64)
    return float(np.percentile(values, 95)) if values.size else np.nan
