"""From an image of a straight edge, or a line-out, to its response against distance."""

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import ndimage, optimize, special, stats

from hpcdeblur.errors import InputError
from hpcdeblur.model.types import Array

logger = logging.getLogger(__name__)

_FIT_PIXELS = 20_000
#: How far the response must reach to each side, and how far it is used, in widths of the edge.
_LEAST_REACH, _MOST_REACH = 3, 25
_OUTLIER_SDS = 6
#: Rounding and a detector's own patterns do not average out below this share of the step.
_BEST_ACCURACY = 5e-4
#: A bow is followed if it has this RMS, in widths of the edge, and stands so far out of the noise.
_LEAST_BOW, _BOW_SDS = 0.02, 5
_LEAST_BOW_PIXELS, _LEAST_BOW_WIDTHS, _BOW_ROUNDS = 50, 4, 5
#: A bow that is deeper than this share of the edge's length is no longer slight.
_SLIGHT_BOW = 0.04
_REMEDY = "Choose a --region with one straight edge and plain ground on both sides of it."


class EdgeResponse(NamedTuple):
    """Averages in narrow bins of distance, scaled to run from about 0 (dark) to about 1.

    ``weights`` are their precisions. The rest comes from a rough fit: ``width``
    is half the distance from 16% to 84%, which is the SD if the PSF is Gaussian; ``angle`` is that
    of the direction from dark to bright, in degrees from along a row towards later rows; and
    ``centre`` is the (row, column) of the edge's middle.
    """

    distances: Array
    values: Array
    weights: Array
    slopes: Array
    rough_profile: Callable[[Array], Array]
    width: float
    angle: float
    centre: tuple[float, float]
    outliers: int


class _Step(NamedTuple):
    """An edge blurred by two Gaussians: flexible enough to place it, though not to describe it."""

    angle: float
    offset: float
    low: float
    high: float
    log_core: float
    log_wings: float
    share: float
    #: How far the edge lies from the straight line, against the position along it.
    bow: Polynomial | None = None

    def distances(self, points: Array) -> Array:
        across = points[0] * math.sin(self.angle) + points[1] * math.cos(self.angle) - self.offset
        if self.bow is None:
            return across
        along = np.clip(self.along(points), *self.bow.domain)
        return (across - self.bow(along)) / np.hypot(1, self.bow.deriv()(along))

    def along(self, points: Array) -> Array:
        return points[0] * math.cos(self.angle) - points[1] * math.sin(self.angle)

    def rise(self, distances: Array) -> Array:
        scaled = distances / math.exp(self.log_core)
        wings = special.ndtr(scaled / math.exp(self.log_wings))
        return (1 - self.share) * special.ndtr(scaled) + self.share * wings

    def slope(self, distances: Array) -> Array:
        return (self.rise(distances + 0.05) - self.rise(distances - 0.05)) / 0.1

    def profile(self, radii: Array) -> Array:
        """The two Gaussians, with a peak of 1."""
        scaled, spread = radii / math.exp(self.log_core), math.exp(self.log_wings)
        halo = self.share / (1 - self.share) / spread**2
        return (np.exp(-(scaled**2) / 2) + halo * np.exp(-((scaled / spread) ** 2) / 2)) / (
            1 + halo
        )

    @property
    def width(self) -> float:
        limit = 2 * math.exp(self.log_core + self.log_wings)
        return optimize.brentq(lambda d: self.rise(d) - special.ndtr(1), 0, limit)


def edge_response(image: Array, positions: Array | None = None) -> EdgeResponse:
    """Find the edge in a 2-D image and pool its pixels by distance. NaN pixels are left out.

    An image of one row is a line-out, whose pixels lie at rising ``positions`` if those are given.
    """
    usable = np.isfinite(image)
    if usable.sum() < 16:
        raise InputError(f"Only {usable.sum()} pixels are usable, too few for an edge. {_REMEDY}")
    smooth = _smoothed(image, usable)
    low, high = np.percentile(smooth, [2, 98])
    if low == high:
        raise InputError(f"The image is constant, or nearly all of it is. {_REMEDY}")
    points = np.array(np.nonzero(usable), dtype=np.float64)
    if positions is not None:
        points[1] = positions[usable[0]]
    values = (image[usable].astype(np.float64) - low) / (high - low)

    step = _first_guess(smooth > (low + high) / 2, points)
    step = _fitted(step, points, values)
    _check_reach(step, points)
    _check_fit(step, points, values, usable)
    near = np.abs(step.distances(points)) < _reach(step, points)
    step = _fitted(step, points[:, near], values[near])
    if len(image) > 1:
        step = _with_bow(step, points[:, near], values[near])
    _check_reach(step, points)

    distances = step.distances(points)
    order = np.flatnonzero(np.abs(distances) < _reach(step, points))
    order = order[np.argsort(distances[order], kind="stable")]
    distances, points = distances[order], points[:, order]
    values = (values[order] - step.low) / (step.high - step.low)
    variances = _variances(step, distances, values)
    kept = ~_outliers(step, distances, values, variances)
    along = step.along(points)
    if len(image) > 1:
        _warn_if_bent(step, distances[kept], along[kept], values[kept])
    middle = along[np.abs(distances) <= max(step.width, 1)].mean().item()
    sine, cosine = math.sin(step.angle), math.cos(step.angle)
    offset = step.offset + (0.0 if step.bow is None else float(step.bow(middle)))
    bins = _binned(distances[kept], values[kept], 1 / variances[kept], step.width)
    return EdgeResponse(
        *bins,
        slopes=step.slope(bins[0]),
        rough_profile=step.profile,
        width=step.width,
        angle=math.degrees(math.atan2(sine, cosine)),
        centre=(offset * sine + middle * cosine, offset * cosine - middle * sine),
        outliers=int(np.count_nonzero(~kept)),
    )


def level_shares(image: Array) -> tuple[float, float, float]:
    """The shares of the smoothed image in the low, middle and high thirds of its range."""
    smooth = _smoothed(image, np.isfinite(image))
    low, high = np.percentile(smooth, [2, 98])
    dark, bright = np.mean(smooth <= (2 * low + high) / 3), np.mean(smooth > (low + 2 * high) / 3)
    return float(dark), float(1 - dark - bright), float(bright)


def _smoothed(image: Array, usable: Array) -> Array:
    """A small copy without gaps or hot pixels, and with less noise."""
    stride = max(min(image.shape) // 256, 1)
    nearest = ndimage.distance_transform_edt(
        ~usable[::stride, ::stride], return_distances=False, return_indices=True
    )
    filled = np.nan_to_num(image[::stride, ::stride][tuple(nearest)].astype(np.float64))
    return ndimage.median_filter(filled, 5, mode="mirror")


def _first_guess(bright: Array, points: Array) -> _Step:
    # Summed over a straight edge, the gradient points along its normal.
    down, across = (np.diff(bright.astype(float), axis=axis).sum() for axis in (0, 1))
    step = _Step(math.atan2(down, across), 0, 0, 1, math.log(2), 1, 0.2)
    return step._replace(offset=float(np.quantile(step.distances(points), 1 - bright.mean())))


def _fitted(start: _Step, points: Array, values: Array) -> _Step:
    if len(values) > _FIT_PIXELS:
        chosen = np.random.default_rng(0).choice(len(values), _FIT_PIXELS, replace=False)
        points, values = points[:, chosen], values[chosen]
    # A line-out has no tilt to find.
    fixed: tuple[Any, ...] = start[: int(np.ptp(points[0]) == 0)]

    def residuals(free: Array) -> Array:
        step = _Step(*fixed, *free)._replace(bow=start.bow)
        return step.low + (step.high - step.low) * step.rise(step.distances(points)) - values

    bounds = np.array([(-np.inf, np.inf)] * 4 + [(-3, 8), (0.3, 2.5), (0, 0.7)])[len(fixed) :]
    found = optimize.least_squares(
        residuals,
        start[len(fixed) : -1],
        bounds=tuple(bounds.T),
        loss="cauchy",
        f_scale=0.2,
        x_scale="jac",
        ftol=1e-6,
        max_nfev=60,
    )
    return _Step(*fixed, *found.x.tolist())._replace(bow=start.bow)


def _with_bow(straight: _Step, points: Array, values: Array) -> _Step:
    """The step along a cubic, if the edge plainly leaves a straight line."""
    step = straight
    for _ in range(_BOW_ROUNDS):
        distances = step.distances(points)
        near = np.abs(distances) < 2 * step.width + 1
        along, slope = step.along(points[:, near]), step.slope(distances[near])
        misfit = (values[near] - step.low) / (step.high - step.low) - step.rise(distances[near])
        if near.sum() < _LEAST_BOW_PIXELS or np.ptp(along) < _LEAST_BOW_WIDTHS * step.width:
            return step
        # A shift of the edge changes each pixel by its slope. Hot pixels are clipped.
        sd = stats.median_abs_deviation(misfit, scale="normal")
        most = 3 * sd + slope * step.width
        domain = [along.min(), along.max()] if step.bow is None else step.bow.domain
        terms = [Polynomial.basis(power, domain) for power in range(4)]
        design = np.column_stack([-slope * term(along) for term in terms])
        weights = np.linalg.lstsq(design, misfit.clip(-most, most))[0]
        change = Polynomial(weights, domain)
        is_significant = np.sum((design @ weights) ** 2) > _BOW_SDS**2 * np.var(
            misfit.clip(-most, most)
        )
        if np.std(change(along)) < _LEAST_BOW * step.width or not is_significant:
            break
        step = _fitted(
            step._replace(bow=change if step.bow is None else step.bow + change), points, values
        )
    return step


def _reach(step: _Step, points: Array) -> float:
    """How far the data go on both sides of the edge."""
    distances = step.distances(points)
    return min(-distances.min(), distances.max(), max(_MOST_REACH * step.width, 12))


def _check_reach(step: _Step, points: Array) -> None:
    if step.high <= step.low or _reach(step, points) < max(_LEAST_REACH * step.width, 3):
        raise InputError(f"Found no edge that levels off on both sides. {_REMEDY}")
    if np.abs(step.distances(points)).min() > max(step.width, 1):
        raise InputError("The edge itself is masked or has no data. Check the mask and the flat.")


def _check_fit(step: _Step, points: Array, values: Array, usable: Array) -> None:
    """Refuse an image with broad structure that one edge does not explain."""
    misfit = np.zeros(usable.shape)
    misfit[usable] = (values - step.low) / (step.high - step.low) - step.rise(
        step.distances(points)
    )
    if np.sqrt(np.mean(_smoothed(np.clip(misfit, -1, 1), usable) ** 2)) > 0.15:
        raise InputError(f"The image is not that of one straight edge, or is too noisy. {_REMEDY}")


def _variances(step: _Step, distances: Array, values: Array) -> Array:
    """Each pixel's noise variance, linear in its level as for counts. Pixels are in order."""
    jumps = np.diff(values - step.rise(distances))
    half = np.clip(np.searchsorted(distances, 0), 2, len(jumps) - 2)
    dark, bright = (
        stats.median_abs_deviation(side, scale="normal") ** 2 / 2
        for side in (jumps[:half], jumps[half:])
    )
    # A side that was clipped or rounded flat would otherwise count as exact.
    least = max(dark / 25, bright / 25, 1e-8)
    return np.maximum(dark + (bright - dark) * step.rise(distances), least)


def _outliers(step: _Step, distances: Array, values: Array, variances: Array) -> Array:
    """Pixels far from the median of others at about their distance, which no shape can bias."""
    per_pixel = len(values) / np.ptp(distances)
    size = int(np.clip(3 * per_pixel, 5, 1001)) | 1
    typical = ndimage.median_filter(values, size, mode="mirror")
    allowed = _OUTLIER_SDS * np.sqrt(variances) + step.slope(distances) / 2 + 0.02
    return np.abs(values - typical) > allowed


def _warn_if_bent(step: _Step, distances: Array, along: Array, values: Array) -> None:
    slope, misfit = step.slope(distances), values - step.rise(distances)
    stretches = np.argsort(along[(near := np.abs(distances) < 2 * step.width + 1)])
    shifts = [
        np.sum((slope * misfit)[near][part]) / np.sum(slope[near][part] ** 2)
        for part in np.array_split(stretches, min(6, len(stretches)))
    ]
    if np.std(shifts) > max(0.25 * step.width, 0.3):
        logger.warning(
            "The edge strays from a straight line by %.1f pixels or more, which widens the PSF. "
            "Choose a shorter, straighter stretch with --region.",
            np.std(shifts),
        )
    elif step.bow is not None:
        places, offsets = step.bow.linspace()
        depth = np.ptp(offsets - Polynomial.fit(places, offsets, 1)(places))
        text = f"The edge bows from a straight line by {depth:.2g} pixels, which the fit follows."
        if depth > _SLIGHT_BOW * np.ptp(places):
            logger.warning(
                "%s If it is the rim of a ball or a rod, which tapers, the PSF is too wide.",
                text,
            )
        else:
            logger.info(text)


def _binned(
    distances: Array, values: Array, weights: Array, width: float
) -> tuple[Array, Array, Array]:
    """Bins widen away from the edge, so that the plain ground does not outvote the rise."""
    _, bins = np.unique(np.round(16 * np.arcsinh(distances / width)), return_inverse=True)
    total, distances, values = (np.bincount(bins, weights * x) for x in (1, distances, values))
    return distances / total, values / total, 1 / (1 / total + _BEST_ACCURACY**2)
