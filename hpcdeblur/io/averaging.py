"""One dark or one flat from a stack of them, without what is in only a few of the frames."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from hpcdeblur.io.lazy import Box, in_bands
from hpcdeblur.model.types import Array, Sliceable

_OUTLIER_SDS = 6.0
_MEDIAN_TO_SD = 1.4826
_PATCH = 48
#: Levels are compared in sums over squares of this side, so that low counts do not round them.
_BLOCK = 4
#: A frame with less than this share of the usual light was taken with the beam off.
_UNLIT_SHARE = 0.05
#: The least that levels are taken to vary by, as a share, when one is judged to stand out.
_FLICKER = 0.01
#: A star is sought in means over squares of this side, and left out this far beyond where it shows.
_STAR_SIDE, _STAR_WINGS = 3, 3
#: In the mean of more frames than this, the wings of a star in one are lost in the noise.
_MANY_FRAMES = 64


def average_darks(frames: Sequence[Sliceable]) -> Sliceable:
    """The mean of a stack, leaving out NaNs and hits."""
    if len(frames) == 1:
        return frames[0]
    boxes = patches(frames[0].shape)
    typical = _spread([np.subtract(frames[0][b], frames[-1][b], dtype=np.float64) for b in boxes])

    def read(box: Box) -> Array:
        stack = _stacked(frames, box)
        return _mean(stack, _is_usual(stack - _median(stack), typical), 1)

    return in_bands(frames[0].shape, np.float64, read, weight=len(frames))


def average_flats(frames: Sequence[Sliceable]) -> Sliceable:
    """The mean of a stack of dark-corrected flats, leaving out NaNs, hits and stars.

    Frames are compared once each is divided by its level, since twilight fades and beams flicker.
    """
    if len(frames) == 1:
        return frames[0]
    shape, levels = frames[0].shape, _levels(frames)
    is_lit = levels > _UNLIT_SHARE * np.median(levels[levels > 0])
    frames, levels = list(itertools.compress(frames, is_lit)), levels[is_lit]
    if len(frames) == 1:
        return frames[0]
    # The result is as bright as the frames are on average, but for any that stand out.
    levels = levels / levels[_is_usual(levels - np.median(levels), _FLICKER)].mean()
    changes = [
        (frames[0][box] / levels[0] - frames[-1][box] / levels[-1])
        * np.sqrt(2 / (1 / levels[0] + 1 / levels[-1]))
        for box in patches(shape)
    ]
    typical = _spread(changes)
    typical_mean = _spread([_local_mean(change, typical) for change in changes])
    has_stars = typical_mean > 0 and len(frames) <= _MANY_FRAMES
    margin = _STAR_SIDE // 2 + _STAR_WINGS if has_stars else 0

    def read(box: Box) -> Array:
        spans = list(zip(box, shape, strict=True))
        wider = tuple(slice(max(s.start - margin, 0), min(s.stop + margin, n)) for s, n in spans)
        stack = _stacked(frames, wider)
        # Scaled so, photon noise is alike in bright frames and faint ones.
        excess = (stack / levels - _median(stack / levels)) * np.sqrt(levels)
        kept = _is_usual(excess, typical)
        if has_stars:
            clear = kept & ~_stars(_local_mean(excess, typical), typical_mean)
            kept = np.where(clear.any(axis=-1, keepdims=True), clear, kept)
        mean = _mean(stack, kept, levels)
        pairs = zip(box, wider, strict=True)
        return mean[tuple(slice(s.start - w.start, s.stop - w.start) for s, w in pairs)]

    return in_bands(shape, np.float64, read, weight=len(frames))


def patches(shape: tuple[int, ...]) -> list[Box]:
    """A fixed grid of small boxes that stands for the image."""
    spans = [
        [slice(start, start + _PATCH) for start in range(0, n, max(_PATCH, n // 7))] for n in shape
    ]
    return list(itertools.product(*spans))


def _levels(frames: Sequence[Sliceable]) -> Array:
    """Each frame's brightness beside a middling one's, by a median that stars do not sway."""
    rows, columns = frames[0].shape
    tops = range(0, rows, max(_PATCH // 2, rows // 4))

    def sums(frame: Sliceable) -> Array:
        strips = np.concatenate(
            [frame[top : top + _PATCH // 2, :] for top in tops], dtype=np.float64
        )
        for axis, length in enumerate(strips.shape):
            strips = np.add.reduceat(strips, range(0, length, _BLOCK), axis)
        return np.where(np.isfinite(strips), strips, np.nan).ravel()[:: 1 + columns // 2048]

    blocks = np.array([sums(frame) for frame in frames])
    order = np.argsort(np.nansum(blocks, axis=1))
    middling = blocks[order[len(order) // 2]]
    is_lit = middling > max(np.percentile(np.nan_to_num(middling), 95) / 2, 0)
    if not is_lit.any():
        return np.ones(len(frames))
    return np.nan_to_num(_median(blocks[:, is_lit] / middling[is_lit])[:, 0])


def _stacked(frames: Sequence[Sliceable], box: Box) -> Array:
    stack = np.stack([frame[box] for frame in frames], axis=-1, dtype=np.float64)
    stack[np.isinf(stack)] = np.nan
    return stack


def _spread(changes: list[Array]) -> float:
    """A frame's median deviation over the image, from its differences from another frame."""
    sizes = np.abs(np.concatenate([change.ravel() for change in changes]))
    sizes = sizes[np.isfinite(sizes) & (sizes != 0)]
    return float(np.median(sizes) / np.sqrt(2)) if sizes.size > _PATCH else 0.0


def _is_usual(deviations: Array, typical: float) -> Array:
    """A few frames give a poor SD for one pixel, so the SD over the image is its floor."""
    sizes = np.abs(deviations)
    return sizes <= _OUTLIER_SDS * _MEDIAN_TO_SD * np.maximum(_median(sizes), typical)


def _local_mean(excess: Array, typical: float) -> Array:
    """Values are clipped first, so that a hit on one pixel does not pass for a star."""
    most = _OUTLIER_SDS * _MEDIAN_TO_SD * typical
    means = np.nan_to_num(excess).clip(-most, most)
    for axis in 0, 1:
        means = ndimage.correlate1d(means, np.full(_STAR_SIDE, 1 / _STAR_SIDE), axis)
    return means


def _stars(means: Array, typical: float) -> Array:
    """Where a frame is brighter than the others. Two frames give no spread of their own."""
    spread = np.maximum(_median(np.abs(means)), typical) if means.shape[-1] > 2 else typical
    cores = means > _OUTLIER_SDS * _MEDIAN_TO_SD * spread
    return ndimage.maximum_filter(cores, 2 * _STAR_WINGS + 1, axes=(0, 1))


def _mean(stack: Array, kept: Array, levels: Array | float) -> Array:
    total = (kept * levels).sum(axis=-1)
    return np.where(kept, stack, 0).sum(axis=-1) / np.where(total > 0, total, np.nan)


def _median(stack: Array) -> Array:
    """Along the last axis, NaNs left out; numpy.nanmedian is slow, and warns if all are NaN."""
    ranked = np.sort(stack)
    count = (~np.isnan(ranked)).sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ranked, i, -1) for i in ((count - 1) // 2, count // 2))
    return (low + high) / 2
