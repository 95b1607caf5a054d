"""Images as coloured pixels, encoded to stand inside a page."""

import base64
import math
from collections.abc import Iterable
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import colormaps, colors
from PIL import Image

from hpcdeblur.model.types import Array
from hpcdeblur.report.digits import number

_NO_DATA = 46, 160, 110
_LOSSLESS_PIXELS = 300**2
_FRAME_MILLISECONDS = 180


@dataclass(frozen=True)
class Scale:
    """From values to colours: linear, or with a ``stretch`` an arcsinh that shows faint parts."""

    low: float
    high: float
    colours: str = "gray"
    stretch: float = 0.0

    def shares(self, values: Array) -> Array:
        shares = np.clip((values - self.low) / (self.high - self.low or 1), 0, 1)
        if self.stretch:
            return np.arcsinh(self.stretch * shares) / math.asinh(self.stretch)
        return shares

    def paint(self, values: Array) -> Image.Image:
        """The palette's last colour marks pixels without data."""
        known = np.isfinite(values)
        levels = np.where(known, np.rint(254 * self.shares(values)), 255).astype(np.uint8)
        palette = colormaps[self.colours](np.linspace(0, 1, 255), bytes=True)[:, :3]
        picture = Image.fromarray(levels)
        picture.putpalette(palette.tobytes() + bytes(_NO_DATA))
        return picture

    @property
    def colour_map(self) -> colors.Colormap:
        return colormaps[self.colours].with_extremes(bad=f"#{bytes(_NO_DATA).hex()}")

    @property
    def norm(self) -> colors.Normalize:
        """This scale, for Matplotlib."""
        if not self.stretch:
            return colors.Normalize(self.low, self.high)
        step = (self.high - self.low) / self.stretch
        both_ways = (
            lambda x: np.arcsinh((x - self.low) / step),
            lambda y: self.low + step * np.sinh(y),
        )
        return colors.FuncNorm(both_ways, self.low, self.high)

    @property
    def stops(self) -> list[str]:
        return [colors.to_hex(rgba) for rgba in colormaps[self.colours](np.linspace(0, 1, 12))]

    @property
    def labels(self) -> list[str]:
        """The values at the two ends and in the middle of a colour bar."""
        middle = math.sinh(math.asinh(self.stretch) / 2) / self.stretch if self.stretch else 0.5
        span = self.high - self.low
        # A stretch tells faint values apart, so they need more digits.
        precisions = {0: middle, middle: middle, 1: 0.5}
        return [number(self.low + share * span, step * span) for share, step in precisions.items()]


def fitted_scale(images: Iterable[Array], is_counts: bool = False) -> Scale:
    """One grey scale for several images, which clips a thousandth of the values at either end.

    For counts it suits the last image, and is logarithmic from its faint light to its sources.
    """
    images = list(images)[-1:] if is_counts else images
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    if not values.size:
        return Scale(0, 1)
    if is_counts and (lit := values[values > 0]).size:
        faint, middle, high = np.percentile(lit, [20, 50, 99.98]).tolist()
        high = float(np.clip(high, 4 * middle, 300 * middle))
        return Scale(0, high, stretch=high / max(faint, middle / 3))
    low, middle, high = np.percentile(values, [0.1, 50, 99.9]).tolist()
    # A few bright sources on a dark sky would leave the rest of the picture black.
    is_sparse = (
        0 < 12 * (middle - low) < high - middle and np.mean(values > (low + high) / 2) < 0.02
    )
    return Scale(low, high, stretch=(high - low) / (middle - low) if is_sparse else 0.0)


def sd_scale(sd: Array) -> Scale:
    """From zero, or the scatter of a nearly constant SD would fill the range of colours."""
    middle, high = np.percentile(sd, [50, 99.9]).tolist()
    is_sparse = 0 < 12 * middle < high
    return Scale(0, max(high, 1.5 * middle), "magma", high / middle / 2 if is_sparse else 0.0)


def image_address(values: Array, scale: Scale) -> str:
    picture = scale.paint(values)
    if values.size <= _LOSSLESS_PIXELS:
        return _encoded(picture, "png")
    return _encoded(picture.convert("RGB"), "jpeg", quality=84, subsampling=0)


def movie_address(frames: Array, scale: Scale) -> str:
    first, *others = map(scale.paint, frames)
    options = {"append_images": others, "duration": _FRAME_MILLISECONDS, "loop": 0}
    return _encoded(first, "gif", save_all=True, optimize=False, **options)


def data_address(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _encoded(picture: Image.Image, kind: str, **options: Any) -> str:
    buffer = BytesIO()
    picture.save(buffer, kind, **options)
    return data_address(buffer.getvalue(), kind)
