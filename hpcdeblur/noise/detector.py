"""What a sample of tiles shows of the detector, and whether one SD would describe it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from hpcdeblur.calibration.outliers import GROSS_SDS, find_outliers, quantum
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.neighbours import running_median
from hpcdeblur.model.types import Array
from hpcdeblur.noise import correlation
from hpcdeblur.noise.allowance import fit_allowance
from hpcdeblur.noise.correlation import Correlation
from hpcdeblur.noise.curve import Curve, Pixels
from hpcdeblur.noise.curve_fit import CurveFit, CurveFitter

#: One SD is within 10% of all that differ by less than this factor.
_EVEN = 1.2
#: Chance makes a few doubtful outliers, but not this many. A bad column does.
_MANY_OUTLIERS = 50
#: If this share of the pixels are hits, then so are blunt spots that are sharper than the PSF.
_MANY_HITS = 0.005
#: No track is this long along an axis.
_TRACK = 21
#: An allowance of this many times the noise's variance is a wrong model, and no correlation.
_GROSS_ERROR = 15.0


@dataclass(frozen=True, eq=False)
class Detector:
    curve: Curve
    sd_range: tuple[float, float]
    spots: bool = False
    #: The share of the sample's pixels that are outliers, if that is more than chance.
    outlier_share: float = 0.0
    correlation: Correlation | None = None
    allowance: float = 0.0
    base_activity: float = 0.0
    #: The allowance's mean variance over the noise's.
    allowance_ratio: float = 0.0
    #: What could have been noise, but is kept as scene.
    doubts: tuple[str, ...] = ()

    @property
    def findings(self) -> list[str]:
        """The ways in which the noise is not white with one SD."""
        (low, high), found = self.sd_range, []
        if high > _EVEN * low:
            found.append(f"its SD runs from {low:.3g} to {high:.3g}")
        if self.correlation is not None:
            found.append(f"neighbours correlate by {np.mean(self.correlation.neighbours):.2f}")
        if self.outlier_share:
            found.append("some pixels are sharper than the PSF allows")
        if self.allowance:
            times = math.sqrt(self.allowance_ratio)
            found.append(f"the data depart from the PSF by {times:.1f} times the noise")
        return found


def fit_detector(
    tiles: Sequence[Pixels],
    kernel: Kernel,
    own: Sequence[Kernel],
    floor: float | None,
    has_flat: bool,
) -> Detector | None:
    """None if the tiles are too few, too small or too clean. ``floor`` is kept if it is given.

    ``kernel`` is the image's sharpest PSF, and ``own`` holds each tile's.
    """
    if not tiles or min(tiles[0].values.shape) < correlation.SIDE:
        return None
    fitter, step = (
        CurveFitter(kernel, floor, has_flat),
        quantum(np.concatenate([tile.values.ravel() for tile in tiles])),
    )

    def fit_curve(tiles: Sequence[Pixels], lags: Array | None = None) -> CurveFit | None:
        found = fitter(tiles, lags)
        if found is None or floor is not None:
            return found
        # No noise is less than that of rounding, though patches that are rounded flat suggest it.
        curve, rounding = found.curve, step**2 / 12
        return found._replace(
            curve=curve._replace(floor=max(curve.floor, rounding - curve.ambient))
        )

    # Gross outliers show against their own surroundings, and must go before any noise is fitted.
    gross = [find_outliers(t.values, kernel, step**2, sds=GROSS_SDS) for t in tiles]
    clean = [tile.without(mask) for tile, mask in zip(tiles, gross, strict=True)]
    if (fit := fit_curve(clean)) is None:
        return None
    masks = [fit.curve.outliers(tile, kernel) for tile in tiles]
    # A bad row or column is one fault, however many pixels it has.
    lines = [ndimage.grey_opening(masks, size) for size in ((1, 1, _TRACK), (1, _TRACK, 1))]
    spots = bool(np.mean(masks & ~np.any(lines, axis=0)) > _MANY_HITS)
    if spots:
        masks = [fit.curve.outliers(tile, kernel, spots) for tile in tiles]
    share = float(np.mean(masks))
    if not np.any(np.logical_and(gross, masks)) and np.sum(masks) < _MANY_OUTLIERS:
        share, masks = 0.0, [np.zeros_like(mask) for mask in masks]
    if not np.array_equal(masks, gross):
        clean = [tile.without(mask) for tile, mask in zip(tiles, masks, strict=True)]
        fit = fit_curve(clean) or fit

    found, doubts = correlation.fit_correlation(clean, kernel, fit.curve, has_flat or spots), []
    refit = fit if found is None else fit_curve(clean, found.lags) or fit
    if found is not None and _is_lopsided(clean, refit.curve):
        found = None
        doubts.append("what looks like correlated noise is mostly bright, and is kept as scene")
    allowance = 0.0, 0.0, 0.0
    if found is None or found.quiet < 0.1:
        # A wrong PSF leaves a correlated misfit too, but one that follows the scene's detail.
        allowance = fit_allowance(clean, own, fit.curve, None)
    if allowance[2] > _GROSS_ERROR:
        found = None
    if found is not None:
        fit, allowance = refit, fit_allowance(clean, own, refit.curve, found.lags)
    return Detector(fit.curve, fit.sd_range, spots, share, found, *allowance, tuple(doubts))


def _is_lopsided(tiles: Sequence[Pixels], curve: Curve) -> bool:
    """Whether the data dip less far than this noise would take them, and mostly rise instead.

    Crowded stars have the spectrum of correlated noise, but they only add light.
    """
    details = []
    for tile in tiles:
        detail = tile.values - ndimage.uniform_filter(running_median(tile.filled[0], 11), 5)
        details.append(detail / np.sqrt(curve.at(tile, curve.signal(tile))))
    below, above = np.diff(np.nanquantile(details, special.ndtr([-1, 0, 1])))
    return bool(below < 1 and above > 1.5 * below)
