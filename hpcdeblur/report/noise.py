"""The noise that a run assumed, against brightness and beside what its residual shows."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcdeblur.model.types import Array
from hpcdeblur.report import charts
from hpcdeblur.report.pictures import Scale, image_address

_SAMPLE, _BINS, _FEWEST_IN_BIN = 400_000, 24, 30


@dataclass(eq=False)
class NoiseSample:
    """Evenly spaced pixels of an image of this many, and a count of all its outliers."""

    pixels: int
    outliers: int = 0
    parts: list[Array] = field(default_factory=list)

    def add(self, level: Array, sd: Array, standard_residual: Array) -> None:
        self.outliers += int(np.isinf(sd).sum())
        # An odd step, so that it does not keep to a few columns.
        step = math.ceil(self.pixels / _SAMPLE) | 1
        rows = np.array([each.ravel()[::step] for each in (level, sd, standard_residual)])
        self.parts.append(rows[:, np.isfinite(rows).all(axis=0)])


def noise_section(
    sample: NoiseSample, outlier_share: Array, expected_size: float
) -> dict[str, Any] | None:
    """``expected_size`` is the RMS that the fit should leave of the noise, in its SDs."""
    rows = np.concatenate(sample.parts, axis=1)
    level, sd, residual = rows[:, np.argsort(rows[0], kind="stable")]
    if len(level) < 5 * _FEWEST_IN_BIN:
        return None
    # Half by rank and half by brightness, since bright parts may be rare.
    places = np.linspace(0, 1, len(level)) + np.sqrt((level - level[0]) / (np.ptp(level) or 1))
    bins = (places * _BINS / 2).astype(int)
    counts = np.bincount(bins)
    levels, assumed, found = (
        np.bincount(bins, each)[counts >= _FEWEST_IN_BIN] / counts[counts >= _FEWEST_IN_BIN]
        for each in (level, (sd / sd.max()) ** 2, residual**2)
    )
    assumed = sd.max() * np.sqrt(assumed)
    figure = charts.noise_figure(
        levels, assumed, assumed * np.sqrt(found) / max(expected_size, 1e-3)
    )
    darkest, *_, brightest = (np.sqrt(np.mean(each**2)) for each in np.array_split(residual, 5))
    marks = 1.0 * (outlier_share > 0)
    return {
        "figure": charts.figure_address(figure),
        "darkest": darkest,
        "brightest": brightest,
        "outliers": sample.outliers,
        "outlier_map": image_address(marks, Scale(0, 1, "gray_r")) if sample.outliers else None,
    }
