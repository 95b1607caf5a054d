"""Warnings about values that are probably no measurements, though the file does not say so."""

import logging
import math

import numpy as np

from hpcdeblur.io.image import Image
from hpcdeblur.io.stack import ARRAY_LABEL
from hpcdeblur.model.types import Array

log = logging.getLogger(__name__)

_BLOCK = 4
_BLANK_SHARE = 0.01
# Only a marker, such as netCDF's default fill value, comes this near the ends of float32.
_HUGE = 9e36
_MOSAIC_SIDE = 128
_MOSAIC_CONTRAST = 2.0


class Conventions:
    """Looks at an image's bands as they are read, which spares a pass of its own over the file.

    Pixels that carry no data are passed over, so taking a warning's advice ends the warning.
    """

    def __init__(self, image: Image) -> None:
        self._image, label = image, image.metadata["source"]
        self._label = label.capitalize() if label == ARRAY_LABEL else label
        self._warned: set[str] = set()
        self._blank = self._mixed = self._full = 0

    def check(self, raw: Array, corrected: Array, used: Array) -> None:
        """``corrected`` is NaN where a pixel carries no data, and ``used`` is true elsewhere."""
        if raw.dtype.kind != "b" and used.any():
            self._check_limits(raw if used.all() else raw[used])
            self._check_zeros(raw, used)
            pattern = self._image.metadata.get("colour_filter")
            if pattern and (used[:, 1:] & used[:, :-1]).any():
                self._warn_of_mosaic(f"is a colour sensor's mosaic ({pattern})")
            self._check_mosaic(corrected[:_MOSAIC_SIDE, :_MOSAIC_SIDE])

    def _check_limits(self, values: Array) -> None:
        low, high = values.min().item(), values.max().item()
        if high == self._image.ceiling or high > _HUGE:
            level = str(high).removesuffix(".0")
            self._warn(
                "high",
                f"has pixels at {level}, at the limit of its type. If they are saturated or mark "
                f"gaps, pass --saturation {level}.",
            )
        signed = values.dtype.kind == "i" and values.itemsize > 1
        if low < -_HUGE or (signed and low <= np.iinfo(values.dtype).min + 1):
            self._warn(
                "low",
                f"has pixels at {low}, at the limit of its type. If they mark gaps, leave them out "
                "with --mask.",
            )

    def _check_zeros(self, raw: Array, used: Array) -> None:
        """Low counts scatter their zeros, where a gap's are solid and the rest has none."""
        rows, columns = (n // _BLOCK for n in raw.shape)
        zero = raw == 0
        if zero.any():
            self._count_blocks((zero & used)[: rows * _BLOCK, : columns * _BLOCK].view(np.uint8))
        else:
            self._full += rows * columns
        large = self._blank * _BLOCK**2 >= _BLANK_SHARE * math.prod(self._image.shape)
        if large and self._full > 2 * self._mixed:
            self._warn(
                "zeros",
                "has a large area of exact zeros, which are used as data and make the noise seem "
                "too low. If nothing was measured there, leave them out with --mask.",
            )

    def _count_blocks(self, zero: Array) -> None:
        strips = sum(zero[i::_BLOCK] for i in range(_BLOCK))
        counts = sum(np.asarray(strips)[:, i::_BLOCK] for i in range(_BLOCK))
        blank, full = np.count_nonzero(counts == _BLOCK**2), np.count_nonzero(counts == 0)
        self._blank += int(blank)
        self._full += int(full)
        self._mixed += np.size(counts) - int(blank + full)

    def _check_mosaic(self, values: Array) -> None:
        """In a mosaic, and in no blurred scene, next-door pixels differ more than those 2 apart."""
        if min(values.shape) < 16:
            return
        for lines in values.astype(np.float64), values.T.astype(np.float64):
            near, far = (np.abs(lines[step:] - lines[:-step]) for step in (1, 2))
            if not np.nansum(near) > _MOSAIC_CONTRAST * np.nansum(far) > 0:
                return
        self._warn_of_mosaic("repeats every 2×2 pixels, as a colour sensor's Bayer mosaic does")

    def _warn_of_mosaic(self, finding: str) -> None:
        self._warn(
            "mosaic",
            f"{finding}, and is taken as grey, so the pattern counts as noise. Save each colour's "
            "pixels as an image of its own, or keep one colour with --mask.",
        )

    def _warn(self, kind: str, text: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            log.warning("%s %s", self._label, text)
