"""Users' files, in and out."""

from hpcdeblur.io.image import Image, channel_names, open_image, open_mask, read_array
from hpcdeblur.io.observation import Observation, load_observation
from hpcdeblur.io.output import atomic_output, check_output, write_image
from hpcdeblur.io.psf import load_psf, load_psf_draws
from hpcdeblur.io.sources import Source

__all__ = [
    "Image",
    "Observation",
    "Source",
    "atomic_output",
    "channel_names",
    "check_output",
    "load_observation",
    "load_psf",
    "load_psf_draws",
    "open_image",
    "open_mask",
    "read_array",
    "write_image",
]
