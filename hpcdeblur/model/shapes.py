"""Built-in PSF shapes, for people who have no measured one. Lengths are in pixels."""

import math

import numpy as np

from hpcdeblur.model.types import Array

# Wings are cut at this width, which the sampler handles well, once they are this faint.
USUAL_WIDTH = 129
FAINT_SHARE_OF_PEAK = 0.02

_MOFFAT_WEIGHT_LOST = 0.005
_DISC_STRIPS = 64


def gaussian(sd: float, sd_across: float | None = None) -> Array:
    """A Gaussian at the pixels' centres, out to 4 SD. A second SD applies along the rows."""
    down, across = (
        np.exp(-0.5 * (_offsets(4 * s, s * math.sqrt(-2 * math.log(FAINT_SHARE_OF_PEAK))) / s) ** 2)
        for s in (sd, sd_across or sd)
    )
    return np.outer(down, across)


def moffat(fwhm: float, beta: float = 2.5) -> Array:
    """Moffat's star profile ``(1 + r²/α²)^−β``, out to the radius that holds 99.5% of it."""
    alpha = fwhm / 2 / math.sqrt(math.expm1(math.log(2) / beta))

    def radius(share: float, power: float) -> float:
        return alpha * math.sqrt(math.expm1(min(-math.log(share) / power, 100)))

    wanted = radius(_MOFFAT_WEIGHT_LOST, beta - 1) if beta > 1 else math.inf
    offsets = _offsets(wanted, radius(FAINT_SHARE_OF_PEAK, beta))
    return (1 + np.add.outer(offsets**2, offsets**2) / alpha**2) ** -beta


def disc(radius: float) -> Array:
    """A uniform disc, as from defocus. Each pixel holds the area that the disc covers."""
    if radius <= 0.5:
        return np.ones((1, 1))
    offsets = _offsets(radius - 0.5, radius - 0.5)
    strips = np.add.outer(offsets, (np.arange(_DISC_STRIPS) + 0.5) / _DISC_STRIPS - 0.5)
    chord = np.sqrt(np.maximum(radius**2 - strips**2, 0))[..., None]
    covered = np.minimum(offsets + 0.5, chord) - np.maximum(offsets - 0.5, -chord)
    area = np.maximum(covered, 0).mean(axis=1)
    return (area + area.T) / 2


def _offsets(wanted: float, needed: float) -> Array:
    """Pixel positions out to the wanted radius, but past the usual width only as needed."""
    half = math.ceil(max(min(wanted, USUAL_WIDTH // 2), needed))
    return np.arange(-half, half + 1.0)
