"""Where one edge crosses a line-out, in each of many draws."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hpcdeblur.errors import InputError
from hpcdeblur.model.types import Array

FEWEST_POINTS = 6
_SHARPEST = 0.05
_FINE_STEPS = 40


@dataclass(frozen=True)
class Steps:
    """The step that fits each profile. Lengths count points, from the profile's first."""

    #: Between points 9 and 10 is 9.5.
    positions: Array
    #: The level after the edge less the level before it.
    heights: Array
    #: The SD of the Gaussian that softens the step, fitted once, to the average profile.
    softness: float
    #: The share of the average profile's variance that one step accounts for.
    explained: float


def fit_steps(profiles: ArrayLike) -> Steps:
    """Fit a soft step to each row by least squares, with its own position and its own two levels.

    A single draw is too rough for a threshold or a steepest slope, which noise would cross many
    times. The fit uses every point, and takes the step's direction and softness from the average.
    """
    values = np.atleast_2d(np.asarray(profiles, dtype=np.float64))
    length = values.shape[1]
    if length < FEWEST_POINTS:
        raise InputError(f"A line across an edge needs {FEWEST_POINTS} pixels. Make it longer.")
    values = values - values.mean(axis=1, keepdims=True)
    average = values.mean(axis=0, keepdims=True)
    softness, direction, score = max(
        (
            (softness, direction, _fit(direction * average, softness)[1][0])
            for softness in np.geomspace(_SHARPEST, length / 8, 14)
            for direction in (1, -1)
        ),
        key=lambda trial: trial[2],
    )
    positions, scores = _fit(direction * values, softness)
    sizes = np.linalg.norm(_centred_steps(positions, softness, length), axis=1)
    variance = float(np.sum(average**2))
    explained = float(score**2 / variance) if variance else 0.0
    return Steps(positions, direction * scores / sizes, float(softness), explained)


def _fit(values: Array, softness: float) -> tuple[Array, Array]:
    """Each row's best position for a rising step, and its projection on that step."""
    length = values.shape[1]
    # Two points on either side are the least that can tell a level from a stray pixel.
    first, last = 1.5, length - 2.5
    spacing = max(0.5, softness / 2, length / 400)
    coarse = np.linspace(first, last, int((last - first) / spacing) + 2)
    nearest = _scores(values, coarse, softness).argmax(axis=1)
    positions, scores = np.empty(len(values)), np.empty(len(values))
    for index in np.unique(nearest):
        rows = nearest == index
        offsets = np.linspace(-spacing, spacing, 2 * _FINE_STEPS + 1)
        fine = np.clip(coarse[index] + offsets, first, last)
        trials = _scores(values[rows], fine, softness)
        positions[rows] = np.interp(_peaks(trials), np.arange(len(fine)), fine)
        scores[rows] = trials.max(axis=1)
    return positions, scores


def _peaks(scores: Array) -> Array:
    """The fractional index of each row's top, by a parabola, so that no grid shows in a result."""
    tops = np.clip(scores.argmax(axis=1), 1, scores.shape[1] - 2)
    before, top, after = (scores[np.arange(len(scores)), tops + step] for step in (-1, 0, 1))
    bend = 2 * top - before - after
    return tops + np.clip((after - before) / (2 * np.where(bend > 0, bend, np.inf)), -1, 1)


def _scores(values: Array, positions: Array, softness: float) -> Array:
    steps = _centred_steps(positions, softness, values.shape[1])
    return values @ (steps / np.linalg.norm(steps, axis=1, keepdims=True)).T


def _centred_steps(positions: Array, softness: float, length: int) -> Array:
    """Unit steps averaged over each pixel, so that a sharp one part-fills a single pixel."""
    borders = (np.arange(length + 1) - 0.5 - positions[:, None]) / softness
    density = np.exp(-(borders**2) / 2) / np.sqrt(2 * np.pi)
    steps = softness * np.diff(borders * special.ndtr(borders) + density, axis=1)
    return steps - steps.mean(axis=1, keepdims=True)
