"""A rough inverse of the blur, seen in subbands whose noise is known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hpcdeblur.model.problem import Problem
from hpcdeblur.model.types import Array
from hpcdeblur.restoration.wavelets import packets
from hpcdeblur.restoration.wavelets.packets import Band
from hpcdeblur.solvers.spectral import spectrum

_SPECTRUM_SHAPE = (256, 256)
_COARSER_OCTAVES = 3
_MOST_OCTAVES = 7


@dataclass(frozen=True, eq=False)
class Subbands:
    """The transform of a problem's scenes, whatever their shape, in one tree of subbands.

    ``variances`` holds the noise of every band but the coarsest, which is never shrunk.
    """

    problem: Problem
    depth: int
    variances: dict[Band, Array]

    def analyse(self, scene: Array) -> dict[Band, Array]:
        bands = {_coarsest(self.depth), *self.variances}
        return packets.analyse(_padded(scene, self.problem, self.depth), bands)

    def synthesise(self, coefficients: dict[Band, Array], gains: dict[Band, Array]) -> Array:
        """The scene whose coefficients are these times their gains. Empties the former."""
        for band, gain in gains.items():
            coefficients[band] *= gain
        (rows, columns), margin = self.problem.blur.shape, 2**self.depth
        return packets.synthesise(coefficients)[margin : margin + rows, margin : margin + columns]


def subbands(problem: Problem, ratio: float, *, split: bool) -> Subbands:
    """The subbands for the smooth estimate with the prior precision ``ratio``, and their noise.

    The inverse's noise rises steeply up to the octave where the blur has left nothing. With
    ``split``, the bands from there on are split again into packets, in which it is nearly white.
    """
    power = _noise_spectra(problem, ratio, np.ones(1))[0]
    noisiest = max(
        range(1, _MOST_OCTAVES - 1),
        key=lambda level: (
            sum(packets.band_variance(b, power).sum() for b in _octave(level)) / 4**level
        ),
    )
    depth = min(noisiest + _COARSER_OCTAVES, _MOST_OCTAVES)
    bands: list[Band] = []
    for level in range(1, depth + 1):
        for band in _octave(level):
            bands += packets.children(band) if split and level <= noisiest else [band]
    return Subbands(problem, depth, _variances(problem, ratio, bands, depth))


def _coarsest(level: int) -> Band:
    return (0,) * level, (0,) * level


def _octave(level: int) -> list[Band]:
    return packets.children(_coarsest(level - 1))[1:]


def _padded(scene: Array, problem: Problem, depth: int) -> Array:
    """Continue the scene until the torus's seam is far from it and every stage can halve it."""
    unit = 2**depth
    margins = [(unit, unit + -size % unit) for size in scene.shape]
    return np.pad(scene, margins, "wrap" if problem.blur.boundary.wraps else "symmetric")


def _noise_spectra(problem: Problem, ratio: float, weights: Array) -> Array:
    """The spectrum of the smooth estimate's noise, if all the data had each of these weights."""
    basis = spectrum(problem.blur.kernel, _SPECTRUM_SHAPE, True)
    power = weights[:, None, None] * basis.power
    return power / (power + ratio * basis.roughness) ** 2


def _variances(
    problem: Problem, ratio: float, bands: Sequence[Band], depth: int
) -> dict[Band, Array]:
    """Each band's noise, which follows the local mean of the data's weights if they have any."""
    local = _local_weights(problem, depth)
    low, high = math.log(local[0].min()), math.log(local[0].max())
    grid = np.linspace(low, high, 1 + math.ceil(2 * (high - low)))
    spectra = _noise_spectra(problem, ratio, np.exp(grid))
    variances = {}
    for band in bands:
        weights = np.log(local[len(band[0]) - 1])
        tables = packets.band_variance(band, spectra).T
        variances[band] = np.array([np.interp(weights, grid, t) for t in tables], np.float32)
    return variances


def _local_weights(problem: Problem, depth: int) -> list[Array]:
    """The mean weight of the data around each coefficient, at each level from the finest."""
    if problem.data_weights is None:
        return [np.ones((1, 1))] * depth
    weights, levels = _padded(problem.blur.extend(problem.data_weights), problem, depth), []
    for _ in range(depth):
        weights = ndimage.gaussian_filter(weights, 1.5, mode="wrap")[::2, ::2]
        levels.append(np.maximum(weights, 1e-4))
    return levels
