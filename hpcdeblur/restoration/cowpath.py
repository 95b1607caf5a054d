"""COWPATH: invert the blur roughly, then shrink the noise away in complex wavelet packets."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from hpcdeblur.model.problem import Problem
from hpcdeblur.model.types import Array
from hpcdeblur.restoration.edges import slope_edge_map
from hpcdeblur.restoration.problem import Progress, Restoration, in_user_units, stage
from hpcdeblur.restoration.solve import solve_scene
from hpcdeblur.restoration.wavelets.packets import Band
from hpcdeblur.restoration.wavelets.subbands import Subbands, subbands

#: The rough inverse has this share of the smooth prior's precision. With none at all, the noise
#: at frequencies that the blur has erased would leak into every subband.
_REGULARISATION = 0.5
#: A coefficient survives the first pass where the energy nearby is this many times the noise's.
_THRESHOLD = 2.0
#: The SD, in coefficients, of the window that "nearby" means.
_WINDOW = 1.5
#: A first estimate still holds some noise, which Wiener's rule would take for signal.
_CAUTION = 1.3


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """A scene in standard units, and the gains on the last pass's coefficients that gave it."""

    scene: Array
    bands: Subbands
    gains: dict[Band, Array]

    def residual_noise(self, rng: np.random.Generator) -> Array:
        """What the same inverse and the same gains leave of a fresh draw of the noise."""
        problem = self.bands.problem
        noise = rng.standard_normal(problem.data.shape, np.float32)
        if problem.data_weights is not None:
            noise /= np.sqrt(np.where(problem.data_weights > 0, problem.data_weights, np.inf))
        return self.bands.synthesise(self.bands.analyse(_inverse(problem, noise)), self.gains)


def cowpath(problem: Problem, *, progress: Progress | None = None) -> Restoration:
    """Restore by shrinkage in a dual-tree complex wavelet packet transform."""
    found = shrink(problem, progress)
    parameters = {"subbands": 2 * len(found.gains), "levels": found.bands.depth}
    edge_map = slope_edge_map(problem.prior(), found.scene, problem.ratio**-0.5)
    return in_user_units(problem, found.scene, parameters, edge_map)


def shrink(problem: Problem, progress: Progress | None = None) -> Shrinkage:
    """Threshold each coefficient by its neighbours' energy, then refine by Wiener's rule.

    A refinement takes the previous estimate for the signal's energy. It also centres the rough
    inverse on that estimate, which returns detail that the regularisation had damped. The middle
    pass does without packets, whose long atoms ring beside edges.
    """
    ratio = _REGULARISATION * problem.ratio
    packets, octaves = (subbands(problem, ratio, split=split) for split in (True, False))
    report = stage(progress, 0, 1)
    coefficients = packets.analyse(_inverse(problem, problem.data))
    report(0.15)
    scene = packets.synthesise(coefficients, _threshold_gains(coefficients, packets))
    for done, bands in (0.3, octaves), (0.65, packets):
        report(done)
        gains = _wiener_gains(bands.analyse(scene), bands)
        scene += _inverse(problem, problem.data - problem.blur.forward(scene))
        report(done + 0.15)
        scene = bands.synthesise(bands.analyse(scene), gains)
    report(1)
    return Shrinkage(scene, packets, gains)


def _inverse(problem: Problem, data: Array) -> Array:
    return solve_scene(replace(problem, data=data), _REGULARISATION * problem.ratio)


def _energy(values: Array) -> Array:
    return np.square(values.real) + np.square(values.imag)


def _threshold_gains(coefficients: dict[Band, Array], bands: Subbands) -> dict[Band, Array]:
    gains = {}
    for band, variance in bands.variances.items():
        energy = ndimage.gaussian_filter(
            _energy(coefficients[band]), _WINDOW, mode="wrap", truncate=2.5, axes=(1, 2)
        )
        limit = _THRESHOLD * variance
        gains[band] = 1 - limit / np.maximum(energy, limit)
    return gains


def _wiener_gains(estimate: dict[Band, Array], bands: Subbands) -> dict[Band, Array]:
    gains = {}
    for band, variance in bands.variances.items():
        energy = _energy(estimate.pop(band))
        gains[band] = energy / (energy + _CAUTION * variance)
    return gains
