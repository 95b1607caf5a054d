"""Whether what the fit leaves of the data looks like the noise that the model assumes."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array

#: The borders of the histogram's bins, in noise SDs.
BINS = np.linspace(-8, 8, 129)

_CELL = 16
# A large image makes any departure significant, so these are departures that matter in practice.
_SIZE_TOLERANCE = 0.1
_CORRELATION_TOLERANCE = 0.1
_UNEVENNESS_TOLERANCE = 1.5
#: In noise SDs. Normal noise gets this far at one pixel in 4 × 10¹¹.
_OUTLIER = 7


@dataclass(eq=False)
class ResidualSums:
    """Sums over pieces of a residual that is in noise SDs, and NaN where there are no data."""

    count: int = 0
    squares: float = 0.0
    pairs: int = 0
    products: float = 0.0
    outliers: int = 0
    largest: float = 0.0
    largest_at: tuple[int, int] = (0, 0)
    histogram: Array = field(default_factory=lambda: np.zeros(len(BINS) - 1))
    #: The mean square in each cell of 16×16 pixels.
    cells: list[Array] = field(default_factory=list)

    def add(self, piece: Array, origin: tuple[int, int] = (0, 0)) -> None:
        known = np.isfinite(piece)
        if not known.any():
            return
        values = np.where(known, piece, 0)
        squares = values**2
        self.count += int(known.sum())
        self.squares += float(squares.sum())
        for line, seen in (values, known), (values.T, known.T):
            self.products += float(np.sum(line[1:] * line[:-1]))
            self.pairs += int(np.sum(seen[1:] & seen[:-1]))
        self.outliers += int(np.sum(squares > _OUTLIER**2))
        row, column = divmod(int(squares.argmax()), squares.shape[1])
        if abs(values[row, column]) > self.largest:
            self.largest = float(abs(values[row, column]))
            self.largest_at = origin[0] + row, origin[1] + column
        self.histogram += np.histogram(values[known], len(BINS) - 1, (BINS[0], BINS[-1]))[0]
        counts = _cell_sums(known)
        is_full = counts > 0.75 * _CELL**2
        self.cells.append(_cell_sums(squares)[is_full] / counts[is_full])

    def merge(self, other: "ResidualSums") -> None:
        self.count += other.count
        self.squares += other.squares
        self.pairs += other.pairs
        self.products += other.products
        self.outliers += other.outliers
        if other.largest > self.largest:
            self.largest, self.largest_at = other.largest, other.largest_at
        self.histogram += other.histogram
        self.cells += other.cells


@dataclass(frozen=True)
class ResidualCheck:
    """Sizes are RMS values in noise SDs, and correlations are those of neighbouring pixels."""

    #: The share of the data's degrees of freedom that the fit takes, or the most that it may.
    fitted_share: float
    size: float
    expected_size: float
    correlation: float
    expected_correlation: float
    #: The local size that a tenth of the image exceeds, over the one that a tenth stays under.
    unevenness: float | None
    warnings: tuple[str, ...]


def check_residual(
    sums: ResidualSums,
    kernel: Kernel,
    ratio: float,
    draws_misfit: float | None = None,
    follows_pilot: bool = False,
) -> ResidualCheck:
    """Judge the residual of the posterior mean. ``ratio`` is δ/λ.

    Notes
    -----
    The fit follows part of the noise, so under the model the residual's covariance is ``I − K``,
    with ``K = λ A H⁻¹ Aᵀ``. The draws' mean χ² a pixel, ``draws_misfit``, exceeds the residual's by
    ``tr K / N``, whatever the prior, mask and boundary. The expected correlation is that of a
    smooth prior on a torus with the same trace. Without draws, the trace comes from there too.

    A mean that ``follows_pilot`` is no linear fit, and takes anything from none of the noise up to
    that share. Within those bounds, the residual's own size says how much.
    """
    variance = sums.squares / sums.count
    gain, roughness = _torus(kernel)

    def left(log_ratio: float) -> Array:
        stiffness = math.exp(log_ratio) * roughness
        return stiffness / (gain + stiffness)

    def leaving(share: float) -> Array:
        goal = np.clip(share, left(-30).mean(), left(30).mean())
        return left(optimize.brentq(lambda at: left(at).mean() - goal, -30, 30, xtol=1e-3))

    spectrum = left(math.log(ratio))
    if draws_misfit is not None:
        spectrum = leaving(1 - (draws_misfit - variance))
    least = float(spectrum.mean())
    if follows_pilot and variance > least:
        spectrum = leaving(variance)
    expected = float(spectrum.mean())
    # The mean of the two axes' cosines is 1 − roughness / 4.
    expected_correlation = float(np.mean(spectrum * (1 - roughness / 4))) / expected
    correlation = sums.products / sums.pairs / variance if sums.pairs and variance else 0.0
    cells, unevenness = np.concatenate(sums.cells), None
    if len(cells) >= 16 and (calm := np.quantile(cells, 0.1)) > 0:
        unevenness = math.sqrt(np.quantile(cells, 0.9) / calm)

    warnings, chance = [], 4 / math.sqrt(sums.count)
    # Where the fit takes nearly everything, the little that is left says nothing of the noise.
    excess = math.sqrt(variance + 1 - expected)
    if abs(excess - 1) > _SIZE_TOLERANCE + chance:
        verdict = "larger", "too narrow", "the noise SD, the PSF and the boundary"
        if excess < 1:
            verdict = "smaller", "too wide", "the noise SD"
        warnings.append(
            f"The residual is {verdict[0]} than the assumed noise would leave: "
            f"{math.sqrt(variance):.3g} noise SDs against {math.sqrt(expected):.3g}. "
            f"Intervals may be {verdict[1]}. Check {verdict[2]}."
        )
    if abs(correlation - expected_correlation) > _CORRELATION_TOLERANCE + chance:
        warnings.append(
            f"Neighbouring residuals have a correlation of {correlation:.2f}, where independent "
            f"noise would leave {expected_correlation:z.2f}. The noise may be correlated, as after "
            "resampling, or the PSF may be wrong. Intervals may then be too narrow."
        )
    if unevenness is not None and unevenness > _UNEVENNESS_TOLERANCE:
        warnings.append(
            f"The residual is {unevenness:.1f} times as large in some parts of the image as in "
            "others, so intervals are too narrow there and too wide elsewhere. If the noise "
            "depends on the brightness, use --noise-model camera, or else give a --noise-map."
        )
    if sums.outliers:
        count = "1 pixel lies" if sums.outliers == 1 else f"{sums.outliers:,} pixels lie"
        warnings.append(
            f"{count} more than {_OUTLIER} noise SDs from the fit, the worst by "
            f"{sums.largest:.0f} at row {sums.largest_at[0]}, column {sums.largest_at[1]}. "
            "The mean may ring there. Mask bad pixels with --mask-hot or --mask. On a bright "
            "source, the noise may be larger than assumed, or the PSF inexact."
        )
    return ResidualCheck(
        1 - least,
        math.sqrt(variance),
        math.sqrt(least),
        correlation,
        expected_correlation,
        unevenness,
        tuple(warnings),
    )


def _cell_sums(values: Array) -> Array:
    rows, columns = (n // _CELL for n in values.shape)
    cells = values[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns, _CELL)
    return cells.sum(axis=(1, 3))


def _torus(kernel: Kernel) -> tuple[Array, Array]:
    """The eigenvalues of ``AᵀA`` and of ``L`` on a torus that is large beside the PSF."""
    side = max(128, 2 * max(kernel.shape))
    line = 2 - 2 * np.cos(2 * np.pi * np.arange(side) / side)
    return np.abs(np.fft.fft2(kernel.values, (side, side))) ** 2, line[:, None] + line
