"""The options that describe an image and its PSF, which every command reads in the same way."""

from collections.abc import Mapping
from typing import Any

from hpcdeblur import io
from hpcdeblur.io import Observation, Source
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.types import Array

_IMAGE_OPTIONS = "frame", "channel", "mask", "noise_map", "flat", "dark", "saturation", "mask_hot"


def read_observation(image: Source, keywords: Mapping[str, Any]) -> Observation:
    """The image, corrected and masked as a public function's ``keywords`` ask."""
    return io.load_observation(image, **{name: keywords[name] for name in _IMAGE_OPTIONS})


def read_psf(psf: Source, shape: tuple[int, ...], keywords: Mapping[str, Any]) -> Array:
    """The PSF for an image of this shape, by the keywords ``psf_centre`` and ``boundary``."""
    # On a torus a wide PSF costs nothing extra, so none of it is cut off.
    trim = not BOUNDARIES[keywords["boundary"]].wraps
    return io.load_psf(psf, shape, centre=keywords["psf_centre"], trim=trim)
