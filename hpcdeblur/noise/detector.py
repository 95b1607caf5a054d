"""What a sample of tiles shows of the detector, and whether one SD would describe it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array
from hpcdeblur.noise import correlation, outliers
from hpcdeblur.noise.allowance import fit_allowance
from hpcdeblur.noise.correlation import Correlation
from hpcdeblur.noise.curve import Curve, Pixels
from hpcdeblur.noise.curve_fit import CurveFit, CurveFitter
from hpcdeblur.noise.outliers import Census

#: One SD is within 10% of all that differ by less than this factor.
_EVEN = 1.2
#: Chance makes a few doubtful outliers, but not this many. A bad column does.
_MANY_OUTLIERS = 100
#: If tall hits are this common a pixel, and this share of all tall spots, faint spots are hits too.
_MANY_HITS, _MOSTLY_HITS = 1 / 800, 0.8
#: An allowance of this many times the noise's variance is a wrong model, and no correlation.
_GROSS_ERROR = 15.0


@dataclass(frozen=True, eq=False)
class Detector:
    curve: Curve
    sd_range: tuple[float, float]
    sharpness: float
    spots: bool = False
    #: The share of the sample's pixels that are outliers, if that is more than chance.
    outlier_share: float = 0.0
    correlation: Correlation | None = None
    allowance: float = 0.0
    base_activity: float = 0.0
    #: The allowance's mean variance over the noise's.
    allowance_ratio: float = 0.0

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
    fitter, rounding = CurveFitter(kernel, floor, has_flat), _rounding_variance(tiles)

    def fit_curve(tiles: Sequence[Pixels], lags: Array | None = None) -> CurveFit | None:
        found = fitter(tiles, lags)
        if found is None or floor is not None:
            return found
        curve = found.curve
        return found._replace(
            curve=curve._replace(floor=max(curve.floor, rounding - curve.ambient))
        )

    if (fit := fit_curve(tiles)) is None:
        return None
    sharpness, clean, share = outliers.sharpness_limit(kernel), tiles, 0.0
    masks = [outliers.find_outliers(tile, fit.curve, sharpness) for tile in tiles]
    census = _census(tiles, fit.curve, sharpness, masks)
    # A radiograph has fewer real spots to lose than a photograph.
    many = _MANY_HITS * np.size(masks) / (5 if has_flat else 1)
    spots = census.hits >= max(20, many, _MOSTLY_HITS * census.spots)
    if census.sure or census.outliers >= _MANY_OUTLIERS:
        clean = [tile.without(mask) for tile, mask in zip(tiles, masks, strict=True)]
        fit = fit_curve(clean) or fit
        share = float(np.mean(masks))
    if spots:
        clean = [t.without(outliers.find_outliers(t, fit.curve, sharpness, spots)) for t in tiles]

    found = correlation.fit_correlation(clean, kernel, fit.curve, has_flat or spots)
    allowance = 0.0, 0.0, 0.0
    if found is None or found.quiet < 0.1:
        # A wrong PSF leaves a correlated misfit too, but one that follows the scene's detail.
        allowance = fit_allowance(clean, own, fit.curve, None)
    if allowance[2] > _GROSS_ERROR:
        found = None
    if found is not None:
        fit = fit_curve(clean, found.lags) or fit
        allowance = fit_allowance(clean, own, fit.curve, found.lags)
    elif spots:
        fit = fit_curve(clean) or fit
    if spots:
        lost = [np.isnan(a.values) & ~np.isnan(b.values) for a, b in zip(clean, tiles, strict=True)]
        share = float(np.mean(lost))
    return Detector(fit.curve, fit.sd_range, sharpness, spots, share, found, *allowance)


def _census(tiles: Sequence[Pixels], curve: Curve, limit: float, masks: Sequence[Array]) -> Census:
    if not np.any(masks):
        return Census(0, 0, 0, 0)
    counts = [outliers.take_census(t, curve, limit, m) for t, m in zip(tiles, masks, strict=True)]
    return Census(*np.sum(counts, axis=0).tolist())


def _rounding_variance(tiles: Sequence[Pixels]) -> float:
    """No noise is less than this, though patches that are rounded flat suggest it."""
    steps = np.diff(np.unique(tiles[0].values[np.isfinite(tiles[0].values)]))
    return float(steps.min()) ** 2 / 12 if len(steps) > 1 else 0.0
