"""Faults that lie outside the model. Each is named in one warning, with its remedy.

None of the checks leans on the fitted noise, which a fault would inflate.
"""

import numpy as np

from hpcdeblur.faults.background import check_background_level
from hpcdeblur.faults.given_noise import check_given_noise
from hpcdeblur.faults.noiseless import without_noiseless_areas
from hpcdeblur.faults.psf_width import check_psf_width
from hpcdeblur.faults.spectra import patch_spectra
from hpcdeblur.io import Observation
from hpcdeblur.model.blur import Blur
from hpcdeblur.options import InputOptions


# Markers near the limits of floats overflow, and every check then finds nothing.
@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def screen(
    observation: Observation, blur: Blur, inputs: InputOptions, noise_sd: float | None
) -> Observation:
    """Warn of each fault, and return the observation without the pixels that are no data."""
    # What the sharpest PSF does not allow, none does.
    kernel = blur.kernels[0]
    observation = without_noiseless_areas(observation, kernel, inputs)
    check_background_level(observation.data, observation.background)
    spectra = patch_spectra(observation.data, observation.noise_map, noise_sd, kernel)
    if spectra is not None:
        check_given_noise(spectra, noise_sd, inputs.noise_map is not None)
        check_psf_width(spectra)
    return observation
