"""The arithmetic of dark and flat-field correction."""

from dataclasses import dataclass, replace

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.averaging import patches
from hpcdeblur.io.lazy import Box, LazyArray
from hpcdeblur.model.types import Array, Sliceable

_DEAD_SHARE = 0.05


@dataclass(frozen=True)
class FlatField:
    """The correction ``(raw − bias − dark) / flat``, in which the flat is usually about ``level``.

    The flat is free of its dark. With ``is_ratio`` it has the image's units, and the result none.
    """

    flat: Sliceable | None = None
    dark: Sliceable | None = None
    is_ratio: bool = False
    level: float = 1.0
    bias: float = 0.0

    @np.errstate(invalid="ignore")
    def gain(self, box: Box) -> Array:
        """The gain, or NaN for dead pixels."""
        if self.flat is None:
            return np.ones(())
        gain = self.flat[box].astype(np.float64)
        return np.where(np.isfinite(gain) & (gain > _DEAD_SHARE * self.level), gain, np.nan)

    @np.errstate(invalid="ignore")
    def correct(self, raw: Array, box: Box) -> Array:
        if self.bias:
            raw = raw.astype(np.float64) - self.bias
        if self.dark is not None:
            raw = raw.astype(np.float64) - self.dark[box]
        return raw if self.flat is None else raw / self.gain(box)


def is_normalised(flat: Sliceable, raw: Sliceable) -> bool:
    """An astronomer's master flat is already free of the dark, and scaled to about 1."""
    return 0.5 < bright_level(flat) < 2 and bright_level(raw) > 10


def with_level(field: FlatField, shape: tuple[int, ...]) -> FlatField:
    """Decide, once for the whole image, which pixels are dead."""
    level = bright_level(LazyArray(shape, np.float64, replace(field, level=-np.inf).gain))
    if not level > 0:
        raise InputError(
            "The flat has no positive values. Check --flat."
            if field.dark is None
            else "The flat is no brighter than the dark. Check that the two are not swapped."
        )
    return replace(field, level=level)


def bright_level(frame: Sliceable) -> float:
    """The level of the lit part, even if a collimator darkens most of the frame."""
    values = np.concatenate([frame[box].ravel() for box in patches(frame.shape)], dtype=np.float64)
    values = values[np.isfinite(values)]
    return float(np.percentile(values, 95)) if values.size else np.nan
