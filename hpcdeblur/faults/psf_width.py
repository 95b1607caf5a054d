"""A PSF that is too wide: the image's edges and points hold power that it would have erased."""

import itertools
import logging
import math

import numpy as np
from scipy import fft

from hpcdeblur.faults.spectra import MOST_COLOUR, RISE, UNKNOWN, Spectra, psf_power, roughness
from hpcdeblur.model.types import Array

logger = logging.getLogger(__name__)

#: The erased bands, by the share of power that the PSF passes.
_BANDS = (1e-2, 1e-4), (1e-3, 1e-5), (1e-4, 1e-6), (1e-5, 1e-8)
#: So many of the busiest places are asked, if they have this share of the detail of the fewest.
_FEWEST_PLACES, _MOST_PLACES, _LIKE_DETAIL = 3, 16, 0.05
#: The median of n places' power over what explains it must exceed 1 by this much over √n.
_MARGIN = 3.0
#: A feature has this many times more power where the PSF passes than at the fine frequencies.
#: Noise has less, and so has what is left of a hit with a halo.
_FEATURE = 40.0
#: Directions count as alike by this power of their cosine, which halves at 17°.
_ALIKE = 16


def check_psf_width(spectra: Spectra) -> None:
    if _excess(spectra) > _MARGIN:
        logger.warning(
            "The PSF is too wide for the image, whose edges or points hold detail that it would "
            "have erased. They suggest about %.1f times its width, and the result will ring or "
            "lose that detail. Give a narrower --psf, or check --psf-scale. If the sharpest edges "
            "are seams or labels, leave them out with --mask.",
            _fitted_width(spectra),
        )


def _excess(spectra: Spectra) -> float:
    """How far the busiest places stand above their noise, in a band where no scene explains it."""
    busy, worst = _busiest(spectra), 0.0
    if len(busy) < _FEWEST_PLACES:
        return worst
    is_feature = (spectra.mean(spectra.passed) > _FEATURE * spectra.mean(spectra.fine))[busy]
    for high, low in _BANDS:
        band = (spectra.transfer < high) & (spectra.transfer >= low)
        if not band.any():
            continue
        scene, power = _scene_towards(spectra, band), spectra.power[busy][:, band]
        transfer, most = spectra.transfer[band], RISE * scene[busy]
        explained = np.maximum(most * transfer, _noise(spectra, band, scene)[busy])
        # An edge has all its power in one direction, where noise has it in all.
        over_scene, excess = (
            np.average(power / each, axis=1, weights=most**2)
            for each in (most * (transfer + UNKNOWN), explained)
        )
        if 2 * np.count_nonzero(tells := is_feature & (over_scene > 1)) > len(busy):
            worst = max(worst, float(np.median(excess * tells) - 1) * math.sqrt(len(busy)))
    return worst


def _busiest(spectra: Spectra) -> list[int]:
    """Patches that lie apart, so that one blemish has one vote."""
    detail, chosen = spectra.mean(spectra.passed), list[int]()
    left = np.where(spectra.quiet, 0, detail)
    while len(chosen) < _MOST_PLACES and left.any():
        chosen.append(int(left.argmax()))
        distance = np.abs(spectra.centres - spectra.centres[chosen[-1]]).max(axis=1)
        left[distance < spectra.side / 2] = 0
        if len(chosen) == _FEWEST_PLACES:
            left[left < _LIKE_DETAIL * detail[chosen[-1]]] = 0
    return chosen


def _scene_towards(spectra: Spectra, band: Array) -> Array:
    """By patch and frequency of a band, the scene's power where it passes in that direction."""
    angles = np.arctan2(fft.fftfreq(spectra.side)[:, None], fft.rfftfreq(spectra.side))
    alike = np.cos(np.subtract.outer(angles[spectra.passed], angles[band])) ** _ALIKE
    return spectra.power[:, spectra.passed] @ alike / (spectra.transfer[spectra.passed] @ alike)


def _noise(spectra: Spectra, band: Array, scene: Array) -> Array:
    """However the noise is correlated, the patches with little detail have it too.

    Where it grows with the light, it grows at the fine frequencies as well.
    """
    quiet, fine = np.argsort(scene, axis=0)[: (len(scene) + 1) // 2], spectra.mean(spectra.fine)
    # Noise gives each frequency an exponential power, whose median is ln 2 of its mean.
    level = np.median(np.take_along_axis(spectra.power[:, band], quiet, 0), axis=0) / math.log(2)
    colour = np.clip(level / np.median(fine[quiet], axis=0), 1, MOST_COLOUR)
    return np.maximum(level, colour * fine[:, None])


def _fitted_width(spectra: Spectra) -> float:
    """Whittle's fit to the busiest places, of any scene from points to edges, and white noise."""
    power = spectra.power[_busiest(spectra)]
    power = np.median(power / power[:, spectra.passed].mean(axis=1)[:, None, None], axis=0)
    power /= power[spectra.passed].mean()
    floor, used = power[spectra.finest].mean(), spectra.transfer < 0.6
    squares, best = np.maximum(roughness(spectra.side), spectra.side**-2), (math.inf, 1.0)
    for share, slope in itertools.product(np.arange(0.1, 0.95, 0.1), np.arange(0, 3.1, 0.5)):
        passed = psf_power(spectra.kernel, spectra.side, share)
        scene = spectra.seen(passed * squares ** (-slope / 2))
        model = (scene / scene[spectra.passed].mean() + floor)[used]
        best = min(best, (float(np.sum(np.log(model) + power[used] / model)), share))
    return best[1]
