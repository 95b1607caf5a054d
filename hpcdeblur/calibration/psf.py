"""A PSF on the pixel grid, with a credible band, from an edge."""

import logging
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcdeblur.calibration.edge import EdgeResponse
from hpcdeblur.calibration.radial import sample_profiles
from hpcdeblur.model.types import Array

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class PsfEstimate:
    """A radially symmetric PSF and how well it is known. Lengths are in pixels.

    It can be passed wherever a PSF is wanted.

    Attributes
    ----------
    psf
        The posterior mean, cropped to an odd square, without negative values, and with sum 1.
    radii, profile, lower, upper
        The mean radial profile and its pointwise 90% credible band, on the scale of ``psf``.
    fwhm, fwhm_interval
        The profile's full width at half maximum, and its 90% credible interval.
    enclosed
        The share of the light within reach of the data that falls inside the crop.
    edge_width
        Half the distance over which the edge rises from 16% to 84%: the SD, for a Gaussian.
    edge_tilt, edge_centre
        The edge's angle from the nearest axis of the image, in degrees anticlockwise with row 0
        on top, and the (row, column) of its middle.
    outliers
        The number of hot or cold pixels that were left out.
    distances, response, fitted
        The edge's measured response, from about 0 to about 1, and that of the profile.
    """

    psf: Array = field(repr=False)
    radii: Array = field(repr=False)
    profile: Array = field(repr=False)
    lower: Array = field(repr=False)
    upper: Array = field(repr=False)
    fwhm: float
    fwhm_interval: tuple[float, float]
    enclosed: float
    edge_width: float
    edge_tilt: float
    edge_centre: tuple[float, float]
    outliers: int
    distances: Array = field(repr=False)
    response: Array = field(repr=False)
    fitted: Array = field(repr=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.psf, dtype, copy=copy)


def psf_from_edge(edge: EdgeResponse, crop: float) -> PsfEstimate:
    """Sample the profile, and crop the PSF where it has fallen to ``crop`` times its peak."""
    profiles = sample_profiles(edge)
    radii, profile = profiles.radii, profiles.draws.mean(axis=0)
    radius = _falls_to(crop, radii, profile)
    if radius > 0.7 * radii[-1]:
        logger.warning(
            "The PSF reaches almost as far as the data do, so its wings are uncertain. "
            "Leave more room on both sides of the edge, or raise --crop."
        )
    offsets = np.arange(-math.ceil(radius), math.ceil(radius) + 1)
    psf = np.maximum(profiles.mean(np.hypot(offsets[:, None], offsets)), 0)
    total = psf.sum()
    lower, upper = np.percentile(profiles.draws, [5, 95], axis=0) / total
    widths = [2 * _falls_to(0.5, radii, draw) for draw in profiles.draws]
    narrow, wide = np.percentile(widths, [5, 95]).tolist()
    fwhm = 2 * _falls_to(0.5, radii, profile)
    if fwhm < 1.5:
        logger.warning("The edge is about as sharp as the pixels allow: there is little to deblur.")
    return PsfEstimate(
        psf=psf / total,
        radii=radii,
        profile=profile / total,
        lower=lower,
        upper=upper,
        fwhm=fwhm,
        fwhm_interval=(narrow, wide),
        enclosed=min(float(total / np.trapezoid(2 * np.pi * radii * profile, radii)), 1.0),
        edge_width=edge.width,
        edge_tilt=(45 - edge.angle) % 90 - 45,
        edge_centre=edge.centre,
        outliers=edge.outliers,
        distances=edge.distances,
        response=edge.values,
        fitted=profiles.response,
    )


def _falls_to(share: float, radii: Array, profile: Array) -> float:
    """The first radius beyond the peak at which the profile is this share of it."""
    peak = int(profile.argmax())
    level = share * profile[peak]
    if profile[peak:].min() > level:
        return float(radii[-1])
    below = peak + int(np.argmax(profile[peak:] <= level))
    return float(np.interp(level, profile[[below, below - 1]], radii[[below, below - 1]]))
