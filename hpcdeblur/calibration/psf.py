"""A PSF on the pixel grid, with draws of it and a credible band, from an edge or from stars."""

import itertools
import logging
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcdeblur.calibration.edge import EdgeResponse
from hpcdeblur.calibration.radial import sample_profiles
from hpcdeblur.errors import InputError
from hpcdeblur.model.psf_grid import PsfGrid, cell_centres
from hpcdeblur.model.shapes import USUAL_WIDTH
from hpcdeblur.model.types import Array, Shape, Sliceable

if TYPE_CHECKING:
    from hpcdeblur.calibration.star_fit import StarFit

logger = logging.getLogger(__name__)

#: An edge shows the wings only through their sum, where stars show them pixel by pixel.
EDGE_CROP, STAR_CROP = 0.01, 1e-4
_DRAWS = 200
#: Draws reach as far as it takes to leave out no more than this share of their light, in RMS.
_LIGHT_LOST = 0.003


@dataclass(frozen=True, eq=False)
class PsfEstimate:
    """A measured PSF and how well it is known. Lengths are in pixels.

    It can be passed wherever a PSF is wanted, and as ``psf_error``, which takes its draws.

    Attributes
    ----------
    psf : numpy.ndarray
        The posterior mean, cropped to an odd square, without negative values, and with sum 1. For
        a grid, the first two of four axes are its rows and columns.
    draws : numpy.ndarray
        A stack of draws of the PSF, each with sum 1. They keep the wings that ``psf`` is cropped
        of, so they may be larger. Those from stars also hold the variation over the field that
        ``psf`` leaves out. For a grid they lie about the PSF at the image's centre.
    target : str
        What was measured: ``"edge"`` or ``"stars"``.
    radii, profile, lower, upper : numpy.ndarray
        The mean radial profile and its pointwise 90% credible band, on the scale of ``psf``. From
        stars, the band spans the variation over the field too.
    fwhm : float
        The profile's full width at half maximum.
    fwhm_interval : tuple of float
        Its 90% credible interval, which spans what the band does.
    enclosed : float
        The share of the light within reach of the data that falls inside the crop.
    edge_width : float or None
        Half the distance over which the edge rises from 16% to 84%: the SD, for a Gaussian.
    edge_tilt : float or None
        The edge's angle from the nearest axis of the image, in degrees anticlockwise with row 0
        on top.
    edge_centre : tuple of float or None
        The (row, column) of the edge's middle.
    stars : numpy.ndarray
        The (row, column) of each star or bead that was used. It is empty for an edge.
    outliers : int
        The number of hot or cold pixels that were left out.
    distances, response, fitted : numpy.ndarray
        The data and the fit, in bins of distance from the edge or from a star's centre. Both run
        between about 0 and about 1.

    Examples
    --------
    >>> import numpy as np, hpcdeblur
    >>> from scipy.special import ndtr
    >>> found = hpcdeblur.estimate_psf(ndtr(np.arange(-30, 31) / 2))
    >>> found.target, found.psf.shape, round(found.fwhm, 1)
    ('edge', (15, 15), 4.7)
    """

    psf: Array = field(repr=False)
    radii: Array = field(repr=False)
    profile: Array = field(repr=False)
    lower: Array = field(repr=False)
    upper: Array = field(repr=False)
    fwhm: float
    fwhm_interval: tuple[float, float]
    enclosed: float
    edge_width: float | None
    edge_tilt: float | None
    edge_centre: tuple[float, float] | None
    outliers: int
    distances: Array = field(repr=False)
    response: Array = field(repr=False)
    fitted: Array = field(repr=False)
    draws: Array = field(default_factory=lambda: np.empty((0, 1, 1)), repr=False)
    target: str = "edge"
    stars: Array = field(default_factory=lambda: np.empty((0, 2)), repr=False)
    #: The pixel size of the image that was measured, as `hpcdeblur.io.metadata` has it.
    _metadata: dict[str, Any] = field(default_factory=dict, repr=False)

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
    half = math.ceil(radius)
    [psf] = np.maximum(_turned(radii, profile[None], half), 0)
    total = psf.sum()
    band = _band(radii, profile / total, profiles.draws / total)
    if band["fwhm"] < 1.5:
        logger.warning("The edge is about as sharp as the pixels allow: there is little to deblur.")
    reach = max(min(math.ceil(radii[-1]), USUAL_WIDTH // 2), half)
    return PsfEstimate(
        psf=psf / total,
        draws=_with_wings(_turned(radii, profiles.draws[:_DRAWS], reach), half),
        **band,
        enclosed=min(float(total / np.trapezoid(2 * np.pi * radii * profile, radii)), 1.0),
        edge_width=edge.width,
        edge_tilt=(45 - edge.angle) % 90 - 45,
        edge_centre=edge.centre,
        outliers=edge.outliers,
        distances=edge.distances,
        response=edge.values,
        fitted=profiles.response,
    )


def psf_from_stars(image: Sliceable, crop: float, grid: Shape | None) -> PsfEstimate:
    """The mean PSF at the stars' places, or those at the centres of a grid's cells."""
    # These need photutils, which an edge does not.
    from hpcdeblur.calibration.star_fit import fit_stars
    from hpcdeblur.calibration.stars import FEW_STARS, find_stars

    stars, shape = find_stars(image), (image.shape[0], image.shape[1])
    fit = fit_stars(stars, shape)
    if grid is not None:
        _check_spread(fit, grid, shape)
    elif len(fit.positions) < FEW_STARS:
        logger.warning(
            "With so few usable stars or beads (%d), the PSF may be less certain than it seems.",
            len(fit.positions),
        )
    splines, reach = fit.model.splines, stars.cutouts.shape[1] // 2
    radii = np.linspace(0, reach, 20 * math.ceil(reach / stars.fwhm) + 1)
    typical = splines.normalised(fit.at(fit.positions), reach).mean(axis=0, keepdims=True)
    nodes = typical
    if grid is not None:
        cells = itertools.product(*cell_centres(grid, shape))
        nodes = splines.normalised(fit.at(np.array(list(cells))), reach)

    # A dark ring is not the end, so this is the last radius that is above the level.
    rings = splines.profiles(nodes, radii)
    bright = (rings >= crop * rings.max(axis=1, keepdims=True)).any(axis=0)
    half = max(math.ceil(radii[bright][-1]), 1)
    psfs = splines.images(nodes, half)
    enclosed = float(psfs.sum(axis=(1, 2)).mean())
    psfs = _unit(np.maximum(psfs, 0))
    psf = psfs[0] if grid is None else psfs.reshape(*grid, *psfs.shape[1:])

    rng = np.random.default_rng(0)
    places = np.resize(rng.permutation(fit.positions), (_DRAWS, 2))
    drawn = splines.normalised(fit.draws(places, rng), reach)
    draws = splines.images(drawn, reach)
    if grid is not None:
        used = PsfGrid.of_cells(psf, shape).map(lambda each: np.pad(each, reach - half))
        draws += used.at(*(np.array(shape) - 1) / 2) - [used.at(*place) for place in places]
    [profile], profiles = (splines.profiles(each, radii) / enclosed for each in (typical, drawn))
    band = _band(radii, profile, profiles)
    if band["fwhm"] < 1:
        raise InputError(
            "The image's bright spots are narrower than a pixel, so they are hot pixels or "
            "radiation hits, and not stars or beads. Subtract a --dark."
        )
    distances, response, fitted = _binned(fit, stars.fwhm, reach)
    return PsfEstimate(
        psf=psf,
        draws=_with_wings(draws, half),
        **band,
        enclosed=min(enclosed, 1.0),
        edge_width=None,
        edge_tilt=None,
        edge_centre=None,
        outliers=stars.hot_pixels,
        distances=distances,
        response=response,
        fitted=fitted,
        target="stars",
        stars=fit.positions,
    )


def _check_spread(fit: "StarFit", grid: Shape, shape: Shape) -> None:
    if not fit.model.degrees.any():
        raise InputError(
            f"There are too few usable stars or beads ({len(fit.positions)}) to show how the PSF "
            "varies. "
            "Leave out --psf-grid."
        )
    # Finer cells than these need no stars of their own, since the variation is a cubic at most.
    parts = np.minimum(grid, 3)
    counts, _ = np.histogramdd(fit.positions + 0.5, parts, [(0, length) for length in shape])
    if not counts.all():
        logger.warning(
            "%d of %d equal parts of the image have no usable star, so the PSF there is a guess "
            "from the others.",
            *(np.count_nonzero(counts == 0), counts.size),
        )


def _band(radii: Array, profile: Array, draws: Array) -> dict[str, Any]:
    """The attributes of an estimate that follow from its radial profiles."""
    lower, upper = np.percentile(draws, [5, 95], axis=0)
    widths = [2 * _falls_to(0.5, radii, draw) for draw in draws]
    return {
        "radii": radii,
        "profile": profile,
        "lower": lower,
        "upper": upper,
        "fwhm": 2 * _falls_to(0.5, radii, profile),
        "fwhm_interval": tuple(np.percentile(widths, [5, 95]).tolist()),
    }


def _turned(radii: Array, profiles: Array, half: int) -> Array:
    """Radially symmetric images, which are zero beyond the last radius."""
    offsets = np.arange(-half, half + 1)
    distances, where = np.unique(np.hypot(offsets[:, None], offsets), return_inverse=True)
    values = np.array([np.interp(distances, radii, profile, right=0) for profile in profiles])
    return values[:, where.reshape(len(offsets), -1)]


def _binned(fit: "StarFit", fwhm: float, reach: int) -> tuple[Array, Array, Array]:
    """The stars' pixels and their model in rings, as shares of the peak."""
    used = (fit.distances <= reach) & (fit.weights > 0)
    _, bins = np.unique(np.rint(fit.distances[used] * 12 / fwhm), return_inverse=True)
    total, distances, values, fitted = (
        np.bincount(bins, (fit.weights * each)[used])
        for each in (1, fit.distances, fit.values, fit.fitted)
    )
    peak = (fitted / total).max()
    return distances / total, values / total / peak, fitted / total / peak


def _with_wings(draws: Array, least_half: int) -> Array:
    """Draws with sum 1, cropped to where little of their light lies outside."""
    totals = draws.sum(axis=(1, 2))
    for half in range(least_half, draws.shape[1] // 2 + 1):
        lost = 1 - _cropped(draws, half).sum(axis=(1, 2)) / totals
        if np.mean(lost**2) <= _LIGHT_LOST**2:
            break
    return _unit(_cropped(draws, half))


def _cropped(images: Array, half: int) -> Array:
    span = slice(images.shape[1] // 2 - half, images.shape[1] // 2 + half + 1)
    return images[:, span, span]


def _unit(images: Array) -> Array:
    return images / images.sum(axis=(1, 2), keepdims=True)


def _falls_to(share: float, radii: Array, profile: Array) -> float:
    """The first radius beyond the peak at which the profile is this share of it."""
    peak = int(profile.argmax())
    level = share * profile[peak]
    if profile[peak:].min() > level:
        return float(radii[-1])
    below = peak + int(np.argmax(profile[peak:] <= level))
    return float(np.interp(level, profile[[below, below - 1]], radii[[below, below - 1]]))
