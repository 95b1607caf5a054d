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
_NOISE_WINDOW = 11
_BACKGROUND_WINDOW = 7
_HALO = 8
_BLOCK = 16
# For white noise of SD 1, the median size of a pixel less the mean of its four neighbours.
_MEDIAN_ROUGHNESS = 0.6745 * 1.25**0.5

_Points = tuple[Array, ...]


def find_hot_pixels(image: Sliceable) -> tuple[LazyArray, int]:
    """Scan an image once. Return a boolean mask, held as one bit a pixel, and its count."""
    rows, columns = image.shape
    bits = np.zeros((rows, -(-columns // 8)), np.uint8)
    for band in row_bands(slice(0, rows), columns):
        top = max(band.start - _HALO, 0)
        found = _outliers(image[top : band.stop + _HALO, :])
        bits[band] = np.packbits(found[band.start - top : band.stop - top], axis=1)

    def read(box: Box) -> Array:
        return np.unpackbits(bits[box[0]], axis=1)[:, box[1]]

    return LazyArray(image.shape, bool, read), int(np.bitwise_count(bits).sum())


def _outliers(band: Array) -> Array:
    found = np.zeros(band.shape, bool)
    known = np.isfinite(band)
    if min(band.shape) < 3 or not known.any():
        return found
    values = band.astype(np.result_type(band.dtype, np.float32))
    if not known.all():
        nearest = ndimage.distance_transform_edt(
            ~known, return_distances=False, return_indices=True
        )
        values = values[tuple(nearest)]

    # Repeating the edge would triple a hot pixel there, so mirror about it.
    padded = np.pad(values, 1, "reflect")
    smooth = _median_of_nine(padded)
    spike = values - smooth
    neighbours = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    roughness = np.abs(sum(values - neighbour for neighbour in neighbours)) / 4
    floor = _quantum(spike, band.dtype)

    # A rough look at the noise spares the windowed medians for all but a few pixels in a hundred.
    likely = np.abs(spike) > _SEED_SDS / 2 * np.maximum(_block_noise(roughness), floor)
    points = np.nonzero(likely & known)
    roughness[~known] = np.nan
    noise = np.maximum(_median_at(roughness, points, _NOISE_WINDOW) / _MEDIAN_ROUGHNESS, floor)
    structure = np.abs(smooth[points] - _median_at(values, points, _BACKGROUND_WINDOW))
    found[points] = np.abs(spike[points]) > np.maximum(
        _SEED_SDS * noise, _STAR_CONTRAST * structure
    )

    # A hit spills into its neighbours, and what is left of it would be deblurred into a ring.
    for _ in range(_FRINGE_PIXELS):
        points = np.nonzero(ndimage.maximum_filter(found, 3) & ~found & known)
        noise = np.maximum(_median_at(roughness, points, _NOISE_WINDOW) / _MEDIAN_ROUGHNESS, floor)
        excess = values[points] - _median_at(values, points, _BACKGROUND_WINDOW)
        found[points] = np.abs(excess) > _FRINGE_SDS * noise
    return found


def _quantum(spike: Array, dtype: np.dtype) -> float:
    """The step between values, which bounds the noise of 8-bit or photon-starved images."""
    sizes = np.abs(spike[spike != 0])
    return float(sizes.min()) if sizes.size > 0.01 * spike.size else float(dtype.kind != "f")


def _median_of_nine(padded: Array) -> Array:
    """The 3×3 median by comparisons alone, ten times as fast as a general median filter."""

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


def _median_at(values: Array, points: _Points, size: int) -> Array:
    """The median of the window about each point, NaNs left out."""
    windows = sliding_window_view(np.pad(values, size // 2, "reflect"), (size, size))
    medians = np.empty(len(points[0]), values.dtype)
    for part in row_bands(slice(0, len(medians)), size * size):
        ranked = np.sort(windows[points[0][part], points[1][part]].reshape(-1, size * size))
        middle = (~np.isnan(ranked)).sum(axis=1) // 2
        medians[part] = ranked[np.arange(len(ranked)), middle]
    return medians
