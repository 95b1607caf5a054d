"""The bases that diagonalise the posterior: Fourier for periodic scenes, cosine for mirrored."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.fourier import laplacian_response, second_difference
from hpcdeblur.model.kernel import Kernel, cache_by_size, transfer
from hpcdeblur.model.types import Array, Shape


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigenvalues of ``AᵀA`` (``power``) and ``L`` (``roughness``) in an orthonormal basis."""

    shape: Shape
    periodic: bool
    power: Array
    roughness: Array

    @property
    def nbytes(self) -> int:
        return self.power.nbytes + self.roughness.nbytes

    @property
    def multiplicity(self) -> Array:
        """How many eigenvectors each column stands for: a real FFT stores half of them."""
        counts = np.ones(self.power.shape[1])
        if self.periodic:
            counts[1 : (self.shape[1] + 1) // 2] = 2
        return counts

    def analyse(self, scene: Array) -> Array:
        return (fft.rfft2 if self.periodic else fft.dctn)(scene, norm="ortho")

    def synthesise(self, coefficients: Array) -> Array:
        if self.periodic:
            return fft.irfft2(coefficients, self.shape, norm="ortho")
        return fft.idctn(coefficients, norm="ortho")

    def eigenvalues(self, noise_precision: float, prior_precision: float) -> Array:
        return noise_precision * self.power + prior_precision * self.roughness

    def solve(self, rhs: Array, eigenvalues: Array) -> Array:
        coefficients = self.analyse(rhs)
        coefficients /= eigenvalues
        return self.synthesise(coefficients)


def is_diagonal(blur: Blur) -> bool:
    """Whether `spectrum` is exact for this blur, and not merely a preconditioner."""
    if not blur.is_uniform:
        return False
    if blur.boundary.basis != "cosine":
        return blur.boundary.basis == "fourier"
    # An even PSF is symmetric about its centre only if its first row or column is empty.
    values = np.pad(blur.kernel.values, [(0, 1 - k % 2) for k in blur.kernel.shape])
    slack = 1e-7 * np.abs(values).max()
    return all(np.abs(values - np.flip(values, axis)).max() <= slack for axis in (0, 1))


@cache_by_size(320)
def spectrum(kernel: Kernel, shape: Shape, periodic: bool) -> Spectrum:
    """The spectrum on a scene of ``shape``. The cosine basis averages a lopsided PSF's power."""
    if periodic:
        power = np.abs(transfer(kernel, shape, np.dtype(np.float64))) ** 2
        return Spectrum(shape, True, power, laplacian_response(shape))
    rows, columns = (np.arange(n) / (2 * n) for n in shape)
    down, across = (
        np.exp(2j * np.pi * np.outer(frequencies, np.arange(k)))
        for frequencies, k in zip((rows, columns), kernel.shape, strict=True)
    )
    partial = down @ kernel.values
    power = (np.abs(partial @ across.T) ** 2 + np.abs(partial @ across.conj().T) ** 2) / 2
    roughness = second_difference(rows)[:, None] + second_difference(columns)
    return Spectrum(shape, False, power, roughness)
