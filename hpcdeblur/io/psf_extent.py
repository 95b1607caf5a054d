"""Where a measured PSF ends, and its background and noise begin."""

import logging
import math
from functools import partial

import numpy as np
from scipy import ndimage

from hpcdeblur.io.stack import describe_shape
from hpcdeblur.model.shapes import FAINT_SHARE_OF_PEAK, USUAL_WIDTH
from hpcdeblur.model.types import Array

log = logging.getLogger(__name__)

_MEDIAN_TO_SD = 1.4826
# Wings that fall as r⁻⁴ are still this share of their fall between the bands, at radii 5 and 7.
_WINGS_LEFT = 1 / ((7 / 5) ** 4 - 1)
_WEIGHT_LOST = 1e-3
_NEGLIGIBLE_WEIGHT = 1e-6


def backgrounds_and_noises(stack: Array) -> tuple[Array, Array]:
    """Those of each PSF in a stack. Their mean decides whether all have a background, or none."""
    mean = stack.mean(axis=0)
    level, noise = _background_and_noise(mean)
    if len(stack) == 1:
        return np.array([level]), np.array([noise])
    noises = np.array([_background_and_noise(values)[1] for values in stack])
    if not level:
        return np.zeros(len(stack)), noises
    return level + (stack - mean)[:, _bands(mean.shape) == 0].mean(axis=1), noises


def _bands(shape: tuple[int, ...]) -> Array:
    """Each pixel's depth within the array, in eighths of its side."""
    rows, columns = (np.minimum(np.arange(k), np.arange(k)[::-1]) // (k // 8) for k in shape)
    return np.minimum.outer(rows.astype(np.uint8), columns.astype(np.uint8))


def _background_and_noise(values: Array) -> tuple[float, float]:
    """The level and SD of the frame that a PSF lies in. Either is 0 unless it is clearly there.

    Wings keep falling towards the edge and a background does not, so the outermost band of the
    array is compared with the next one in.
    """
    if min(values.shape) < 9:
        return 0.0, 0.0
    depth = _bands(values.shape)
    outer, inner = values[depth == 0], values[depth == 1]
    level = float(np.median(outer))
    noise = _noise(values, outer - level)

    # Only a PSF that stands well clear of its frame can be told from it.
    peak = np.unravel_index(values.argmax(), values.shape)
    around_peak = values[tuple(slice(max(i - 1, 0), i + 2) for i in peak)]
    height = values.max() - level
    stray = np.percentile(np.abs(outer - level), 95)
    if np.sort(around_peak, None)[-3] - level <= 8 * noise or stray > 4 * noise + 0.05 * height:
        return 0.0, 0.0

    if noise:  # The median of whole counts is coarse.
        level = float(outer[np.abs(outer - level) <= 5 * noise].mean())
        inner = inner[np.abs(inner - np.median(inner)) <= 5 * noise]
    step = float((inner.mean() if noise else np.median(inner)) - level)
    error = noise * math.sqrt(1 / outer.size + 1 / inner.size)
    # A noisy PSF was measured, so a floor under its wings is likely. In a model it may be a halo.
    flat = abs(step) <= min((0.5 if noise else 0.15) * abs(level), 0.05 * height) + 2 * error
    if step > 3 * error:
        level -= _WINGS_LEFT * step
    matters = abs(level) > 3 * error and abs(level) * values.size > 0.01 * abs(values.sum())
    return (level if flat and matters else 0.0), noise


def _noise(values: Array, deviations: Array) -> float:
    """The SD along the array's sides, if they zigzag as noise does and smooth wings do not."""
    sides = (values[0], values[1], values[-2], values[-1], *values[:, [0, 1, -2, -1]].T)
    steps = [np.diff(side) for side in sides]
    turns = np.concatenate([np.sign(step[1:]) * np.sign(step[:-1]) for step in steps])
    if turns.mean() > -0.1:
        return 0.0
    bends = np.concatenate([np.diff(step) for step in steps])
    from_bends = _MEDIAN_TO_SD * np.median(np.abs(bends)) / math.sqrt(6)
    return float(from_bends or np.abs(deviations).mean())


def trimmed(stack: Array, noises: Array, image_sized: bool) -> Array:
    """Crop PSFs about index ``k // 2`` to one box, if that saves much, and report the loss."""
    shape = stack.shape[1:]
    large = max(shape) > USUAL_WIDTH or image_sized
    if max(shape) <= 33 or not (large or noises.any() or max(shape) > 65):
        return stack
    boxes, totals = zip(*map(partial(_box, large=large), stack, noises), strict=True)
    kept = _crop(stack, np.max(boxes, axis=0).tolist())
    if kept.size == stack.size or (max(shape) <= USUAL_WIDTH and 4 * kept.size > stack.size):
        return stack

    losses = 1 - kept.sum(axis=(1, 2)) / totals
    worst = losses.argmax()
    doubt = noises[worst] * math.sqrt(stack[0].size - kept[0].size) / totals[worst]
    log.log(
        logging.WARNING if losses[worst] > 0.01 + 3 * doubt else logging.INFO,
        "The PSF is trimmed from %s to %s pixels, which loses %s%.2f%%%s of its weight.",
        describe_shape(shape),
        describe_shape(kept.shape[1:]),
        "up to " * (len(stack) > 1),
        100 * max(losses[worst], 0),
        f" (±{100 * doubt:.2f}% from noise)" if doubt > _WEIGHT_LOST else "",
    )
    return kept


def _box(psf: Array, noise: float, large: bool) -> tuple[list[int], float]:
    """The half-widths that a PSF needs, and its whole weight.

    The box holds every bright pixel. It then grows until it holds 99.9% of the weight, or what
    lies around it is lost in the noise, or it has the usual width.
    """
    bright = np.abs(psf) > max(FAINT_SHARE_OF_PEAK * psf.max(), 5 * noise)
    if noise:  # A lone bright pixel is a hot one.
        bright &= ndimage.convolve(bright.astype(np.uint8), np.ones((3, 3)), mode="constant") > 1
    # The noise of a large frame can swamp its sum.
    total = max(psf.sum(), psf[bright].sum())
    allowed = total * (_WEIGHT_LOST if large or noise else _NEGLIGIBLE_WEIGHT)

    # A square first, and then each axis alone, for streaks.
    square = _half_width(psf, bright, np.maximum(*_distances(psf)), allowed / 2, noise)
    kept, bright = (_crop(array, [square, square]) for array in (psf, bright))
    return [_half_width(kept, bright, axis, allowed / 4, noise) for axis in _distances(kept)], total


def _distances(psf: Array) -> tuple[Array, ...]:
    """Each pixel's distance from the centre, along each axis."""
    rows, columns = (np.abs(np.arange(k, dtype=np.int16) - k // 2) for k in psf.shape)
    return np.broadcast_arrays(rows[:, None], columns)


def _half_width(psf: Array, bright: Array, distance: Array, allowed: float, noise: float) -> int:
    """The smallest distance past which the PSF may be dropped."""
    weights = np.bincount(distance.ravel(), psf.ravel())
    counts = np.bincount(distance.ravel())
    half = int(distance[bright].max(initial=1))
    while half < min(USUAL_WIDTH // 2, len(weights) - 1):
        around = slice(half + 1, half + 2 + half // 2)
        in_noise = abs(weights[around].sum()) < 2 * noise * math.sqrt(counts[around].sum())
        if in_noise or np.abs(weights[half + 1 :]).sum() <= allowed:
            break
        half += 1
    return half


def _crop(array: Array, halves: list[int]) -> Array:
    """An even side that is kept whole stays even, so the centre stays at ``k // 2``."""
    spans = zip(array.shape[-2:], halves, strict=True)
    rows, columns = (slice(max(k // 2 - half, 0), k // 2 + half + 1) for k, half in spans)
    return array[..., rows, columns]
