"""From an image of stars or beads to cut-outs of those that can show the PSF."""

import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from photutils.background import Background2D
from photutils.detection import find_peaks
from scipy import ndimage, spatial, stats

from hpcdeblur.calibration.surfaces import exponents, monomials, robust_fit
from hpcdeblur.errors import InputError
from hpcdeblur.model.types import Array, Sliceable

#: In SDs of the smoothed noise: a source that may disturb a star, and one that may be used.
_DETECTED, _USABLE = 5, 10
#: How far a cut-out reaches, and the frame around it that gives its sky, in FWHMs.
_REACH, _FRAME = 4.5, 1.5
_MOST_STARS, _MOST_PIXELS = 400, 2_000_000
#: A window's side, and their number along each axis.
_WINDOW, _MOST_WINDOWS = 2048, 4
#: The neighbours' light at a star's centre may be this share of its own.
_MOST_CROWDING = 0.03
#: Fewer stars than this cannot vouch for each other. One must then peak at so many SDs of the sky.
FEW_STARS, _LONE_STAR = 5, 20
_SKY_BOX = 32
#: Stars' second moments, which are near 1, may differ by this much through no fault of theirs.
_LEAST_SCATTER = 0.01
#: An image without noise is given this share of its highest pixel.
_LEAST_NOISE = 1e-5


class Stars(NamedTuple):
    """Square cut-outs less their sky, with the brightest first. NaN pixels carry no data.

    ``pixels`` holds the (row, column) of each one's middle, and ``offsets`` its star's centre from
    there. ``noises`` is the SD of its sky, and ``neighbours`` roughly the light of other sources.
    """

    cutouts: Array
    pixels: Array
    offsets: Array
    noises: Array
    neighbours: Array
    fwhm: float
    hot_pixels: int


def moffat(radii: Array, fwhm: float, power: float) -> Array:
    """With a peak of 1."""
    return (1 + (2 ** (1 / power) - 1) * (2 * radii / fwhm) ** 2) ** -power


class _Star(NamedTuple):
    height: float
    #: A copy of the cut-out without gaps or spikes.
    patched: Array
    cutout: Array
    pixel: Array
    offset: Array
    noise: float
    neighbours: Array


def find_stars(image: Sliceable) -> Stars:
    """Take out the sky and hot pixels, and keep the sources that are whole and stand alone.

    A large image is searched in windows that are spread over it, starting from its middle.
    """
    windows = list(itertools.product(*map(_spans, image.shape)))
    windows.sort(key=lambda box: math.dist([s.start + s.stop for s in box], image.shape))
    chosen: list[_Star] = []
    fwhm, hot_pixels, failures = 0.0, 0, []
    for rows, columns in windows:
        try:
            window = _Window(np.asarray(image[rows, columns]))
            fwhm = fwhm or window.typical_width()
            most = np.clip(_MOST_PIXELS / (2 * _half(fwhm)) ** 2, 20, _MOST_STARS)
            found = window.stars(fwhm, math.ceil(most / len(windows)))
        except InputError as error:
            failures.append(error)
            continue
        corner = rows.start, columns.start
        chosen += [star._replace(pixel=star.pixel + corner) for star in found]
        hot_pixels += window.hot_pixels
    if not chosen:
        raise failures[0]
    chosen.sort(key=lambda star: -star.height)
    # Any scene has a few faint bumps.
    if len(chosen) < FEW_STARS and chosen[0].height < _LONE_STAR * chosen[0].noise:
        raise _no_stars()
    _, patches, cutouts, pixels, offsets, noises, light = map(np.array, zip(*chosen, strict=True))
    alike = _alike(patches, pixels / image.shape - 0.5, offsets, noises, fwhm)
    parts = (each[alike] for each in (cutouts, pixels, offsets, noises, light))
    return Stars._make((*parts, fwhm, hot_pixels))


def _spans(length: int) -> list[slice]:
    count = min(math.ceil(length / _WINDOW), _MOST_WINDOWS)
    side = min(math.ceil(length / count), _WINDOW)
    return [slice(n, n + side) for n in np.linspace(0, length - side, count, dtype=int).tolist()]


def _half(fwhm: float) -> int:
    return max(math.ceil(_REACH * fwhm), 6)


class _Window:
    """A part of the image, less its sky and its hot pixels."""

    def __init__(self, image: Array) -> None:
        known = image[np.isfinite(image)]
        if min(image.shape) < 9 or known.size < 64 or known.min() == known.max():
            raise InputError("Found no stars or beads: the image is constant, tiny or all masked.")
        self._least = _least_noise(known)
        self._flawed = _saturated(image, known.max()) | ~np.isfinite(image)
        level = _without_trend(image, self._least)
        self._image, self._noise = _without_sky(level, _SKY_BOX, None, self._least)
        hot = _hot_pixels(self._image, self._noise)
        self._image[hot], self.hot_pixels = np.nan, int(hot.sum())
        # The width decides how best to look for sources, so this is only a first look.
        self._peaks, _, self._significance = _sources(self._image, self._noise, 2.5)

    def typical_width(self) -> float:
        """The median FWHM of the brightest sources, from the area above half of each one's peak."""
        widths: list[float] = []
        heights = []
        for pixel in self._peaks[self._significance[tuple(self._peaks.T)] > _USABLE]:
            if _cutout(self._flawed, pixel, 1).any():
                continue
            values = _smoothed(_cutout(self._image, pixel, _SKY_BOX), 0.5)
            heights.append(values[_SKY_BOX, _SKY_BOX])
            # Much fainter peaks may be no more than bumps on the brightest.
            if len(widths) == 40 or (len(widths) > 4 and heights[-1] < heights[4] / 30):
                break
            labels, _ = ndimage.label(values >= heights[-1] / 2)
            area = np.count_nonzero(labels == labels[_SKY_BOX, _SKY_BOX])
            widths.append(math.sqrt(max(4 * area / math.pi - 1, 1.5)))
        if not widths or np.median(widths) > min(_SKY_BOX, min(self._image.shape) / 3):
            raise _no_stars()
        return float(np.median(widths))

    def stars(self, fwhm: float, most: int) -> list[_Star]:
        """The brightest that are usable."""
        covered = ndimage.maximum_filter(self._significance > _DETECTED, 2 * math.ceil(fwhm) + 1)
        box = max(_SKY_BOX, round(10 * fwhm))
        image, noise = _without_sky(self._image, box, covered, self._least)
        peaks, heights, significance = _sources(image, noise, fwhm)
        half = _half(fwhm)
        outer = half + max(math.ceil(_FRAME * fwhm), 3)
        inner = (slice(outer - half, outer + half + 1),) * 2
        inside = np.minimum(peaks, image.shape - peaks - 1).min(axis=1) >= fwhm + 1
        tree, chosen = spatial.KDTree(peaks), []
        for index in np.flatnonzero(inside & (significance[tuple(peaks.T)] > _USABLE)):
            pixel, height, sky_sd = peaks[index], heights[index], noise[tuple(peaks[index])]
            if _cutout(self._flawed, pixel, math.ceil(fwhm / 2)).any():
                continue
            others = [i for i in tree.query_ball_point(pixel, 1.5 * outer) if i != index]
            light = _light(peaks[others] - pixel, heights[others], outer, fwhm)
            if light[outer, outer] > _MOST_CROWDING * height:
                continue
            values, sd = _less_local_sky(_cutout(image, pixel, outer), light, sky_sd, half)
            patched, sd = _patched(values[inner], sky_sd, fwhm), max(sd, self._least)
            offset = _centroid(patched, fwhm)
            if np.abs(offset).max() < max(fwhm / 2, 1):
                chosen.append(
                    _Star(height, patched, values[inner], pixel, offset, sd, light[inner])
                )
            if len(chosen) == most:
                break
        if not chosen:
            raise InputError(
                f"None of the {len(peaks)} sources can show the PSF: all are faint, saturated, "
                "masked, crowded or on the border. Use brighter or sparser stars or beads."
            )
        return chosen


def _least_noise(values: Array) -> float:
    """A sky of few counts, or one that was rounded flat, shows less noise than the stars have."""
    steps = np.diff(np.unique(values[:: max(values.size // 100_000, 1)]))
    return max(
        _LEAST_NOISE * float(np.ptp(values)), float(steps.min()) / 2 if steps.size > 1 else 0
    )


def _saturated(image: Array, highest: float) -> Array:
    """Several pixels that share the highest value, some of them side by side, were clipped."""
    top = image == highest
    touching = (top[1:] & top[:-1]).any() or (top[:, 1:] & top[:, :-1]).any()
    # Without noise, a star between four pixels gives them one value too.
    return top if touching and top.sum() > 4 else np.zeros_like(top)


def _without_trend(image: Array, least: float) -> Array:
    """Less a quadratic surface. A map of the sky is flat at the border, and vignetting is not."""
    stride = max(round(math.sqrt(image.size / 4000)), 1)
    sample = image[::stride, ::stride]
    places = np.argwhere(np.isfinite(sample)) * stride / image.shape - 0.5
    values = sample[np.isfinite(sample)].astype(np.float64)
    if len(values) < 30:
        return image - np.nanmedian(image)
    factors, _ = robust_fit(values, np.zeros(len(values)), monomials(places, 2), least)
    rows, columns = (np.arange(length) / length - 0.5 for length in image.shape)
    table = np.zeros((3, 3))
    table[tuple(exponents(2).T)] = factors
    return (image - polynomial.polygrid2d(rows, columns, table)).astype(image.dtype)


def _without_sky(
    image: Array, box: int, covered: Array | None, least: float
) -> tuple[Array, Array]:
    """Also the noise SD at each pixel."""
    mask = ~np.isfinite(image)
    if covered is not None and (mask | covered).mean() < 0.8:
        mask |= covered
    with warnings.catch_warnings(action="ignore"):
        sky = Background2D(
            image,
            np.minimum(box, image.shape),
            mask=mask,
            exclude_percentile=100 - 50 * (1 - mask.mean()),
        )
    return image - sky.background, np.maximum(sky.background_rms, least)


def _hot_pixels(image: Array, noise: Array) -> Array:
    """Single ones and pairs. Even the sharpest star gives its other seven neighbours more."""
    values, ring = np.nan_to_num(image), np.arange(9).reshape(3, 3) != 4
    around = 9 * ndimage.uniform_filter(values, 3) - values
    around -= ndimage.maximum_filter(values, footprint=ring, mode="constant")
    return (values > 6 * noise) & (around < 0.2 * values + 4 * noise)


def _smoothed(image: Array, sd: float) -> Array:
    """Gaps are filled from around them, so that a star with a masked core is still found."""
    shares = ndimage.gaussian_filter(np.isfinite(image).astype(image.dtype), sd)
    return ndimage.gaussian_filter(np.nan_to_num(image), sd) / np.maximum(shares, 1e-3)


def _sources(image: Array, noise: Array, fwhm: float) -> tuple[Array, Array, Array]:
    """The peaks' pixels and heights, highest first, and the smoothed image in SDs of its noise."""
    sd = fwhm / 3
    smooth = _smoothed(image, sd)
    significance = smooth / noise
    # Noise that is correlated averages down more slowly than white noise would.
    measured = stats.median_abs_deviation(significance[::3, ::3], axis=None, scale="normal")
    significance /= max(measured, 1 / (2 * math.sqrt(math.pi) * sd))
    with warnings.catch_warnings(action="ignore"):
        box = 2 * math.ceil(fwhm / 2) + 1
        found = find_peaks(np.where(significance > _DETECTED, smooth, 0), 0, box_size=box)
    if found is None:
        raise _no_stars()
    found.sort("peak_value", reverse=True)
    peaks = np.column_stack([found["y_peak"], found["x_peak"]])
    # Smoothing lowers a star's peak by about this much.
    heights = 1.6 * np.array(found["peak_value"])
    # Rings, spikes and noise on the wings of a brighter source are part of it.
    bright, faint = spatial.KDTree(peaks).query_pairs(_REACH * fwhm, output_type="ndarray").T
    distances = np.hypot(*(peaks[bright] - peaks[faint]).T)
    part = (distances < fwhm) | (heights[faint] < heights[bright] * moffat(distances, fwhm, 1.5))
    return np.delete(peaks, faint[part], axis=0), np.delete(heights, faint[part]), significance


def _no_stars() -> InputError:
    return InputError(
        "Found no stars or beads. They must be small, unsaturated, and well above the noise of a "
        "darker ground."
    )


def _cutout(image: Array, pixel: Array, half: int) -> Array:
    """Beyond the image it is NaN, or false."""
    first, stop = pixel - half, pixel + half + 1
    part = image[max(first[0], 0) : stop[0], max(first[1], 0) : stop[1]]
    margins = np.maximum([-first, stop - image.shape], 0).T
    return np.pad(part, margins, constant_values=False if image.dtype == bool else np.nan)


def _light(positions: Array, heights: Array, half: int, fwhm: float) -> Array:
    offsets = np.arange(-half, half + 1)
    down, across = (offsets - positions[:, [axis]] for axis in (0, 1))
    return np.tensordot(heights, moffat(np.hypot(down[..., None], across[:, None]), fwhm, 2.5), 1)


def _less_local_sky(values: Array, light: Array, noise: float, half: int) -> tuple[Array, float]:
    """The sky's map misses what is smaller than its boxes, which the cut-out's frame shows."""
    distances = np.abs(np.arange(len(values)) - len(values) // 2)
    frame = values[(np.maximum.outer(distances, distances) > half) & (light < noise / 2)]
    frame = frame[np.isfinite(frame)]
    if frame.size < 50:
        return values.astype(np.float64), noise
    deviations = np.abs(frame - np.median(frame))
    frame = frame[deviations <= 4 * max(noise, 1.5 * np.median(deviations))]
    return values.astype(np.float64) - frame.mean(), float(frame.std())


def _patched(values: Array, noise: float, fwhm: float) -> Array:
    """With the local median in gaps, and where even a star of half the width is less sharp."""
    median = ndimage.median_filter(np.nan_to_num(values), 3)
    most = (0.2 + 16 ** (4 / fwhm**2)) * np.maximum(median, 0) + 6 * noise
    return np.where(values <= most, values, median)


def _centroid(values: Array, fwhm: float) -> Array:
    """The centre of the light under a Gaussian window that follows it, as in SExtractor."""
    sd = _window_sd(fwhm)
    offsets, centre = np.arange(len(values)) - len(values) // 2, np.zeros(2)
    for _ in range(12):
        down, across = np.exp(-0.5 * ((offsets - centre[:, None]) / sd) ** 2)
        total = down @ values @ across
        if total <= 0:
            return np.full(2, np.inf)
        centre = np.array([(offsets * down) @ values @ across, down @ values @ (offsets * across)])
        centre /= total
    return centre


def _window_sd(fwhm: float) -> float:
    return max(fwhm / 2.355, 0.9)


def _alike(cutouts: Array, places: Array, offsets: Array, noises: Array, fwhm: float) -> Array:
    """Which sources have the size and ellipticity that are usual in their part of the field.

    Galaxies, pairs and clumps of beads do not, and a flexible PSF would bend to fit them.
    """
    count, side = cutouts.shape[:2]
    if count < FEW_STARS:
        return np.ones(count, bool)
    y, x = (np.arange(side) - side // 2 - offsets.T[..., None]) / (1.3 * _window_sd(fwhm))
    y, x = y[..., None], x[:, None]
    window = np.exp(-(y**2 + x**2) / 2)
    light = window * cutouts
    totals = np.abs(light.sum(axis=(1, 2)))
    design = monomials(places, int(count >= 12) + int(count >= 30))
    alike = np.ones(count, bool)
    for moment in y**2 + x**2, y**2 - x**2, 2 * y * x:
        values = np.sum(light * moment, axis=(1, 2)) / totals
        spread = np.linalg.norm(window * (moment - values[:, None, None]), axis=(1, 2))
        _, residuals = robust_fit(values, noises * spread / totals, design, _LEAST_SCATTER)
        alike &= np.abs(residuals) < 4
    return alike if alike.any() else ~alike
