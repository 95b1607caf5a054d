"""Pixels that no scene could have made through the PSF: hits, tracks and bad columns.

Notes
-----
As in L.A.Cosmic (van Dokkum, 2001), an outlier must stand out from the noise, and be sharper than
a star. What stands above half its local peak is taken as a template, and matched with the image at
the frequencies that blur erases. A hit is there in full. A blurred feature is not, since only
cutting it out made its template sharp. *Sharpness* is the match over the template's energy: 1 for
a lone pixel, about 0.6 for a track, and under 0.25 for a star with a FWHM of 2.5 pixels.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array
from hpcdeblur.noise.curve import Curve, Pixels
from hpcdeblur.noise.neighbours import Points, background, row_quantile, running_median, windows

#: In noise SDs, how far each must stand out: a pixel of a template, its match, the match beyond
#: a blurred feature's, a pixel beside an outlier, and a spot where most spots are hits.
_TEMPLATE_SDS, _MATCH_SDS, _BEYOND_SDS, _FRINGE_SDS, _SPOT_SDS = 3.5, 5.3, 2.5, 1.6, 4.0
#: An outlier is beyond doubt if it would be one under this much more noise.
_SURE = 1.5
#: Stars with a FWHM of 2.5 pixels stay under this, so they are safe even if the PSF is wrong.
_LEAST_SHARPNESS = 0.27
#: The share of a template's own high frequencies that the image must have.
_PRESENT = 0.6
#: A faint bad row or column shows in the mean of this many pixels.
_COLUMN = 25
_RADIUS = 5
#: What the filter lets through of an edge's step, and of a star's peak at each distance.
_LEAK = 0.0125
_RINGING = 0.025 / np.maximum(np.hypot(*np.mgrid[-6:7, -6:7]).ravel() / 3.5, 1) ** 3
_RING = np.pad(np.zeros((7, 7), bool), 1, constant_values=True).ravel()


def sharpness_limit(kernel: Kernel) -> float:
    """A little more than points and lines reach when this PSF blurs them."""
    reach = 12 + max(kernel.shape) // 2
    blur = Blur(kernel, (2 * reach, 2 * reach))
    down, across = np.indices(blur.shape) - np.array(blur.shape)[:, None, None] // 2
    limit = _LEAST_SHARPNESS
    for scene in np.hypot(down, across), down, across, down - across, down + across:
        image = blur.forward(1.0 * (scene == 0))
        match = _match(image, image - background(image), 0.3 * image.max())
        inside = np.all([np.abs(each - reach) < reach - 10 for each in match.points], axis=0)
        inside &= match.found > 0.9 * _PRESENT * match.expected
        limit = max(limit, 1.2 * np.max(match.found / match.energy, where=inside, initial=0))
    # Even a PSF of thin streaks makes no lone pixel, unless it hardly blurs.
    return float(min(limit, 0.85) if kernel.values.max() < 0.25 else limit)


def find_outliers(pixels: Pixels, curve: Curve, limit: float, spots: bool = False) -> Array:
    """With ``spots``, whatever is small and stands out counts too, however blunt it is."""
    found = np.zeros(pixels.values.shape, bool)
    if min(found.shape) <= _RADIUS or limit >= 1:
        return found
    rest = pixels
    # A second look finds what lay in the glare of a brighter hit.
    for _ in range(2):
        values, doubt = rest.filled
        excess, noise = _excess(rest, curve)
        blind = ndimage.maximum_filter(doubt, 5) if doubt.any() else 0
        signs = _sharp_pixels(values, excess, np.sqrt(noise**2 + blind), limit)
        if spots:
            # A hit on a thin line shows only against the line's own level.
            along = [(values - running_median(values, axis), 2 * _SPOT_SDS) for axis in (0, 1)]
            for height, sds in *along, (excess, _SPOT_SDS):
                points = _spots(height, noise, sds)
                signs[points] = np.sign(height[points])
        signs[np.isnan(rest.values)] = 0
        if not signs.any():
            break
        found |= _with_fringes(signs, values, noise)
        rest = pixels.without(found)
    values, doubt = rest.filled
    variance = curve.at(rest, values) + np.minimum(doubt, np.ptp(values) ** 2)
    # Pixels of a faint line that are out already must still count towards the rest of it.
    values = values + np.clip(pixels.filled[0] - values, -5 * noise, 5 * noise)
    for axis in 0, 1:
        if found.shape[axis] >= 2 * _COLUMN:
            found |= _bad_lines(values, variance, limit, axis)
    return found & ~np.isnan(pixels.values)


class Census(NamedTuple):
    """Counts of outliers, of those beyond doubt, of tall spots, and of those that are outliers."""

    outliers: int
    sure: int
    spots: int
    hits: int


def take_census(pixels: Pixels, curve: Curve, limit: float, outliers: Array) -> Census:
    excess, noise = _excess(pixels, curve)
    points = _spots(excess, noise, 12.0)
    peaks = np.abs(excess[points]) >= np.abs(windows(excess, points, 2)).max(axis=1, initial=0)
    sure = outliers & (_sharp_pixels(pixels.filled[0], excess, _SURE * noise, limit) != 0)
    return Census(*(int(each.sum()) for each in (outliers, sure, peaks, outliers[points][peaks])))


def _excess(pixels: Pixels, curve: Curve) -> tuple[Array, Array]:
    """Each pixel's height above the background, and the noise SD to judge it by."""
    values = pixels.filled[0]
    excess = values - background(values)
    # Counts have a long upper tail, which the noise halfway up allows for.
    return excess, np.sqrt(curve.at(pixels, values - excess / 2))


class _Match(NamedTuple):
    """For template ``t``, image ``y`` and filter ``Q``, sums about each pixel of ``t``."""

    points: Points
    #: ``t Q y``, ``t Q t``, and what that would be if its pixels lay far apart.
    found: Array
    expected: Array
    energy: Array
    #: ``Q y`` everywhere.
    sharp: Array


@cache
def _high_pass() -> Kernel:
    """It passes what a Gaussian blur with a FWHM of 2.5 pixels erases."""
    waves = (2 * np.pi * fft.fftfreq(64)) ** 2
    response = 1 / (1 + 50 * np.exp(-(1.06**2) * (waves[:, None] + waves)))
    lags = np.arange(-_RADIUS, _RADIUS + 1)
    taper = np.minimum((_RADIUS + 1 - np.abs(lags)) / 3, 1)
    window = np.outer(taper, taper)
    taps = fft.ifft2(response).real[np.ix_(lags, lags)] * window
    return Kernel(taps - taps.sum() * window / window.sum())


def _match(values: Array, excess: Array, least: Array | float) -> _Match:
    height = np.abs(excess)
    points = np.nonzero(height > least)
    is_core = height[points] > 0.4 * windows(height, points, 2).max(axis=1, initial=0)
    points = points[0][is_core], points[1][is_core]
    template = np.zeros(values.shape)
    template[points] = excess[points]
    if not is_core.any():
        return _Match(points, excess[points], excess[points], excess[points], template)
    high_pass = Blur(_high_pass(), (values.shape[0], values.shape[1]))
    # An odd reflection continues a slope, where an even one would make a crease of it.
    sharp = high_pass.forward(np.pad(values, _RADIUS, "reflect", reflect_type="odd"))
    own = high_pass.forward(np.pad(template, _RADIUS))
    alone = _high_pass().values[_RADIUS, _RADIUS] * template
    sums = (windows(template * each, points, 2).sum(axis=1) for each in (sharp, own, alone))
    return _Match(points, next(sums), next(sums), next(sums), sharp)


def _sharp_pixels(
    values: Array, excess: Array, noise: Array, limit: float, overcount: float = 1.0
) -> Array:
    """The sign of each pixel that is too sharp, and 0 elsewhere."""
    points, found, expected, energy, sharp = _match(values, excess, _TEMPLATE_SDS * noise)
    # Near the frame the filter sees guessed pixels, and a star that the frame cuts looks sharper.
    ends = [
        np.minimum(at, length - 1 - at) for at, length in zip(points, values.shape, strict=True)
    ]
    found = found - 0.2 * energy * (np.min(ends, axis=0) < 3)
    # The most noise at which the match would still count.
    bearable = np.minimum(found / _MATCH_SDS, (found - limit * energy) / _BEYOND_SDS)
    bearable /= overcount * np.sqrt(np.maximum(expected, 0.45 * energy))
    maybe = (bearable > noise[points]) & (found > _PRESENT * expected)
    maybe &= sharp[points] * excess[points] > 0
    points = points[0][maybe], points[1][maybe]
    # Fine texture is sharp all over, and an outlier is sharp alone.
    texture = row_quantile(np.abs(windows(sharp, points, 7)), 0.4) / 0.524
    # The filter also rings about a much brighter feature, and along an edge.
    ringing = np.max(_RINGING * np.abs(windows(excess, points, _RADIUS + 1)), axis=1, initial=0)
    leak = _LEAK * (limit / _LEAST_SHARPNESS) ** 2
    ringing = np.maximum(ringing, leak * np.ptp(windows(values - excess, points, 3), axis=1))
    alone = bearable[maybe] > np.maximum(texture, ringing)
    signs = np.zeros(values.shape, np.int8)
    signs[points] = np.sign(excess[points]) * alone
    return signs


def _bad_lines(values: Array, variance: Array, limit: float, axis: int) -> Array:
    """Stretches of columns, or of rows, that are too faintly wrong to show in any one pixel."""

    def along(image: Array) -> Array:
        return ndimage.uniform_filter1d(image, _COLUMN, axis, float)

    mean, noise = along(values), np.sqrt(np.abs(along(variance)) / _COLUMN)
    # The five rows of a template hold the same noise, and count as one.
    signs = _sharp_pixels(mean, mean - background(mean), noise, limit, overcount=5**0.5)
    if not signs.any():
        return signs != 0
    # Most of its pixels must agree, or it is only the streak of something small.
    votes = along(np.sign(ndimage.convolve1d(values, [-1, 2, -1], 1 - axis)))
    is_bad = (np.abs(along(signs)) > 0.7) & (signs * votes > 0.7)
    return ndimage.maximum_filter1d(is_bad, _COLUMN, axis)


def _with_fringes(signs: Array, values: Array, noise: Array) -> Array:
    """A hit spills into its neighbours, and what is left of it would be deblurred into a ring."""
    for _ in range(2):
        near = ndimage.convolve(signs, np.ones((3, 3), np.int8), mode="constant")
        points = np.nonzero((near != 0) & (signs == 0))
        sign = np.sign(near[points])
        around = sign[:, None] * windows(np.where(signs, np.nan, values), points, 3)
        # Above most of its surroundings, and not just their median, so that real lines stay.
        above = sign * values[points] - row_quantile(around, 0.8)
        # A spill is fainter than the hit, where the slope of a star beside it goes on up.
        hit = sign[:, None] * windows(np.where(signs, values, np.nan), points, 1)
        is_lower = sign * values[points] < row_quantile(hit, 1) + 2 * noise[points]
        signs[points] = sign * (is_lower & (above > _FRINGE_SDS * noise[points]))
    return signs != 0


def _spots(excess: Array, noise: Array, sds: float) -> Points:
    """The pixels that stand out, alone or with their neighbours, in a feature a few pixels wide."""
    broad, least = ndimage.uniform_filter(excess, 3), sds * noise
    together = (np.abs(broad) > 0.55 * least) & (excess * np.sign(broad) > 0.6 * least)
    points = np.nonzero((np.abs(excess) > least) | together)
    ring = np.sort(np.sign(excess[points])[:, None] * windows(excess, points, 4)[:, _RING])
    # A line crosses the ring twice, and another hit may lie on it.
    is_small = ring[:, -3] < np.abs(excess[points]) / 3 + noise[points]
    return points[0][is_small], points[1][is_small]
