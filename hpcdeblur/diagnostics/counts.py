"""Whether photon counts lie about their fit as Poisson counts would."""

import math
from dataclasses import dataclass

import numpy as np

from hpcdeblur.model.photons import deviance
from hpcdeblur.model.types import Array

# As in `hpcdeblur.diagnostics.residual`, these are departures that matter in practice.
_DISPERSION_TOLERANCE, _BINNED_TOLERANCE, _TOTAL_TOLERANCE = 0.12, 0.12, 0.02
#: In SDs. Normal noise gets this far in one bin of 5 × 10⁸.
OUTLIER = 6


@dataclass(eq=False)
class CountSums:
    """Sums over pieces of an image. ``typical`` is about its mean count."""

    typical: float
    pixels: int = 0
    counts: float = 0.0
    expected: float = 0.0
    deviance: float = 0.0
    #: The squared residuals and their expected values, weighted so that no bright pixel dominates.
    squares: float = 0.0
    variances: float = 0.0

    def add(self, counts: Array, expected: Array) -> None:
        known = np.isfinite(counts)
        counts, expected = counts[known], expected[known]
        weights = 1 / (expected + self.typical)
        self.pixels += counts.size
        self.counts += float(counts.sum(dtype=np.float64))
        self.expected += float(expected.sum())
        self.deviance += deviance(counts, expected)
        self.squares += float(np.vdot(weights, np.square(counts - expected)))
        self.variances += float(np.vdot(weights, expected))

    def merge(self, other: "CountSums") -> None:
        self.pixels += other.pixels
        self.counts += other.counts
        self.expected += other.expected
        self.deviance += other.deviance
        self.squares += other.squares
        self.variances += other.variances


@dataclass(frozen=True)
class CountCheck:
    #: The counts' variance about the fit over their mean, and what the fit should leave of 1.
    dispersion: float
    expected_dispersion: float
    #: Of the bins' quantile residuals: the RMS, the largest, and the pixel in its bin's middle.
    size: float
    largest: float
    largest_at: tuple[int, int]
    warnings: tuple[str, ...]


def check_counts(sums: CountSums, binned: Array, side: int, draws_deviance: float) -> CountCheck:
    """Judge the posterior mean, given the quantile residuals of bins of this side.

    The draws' deviance a pixel exceeds the mean's by the share of the degrees of freedom that the
    fit takes (Spiegelhalter, Best, Carlin and van der Linde, 2002).
    """
    dispersion = sums.squares / sums.variances
    left = float(np.clip(1 - (draws_deviance - sums.deviance / sums.pixels), 0, 1))
    size, bins = math.sqrt(np.nanmean(binned**2)), int(np.isfinite(binned).sum())
    row, column = divmod(int(np.nanargmax(np.abs(binned))), binned.shape[1])
    largest, at = float(binned[row, column]), (row * side + side // 2, column * side + side // 2)

    warnings, chance = [], 4 * math.sqrt(2 / sums.pixels + 1 / sums.expected)
    if abs(dispersion - left) > _DISPERSION_TOLERANCE + chance:
        warnings.append(
            f"The counts' variance is {dispersion:.2f} times their mean, where photons would leave "
            f"{left:.2f}. Intervals may be too {'narrow' if dispersion > left else 'wide'}. For a "
            "detector with a gain or an offset, or a resampled image, use --noise-model camera."
        )
    elif size > 1 + _BINNED_TOLERANCE + 3 / math.sqrt(bins):
        warnings.append(
            f"Bins of {side} × {side} pixels lie {size:.2f} SDs from the fit, where at most 1 is "
            "expected. Check the PSF, the exposure and the background."
        )
    if abs(sums.expected / sums.counts - 1) > _TOTAL_TOLERANCE + 4 / math.sqrt(sums.counts):
        warnings.append(
            f"The fit expects {sums.expected:,.0f} photons where {sums.counts:,.0f} were counted. "
            "Check that --background is in counts a pixel, and is not too high."
        )
    if abs(largest) > OUTLIER:
        warnings.append(
            f"The counts at row {at[0]}, column {at[1]} lie {abs(largest):.0f} SDs "
            f"{'above' if largest > 0 else 'below'} the fit. Mask a bad pixel with --mask. On a "
            "bright source, the PSF may be inexact or the detector piled up."
        )
    return CountCheck(dispersion, left, size, largest, at, tuple(warnings))
