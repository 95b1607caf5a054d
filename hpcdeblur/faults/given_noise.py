"""A given noise SD, or map of them, that the image's finest detail contradicts."""

import logging

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.faults.spectra import MOST_COLOUR, Spectra

logger = logging.getLogger(__name__)

#: An SD that is wrong by the first factor is warned of, and by the second refused.
_WRONG, _ABSURD = 2.5, 1000.0
#: The PSF has erased the frequencies where it passes less than this share of the power.
_ERASED = 0.03


def check_given_noise(spectra: Spectra, noise_sd: float | None, is_map_given: bool) -> None:
    """A map that came inside the image's file is checked too, but never refused."""
    quiet = spectra.quiet & ~np.isnan(spectra.given_sd)
    if not quiet.any():
        return
    given = spectra.given_sd[quiet]
    finest = spectra.mean(spectra.finest)[quiet]
    # Correlated noise has little power in the finest band, so the upper bound takes a wide one.
    erased = spectra.mean(spectra.finest | (spectra.transfer < _ERASED))[quiet]
    # Noise-free data, however they were rounded, need some SD to be given, and any will do.
    if np.median(finest) <= (spectra.step / 2) ** 2:
        return
    unexplained = np.maximum(finest - spectra.most_scene(spectra.finest)[quiet], 0)
    least, most = (float(np.median(np.sqrt(power) / given)) for power in (unexplained, erased))
    typical = float(np.median(given)) * spectra.unit
    has_floor = np.median(erased) < MOST_COLOUR * np.median(finest)
    if least > _WRONG:
        size, harm, is_absurd = (
            "small",
            "Noise will be sharpened into false detail",
            least > _ABSURD,
        )
    elif most < 1 / _WRONG and has_floor:
        size, harm = "large", "Faint features will be erased"
        is_absurd = most < 1 / _ABSURD and typical > spectra.unit
    else:
        return
    if noise_sd is not None:
        subject, remedy = f"--noise-sd {noise_sd:.3g}", "Check its units, or leave it out"
    elif is_map_given:
        subject = f"--noise-map, typically {typical:.3g},"
        remedy = "Check that it holds SDs in the raw image's units, or leave it out"
    else:
        subject = f"The uncertainty in the image's file, typically {typical:.3g},"
        remedy, is_absurd = "Give --noise-sd or --noise-map in its place", False
    shown = (most if has_floor else least) * typical
    if is_absurd:
        raise InputError(
            f"{subject} and the noise in the data, about {shown:.3g}, cannot belong to one image: "
            f"they are over {_ABSURD:.0f} times apart. {remedy}."
        )
    logger.warning(
        "%s is too %s: the noise in the data is about %.3g. %s. %s.",
        *(subject, size, shown, harm, remedy),
    )
