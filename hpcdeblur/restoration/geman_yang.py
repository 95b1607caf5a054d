"""Draws from the φ-function prior and its posterior, after Geman and Yang (1995).

The prior is ``exp(−strength · Σ φ(D x / threshold))``, with ``φ(u) = 2 √(1 + u²) − 2``. The
paper of Jalobeanu, Blanc-Féraud and Zerubia writes λ² for the strength and δ for the threshold.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from hpcdeblur.model.boundary import PERIODIC
from hpcdeblur.model.fourier import laplacian_response
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.types import Array

_TORUS = Laplacian(PERIODIC)


class Potential(NamedTuple):
    """The penalty ``strength · φ(increment / threshold)``."""

    strength: float
    threshold: float

    @property
    def curvature(self) -> float:
        """The precision of the Gaussian prior that treats small increments alike."""
        return 2 * self.strength / self.threshold**2

    def weights(self, increments: Array) -> Array:
        """``φ′(u) / 2u``: 1 for small increments, and falling as their inverse for large ones."""
        return 1 / np.sqrt(1 + np.square(increments / self.threshold))

    def roughness(self, increments: Array) -> Array:
        """``φ(u)``, in a form that keeps its digits for small increments."""
        squares = np.square(increments / self.threshold)
        return 2 * squares / (1 + np.sqrt(1 + squares))


@dataclass(frozen=True, eq=False)
class TorusData:
    """Data on tori, stacked along a third axis, and the ``rfft2`` of their blur.

    A pixel's noise precision is ``precision`` times its weight, which lies between 0 and 1.
    """

    data: Array
    weights: Array
    precision: float
    response: Array


def sweep(
    scenes: Array, potential: Potential, normals: Array, tori: TorusData | None = None
) -> Array:
    """The next state of a chain on the posterior, or on the prior if nothing is observed.

    ``scenes`` are tori stacked along a third axis. ``normals`` holds three arrays of that shape.

    Notes
    -----
    An auxiliary variable for each increment leaves a stationary Gaussian for the scene, drawn by
    FFT. The auxiliary variables are Gaussian too, with the mean and variance that Tweedie's
    formula gives: the chain is exact for a quadratic φ and close for this one. Pixels with less
    than the full weight are completed in the same way, which is exact.
    """
    shape = scenes.shape[0], scenes.shape[1]
    curvature = potential.curvature
    pulls = _TORUS.increments(scenes)
    for values, noise in zip(pulls, normals, strict=False):
        weights = potential.weights(values)
        values *= curvature * (1 - weights)
        values += noise * np.sqrt(curvature * (2 - weights * weights * weights))
    spectrum = fft.rfft2(_TORUS.add_adjoint(pulls, np.zeros_like(scenes)), axes=(0, 1))
    eigenvalues = (curvature * laplacian_response(shape)).astype(scenes.dtype)[..., None]
    if tori is None:
        # The prior says nothing about the level, so it is held at zero.
        eigenvalues[0, 0] = np.inf
    else:
        precision, response = tori.precision, tori.response[..., None]
        completed = fft.irfft2(response * fft.rfft2(scenes, axes=(0, 1)), shape, axes=(0, 1))
        completed += tori.weights * (tori.data - completed)
        completed += normals[2] * np.sqrt((2 - tori.weights) / precision)
        spectrum += precision * response.conj() * fft.rfft2(completed, axes=(0, 1))
        eigenvalues += precision * np.abs(response) ** 2
    return fft.irfft2(spectrum / eigenvalues, shape, axes=(0, 1))
