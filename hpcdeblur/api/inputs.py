"""The options that describe an image and its PSF, which every command reads in the same way."""

from collections.abc import Mapping
from typing import Any

from hpcdeblur import io
from hpcdeblur.io import Observation, Source
from hpcdeblur.model.types import Array

_IMAGE_OPTIONS = "frame", "channel", "mask", "noise_map", "flat", "dark", "saturation", "mask_hot"


def read_observation(image: Source, keywords: Mapping[str, Any]) -> Observation:
    """The image, corrected and masked as a public function's ``keywords`` ask."""
    options = {name: keywords[name] for name in _IMAGE_OPTIONS}
    # An uncertainty that comes with the image yields to any other word on the noise.
    given = any(keywords.get(name) is not None for name in ("noise_sd", "noise_region"))
    own_noise = not given and keywords.get("method") != "poisson"
    return io.load_observation(image, own_noise=own_noise, **options)


def read_psf(psf: Source, observed: Observation, keywords: Mapping[str, Any]) -> Array:
    """The PSF for this image, by the keywords ``psf_centre`` and ``boundary``."""
    # On a torus a wide PSF costs nothing extra, so none of it is cut off.
    trim = keywords["boundary"] != "periodic"
    shape, centre = observed.data.shape, keywords["psf_centre"]
    return io.load_psf(psf, shape, centre=centre, trim=trim, image_metadata=observed.metadata)
