"""An image as independent spectral modes, and the marginal likelihood that they give."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from hpcdeblur.model.types import Array
from hpcdeblur.solvers.spectral import Spectrum

#: The range searched for δ/λ, which has no units. Beyond it, data are all signal or all noise.
RATIO_RANGE = (1e-8, 1e4)


class Modes(NamedTuple):
    """Modes whose squared amplitude, ``energy``, has the expectation ``1/λ + gain/δ``.

    ``counts`` are the degrees of freedom that each entry stands for, and ``roughness``
    its eigenvalue of ``L``.
    """

    energy: Array
    gain: Array
    counts: Array
    roughness: Array

    def noise_share(self, ratio: float) -> Array:
        """The part of each mode's variance that is noise, when δ/λ is ``ratio``."""
        return ratio / (ratio + self.gain)

    def noise_variance(self, ratio: float) -> float:
        """The most likely 1/λ at this δ/λ."""
        return float(np.average(self.energy * self.noise_share(ratio), weights=self.counts))

    def deviance(self, ratio: float, noise_variance: float) -> float:
        """Minus twice the log marginal likelihood, less a constant."""
        precision = self.noise_share(ratio) / noise_variance
        return float(np.sum(self.counts * (self.energy * precision - np.log(precision))))


def exact_modes(image: Array, spectrum: Spectrum) -> Modes:
    """The modes in a basis that diagonalises the model, but for the level, which has no prior."""
    energy = np.abs(spectrum.analyse(image - image.mean())) ** 2
    counts = np.broadcast_to(spectrum.multiplicity, energy.shape)
    varying = spectrum.roughness > 0
    roughness = spectrum.roughness[varying]
    return Modes(energy[varying], spectrum.power[varying] / roughness, counts[varying], roughness)


def pooled(parts: Sequence[Modes]) -> Modes:
    """All the modes, with those of nearly equal gain and roughness merged to speed up searches."""
    modes = Modes(*(np.concatenate(field, axis=None) for field in zip(*parts, strict=True)))
    across = _bins(modes.roughness, 0.2)
    bins = _bins(np.maximum(modes.gain, 1e-3 * RATIO_RANGE[0]), 0.02) * (across.max() + 1) + across
    counts = np.bincount(bins, modes.counts)
    used = counts > 0
    energy, gain, roughness = (
        np.bincount(bins, modes.counts * field)[used] / counts[used]
        for field in (modes.energy, modes.gain, modes.roughness)
    )
    return Modes(energy, gain, counts[used], roughness)


def _bins(values: Array, width: float) -> Array:
    return (np.log(values / values.min()) / width).astype(np.intp)


def best_ratio(cost: Callable[[float], float]) -> float:
    """The δ/λ of least cost. A grid comes first, since the cost may have several minima."""
    grid = np.log(np.geomspace(*RATIO_RANGE, 49))
    best = int(np.argmin([cost(ratio) for ratio in np.exp(grid)]))
    if best in (0, len(grid) - 1):
        return RATIO_RANGE[best > 0]
    found = optimize.minimize_scalar(
        lambda step: cost(np.exp(grid[best] + step)),
        bounds=(grid[0] - grid[1], grid[1] - grid[0]),
        method="bounded",
    )
    return float(np.exp(grid[best] + found.x))
