"""Hot and cold pixels and radiation hits, found by being sharper than any blurred feature.

As in L.A.Cosmic (van Dokkum, PASP 113, 2001), a pixel must stand out both from the noise and from
the fine structure around it, which stars have and hits lack.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from hpcdeblur.io.lazy import Box, LazyArray, row_bands
from hpcdeblur.model.types import Array, Sliceable

_SEED_SDS = 5.0
_FRINGE_SDS = 2.5
_FRINGE_PIXELS = 2
_STAR_CONTRAST = 2.5
_MARGIN_SDS = 2.0
_SHARPEST_BLUR = 0.85
_NARROW, _WIDE = 7, 11
_HALO = 10
_BLOCK = 16
# For white noise of SD 1, the median size of a pixel less the mean of four others.
_MEDIAN_ROUGHNESS = 0.6745 * 1.25**0.5

_Points = tuple[Array, ...]


def find_hot_pixels(
    image: Sliceable, *, stars: bool = True, least_noise: float = 0.0
) -> tuple[LazyArray, float]:
    """Scan an image once, taking its noise SD to be at least ``least_noise``.

    Without ``stars``, as in a flat or a dark, a small blurred spot counts as a hit too.
    Returns a boolean mask that is held as one bit a pixel, and the typical noise SD.
    """
    rows, columns = image.shape
    bits = np.zeros((rows, -(-columns // 8)), np.uint8)
    noises = []
    for band in row_bands(slice(0, rows), columns):
        top = max(band.start - _HALO, 0)
        found, noise = _outliers(image[top : band.stop + _HALO, :], stars, least_noise)
        bits[band] = np.packbits(found[band.start - top : band.stop - top], axis=1)
        noises.append(noise)

    def read(box: Box) -> Array:
        return np.unpackbits(bits[box[0]], axis=1)[:, box[1]]

    return LazyArray(image.shape, bool, read), float(np.median(noises))


def _outliers(band: Array, stars: bool, least_noise: float) -> tuple[Array, float]:
    known = np.isfinite(band)
    if min(band.shape) < 3 or not known.any():
        return np.zeros(band.shape, bool), least_noise
    values = band.astype(np.result_type(band.dtype, np.float32))
    if not known.all():
        nearest = ndimage.distance_transform_edt(
            ~known, return_distances=False, return_indices=True
        )
        values = values[tuple(nearest)]
    smooth = _median_of_nine(np.pad(values, 1, "edge"))
    spike = values - smooth
    roughness = _roughness(values)
    floor = max(_quantum(spike, band.dtype), least_noise)
    coarse_noise = np.maximum(_block_noise(roughness), floor)
    roughness[~known] = np.nan

    def noise_at(points: _Points) -> Array:
        return np.maximum(_quantile_at(roughness, points, _WIDE, 0.5) / _MEDIAN_ROUGHNESS, floor)

    # A rough look at the noise spares the windowed medians for all but a few pixels in a hundred.
    points = np.nonzero((np.abs(spike) > _SEED_SDS / 2 * coarse_noise) & known)
    noise = noise_at(points)
    seeds = _is_spike(values, smooth, points, noise) | _is_blob(values, points, noise)
    if not stars:
        seeds |= values[points] - _quantile_at(values, points, _NARROW, 0.75) > _SEED_SDS * noise
    signs = np.zeros(band.shape, np.int8)
    signs[points] = np.sign(spike[points]) * seeds

    # A hit spills into its neighbours, and what is left of it would be deblurred into a ring.
    for _ in range(_FRINGE_PIXELS):
        near = ndimage.convolve(signs, np.ones((3, 3), np.int8), mode="constant")
        points = np.nonzero((near != 0) & (signs == 0) & known)
        sign = np.sign(near[points])
        excess = sign * (values[points] - _quantile_at(values, points, _NARROW, 0.5))
        signs[points] = sign * (excess > _FRINGE_SDS * noise_at(points))
    return signs != 0, float(np.median(coarse_noise[::_BLOCK, ::_BLOCK]))


def _is_spike(values: Array, smooth: Array, points: _Points, noise: Array) -> Array:
    """Whether pixels stand out from the 3×3 median by much more than it does from a wider one."""
    spike = np.abs(values[points] - smooth[points])
    structure = np.abs(
        _windows(smooth, 3)[points] - _quantile_at(values, points, _NARROW, 0.5)[:, None, None]
    )
    star = np.maximum(_STAR_CONTRAST * structure[:, 1, 1], structure.max(axis=(1, 2)))
    return spike > np.maximum(_SEED_SDS * noise, star + _MARGIN_SDS * noise)


def _is_blob(values: Array, points: _Points, noise: Array) -> Array:
    """Whether pixels are on the rim of a small bright patch that is too abrupt to be blurred.

    Under a Gaussian blur of SD σ, three heights in a row obey ``b² ≤ a c exp(1/σ²)`` whatever
    the scene, as long as no part of it lies below the level that they are measured from.
    """
    level = _quantile_at(values, points, _WIDE, 0.1)
    heights = _windows(values, 3)[points] - level[:, None, None]
    bounds = np.sqrt(np.maximum(heights, 0) + _MARGIN_SDS * noise[:, None, None])
    least = np.minimum(bounds[:, 0, 1] * bounds[:, 2, 1], bounds[:, 1, 0] * bounds[:, 1, 2])
    height = heights[:, 1, 1]
    abrupt = height - _MARGIN_SDS * noise > least * np.exp(0.5 / _SHARPEST_BLUR**2)
    small = values[points] - _quantile_at(values, points, _WIDE, 0.75) > height / 2
    return abrupt & small & (height > 2 * _SEED_SDS * noise)


def _roughness(values: Array) -> Array:
    """Each pixel against the four that are two steps away, since nearer ones often share noise."""
    padded = np.pad(values, 2, "reflect")
    others = padded[:-4, 2:-2], padded[4:, 2:-2], padded[2:-2, :-4], padded[2:-2, 4:]
    return np.abs(sum(values - other for other in others)) / 4


def _quantum(spike: Array, dtype: np.dtype) -> float:
    """The step between values, which bounds the noise of 8-bit or photon-starved images."""
    sizes = np.abs(spike[spike != 0])
    return float(sizes.min()) if sizes.size > 0.01 * spike.size else float(dtype.kind != "f")


def _median_of_nine(padded: Array) -> Array:
    """The 3×3 median by comparisons alone, which is much faster than a general median filter."""

    def ordered(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
        low, high = np.minimum(a, b), np.maximum(a, b)
        return np.minimum(low, c), np.maximum(low, np.minimum(high, c)), np.maximum(high, c)

    low, middle, high = (
        (rank[:, :-2], rank[:, 1:-1], rank[:, 2:])
        for rank in ordered(padded[:-2], padded[1:-1], padded[2:])
    )
    largest_low = np.maximum(np.maximum(low[0], low[1]), low[2])
    smallest_high = np.minimum(np.minimum(high[0], high[1]), high[2])
    return ordered(largest_low, ordered(*middle)[1], smallest_high)[1]


def _block_noise(roughness: Array) -> Array:
    rows, columns = roughness.shape
    whole = np.pad(roughness, ((0, -rows % _BLOCK), (0, -columns % _BLOCK)), "reflect")
    blocks = sliding_window_view(whole, (_BLOCK, _BLOCK))[::_BLOCK, ::_BLOCK, ::2, ::2]
    noise = np.median(blocks, axis=(2, 3)) / _MEDIAN_ROUGHNESS
    return noise.repeat(_BLOCK, 0).repeat(_BLOCK, 1)[:rows, :columns]


def _windows(values: Array, size: int) -> Array:
    return sliding_window_view(np.pad(values, size // 2, "symmetric"), (size, size))


def _quantile_at(values: Array, points: _Points, size: int, share: float) -> Array:
    """A quantile of the window about each point, NaNs left out."""
    windows = _windows(values, size)
    quantiles = np.empty(len(points[0]), values.dtype)
    for part in row_bands(slice(0, len(quantiles)), size * size):
        ranked = np.sort(windows[points[0][part], points[1][part]].reshape(-1, size * size))
        ranks = ((~np.isnan(ranked)).sum(axis=1) * share).astype(int)
        quantiles[part] = ranked[np.arange(len(ranked)), ranks]
    return quantiles
