"""A PSF that is too wide: the image's edges and points hold power that it would have erased."""

import itertools
import logging
import math

import numpy as np
from scipy import fft

from hpcdeblur.faults.spectra import MOST_COLOUR, RISE, Spectra, psf_power, roughness
from hpcdeblur.model.types import Array

logger = logging.getLogger(__name__)

#: Each erased band spans two of these decades of power passed. No PSF is known beyond the last.
_DECADES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6
#: So many of the busiest places are asked, and no fewer than that can tell.
_PLACES, _FEWEST_PLACES = 9, 3
#: Their median must exceed what scene and noise explain by this much over the root of their number.
_MARGIN = 3.0
#: A hit of a few pixels has under this many times the power of its finest band in the passed one.
_HIT_CONTRAST = 50.0
#: Directions count as alike by this power of their cosine, which halves at 17°.
_ALIKE = 16


def check_psf_width(spectra: Spectra) -> None:
    if _excess(spectra) > _MARGIN:
        logger.warning(
            "The PSF is too wide for the image, whose edges or points hold detail that it would "
            "have erased. They suggest about %.1f times its width, or a sharper core. The result "
            "will ring, or lose that detail. Give a narrower --psf, or check --psf-scale.",
            _fitted_width(spectra),
        )


def _excess(spectra: Spectra) -> float:
    busy, worst = _busiest(spectra), 0.0
    if len(busy) < _FEWEST_PLACES:
        return worst
    for high, low in zip(_DECADES, _DECADES[2:], strict=False):
        band = (spectra.transfer < high) & (spectra.transfer >= low)
        if band.any():
            scene = _scene_towards(spectra, busy, band)
            explained = RISE * scene * spectra.transfer[band] + _noise(spectra, busy, band)
            # An edge has all its power in one direction, where noise has it in all.
            ratios = np.average(spectra.power[busy][:, band] / explained, axis=1, weights=scene**2)
            worst = max(worst, float(np.median(ratios) - 1) * math.sqrt(len(busy)))
    return worst


def _busiest(spectra: Spectra) -> list[int]:
    """Patches that lie apart, so that one blemish has one vote."""
    detail, chosen = spectra.mean(spectra.passed), list[int]()
    detail[spectra.quiet | (detail < _HIT_CONTRAST * spectra.mean(spectra.finest))] = 0
    while len(chosen) < _PLACES and detail.any():
        chosen.append(int(detail.argmax()))
        distance = np.abs(spectra.centres - spectra.centres[chosen[-1]]).max(axis=1)
        detail[distance < spectra.side / 2] = 0
    return chosen


def _scene_towards(spectra: Spectra, busy: list[int], band: Array) -> Array:
    """For each of a band's frequencies, the scene's power at the passed ones in its direction."""
    angles = np.arctan2(fft.fftfreq(spectra.side)[:, None], fft.rfftfreq(spectra.side))
    alike = np.cos(np.subtract.outer(angles[spectra.passed], angles[band])) ** _ALIKE
    power = spectra.power[busy][:, spectra.passed]
    return power @ alike / (spectra.transfer[spectra.passed] @ alike)


def _noise(spectra: Spectra, busy: list[int], band: Array) -> Array:
    """However the noise is correlated, the quiet patches have it too.

    Where it grows with the light, it grows in the finest band as well.
    """
    quiet, finest = spectra.power[spectra.quiet], spectra.mean(spectra.finest)
    # Noise gives each frequency an exponential power, whose median is ln 2 of its mean.
    level = np.median(quiet[:, band], axis=0) / math.log(2)
    floor = np.median(finest[spectra.quiet])
    colour = np.clip(level / floor, 1, MOST_COLOUR) if floor else MOST_COLOUR
    return np.maximum(level, colour * finest[busy, None])


def _fitted_width(spectra: Spectra) -> float:
    """Whittle's fit to the busiest places, of any scene from points to edges, and white noise."""
    power = spectra.power[_busiest(spectra)]
    power = np.mean(power / power[:, spectra.passed].mean(axis=1)[:, None, None], axis=0)
    floor, used = power[spectra.finest].mean(), spectra.transfer < 0.6
    squares, best = np.maximum(roughness(spectra.side), spectra.side**-2), (math.inf, 1.0)
    for share, slope in itertools.product(np.arange(0.1, 0.95, 0.1), np.arange(0, 3.1, 0.5)):
        passed = psf_power(spectra.kernel, spectra.side, share)
        scene = spectra.seen(passed * squares ** (-slope / 2))
        model = (scene / scene[spectra.passed].mean() + floor)[used]
        best = min(best, (float(np.sum(np.log(model) + power[used] / model)), share))
    return best[1]
