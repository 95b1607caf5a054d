"""Independent draws in the basis that diagonalises a periodic or mirrored posterior."""

import math
from dataclasses import replace

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.normals import normal
from hpcdeblur.model.types import Array
from hpcdeblur.sampling.block import Block
from hpcdeblur.sampling.precisions import HYPERPRIOR_RATE, Quadratic
from hpcdeblur.sampling.state import BlockStats, ChainState
from hpcdeblur.sampling.streams import quantiles
from hpcdeblur.sampling.target import Patch
from hpcdeblur.sampling.update import BlockUpdate
from hpcdeblur.solvers.cg import SolveInfo, inner
from hpcdeblur.solvers.spectral import spectrum


class SpectralDraw(BlockUpdate):
    """The update of a lone block whose posterior a transform diagonalises."""

    is_marginal = True

    def prepare(self, patch: Patch, reference: Array) -> Patch:
        blur, ratio, infer = patch.operator.blur, self.target.ratio, self.target.infer_precisions
        return replace(patch, prepared=SpectralSampler(blur, reference, patch.data, ratio, infer))

    def step(self, rng: np.random.Generator, block: Block, state: ChainState) -> BlockStats:
        block.scene, misfit, noise, prior = block.patch.prepared.draw(rng)
        return BlockStats(SolveInfo(0, True), noise, prior, Quadratic(misfit))


class SpectralSampler:
    """Draws deviations from ``reference``, the mean at λ = 1 and δ = ``ratio``.

    With ``infer``, the precisions come from their marginal posterior, the scene integrated out.
    """

    def __init__(
        self, blur: Blur, reference: Array, residual: Array, ratio: float, infer: bool
    ) -> None:
        self.basis = basis = spectrum(blur.kernel, blur.shape, blur.boundary.wraps)
        self.ratio, self.infer = ratio, infer
        self._power, self._roughness = (
            a.astype(np.float32) for a in (basis.power, basis.roughness)
        )
        self._spread = basis.eigenvalues(1.0, ratio).astype(np.float32) ** -0.5
        self._weighted_power = (basis.power * basis.multiplicity).astype(np.float32)
        self._pull = basis.analyse(blur.adjoint(residual))
        self._weighted_pull = 2 * self._pull * basis.multiplicity.astype(np.float32)
        self._reference_misfit = inner(residual, residual)
        if infer:
            data = basis.analyse(blur.forward(reference) + residual)
            self._energy = np.abs(data) ** 2 * basis.multiplicity * basis.roughness
            self._short_energy = self._energy.astype(np.float32)
            self._stiffness = (basis.roughness * basis.analyse(reference)).astype(self._pull.dtype)
            # A noise SD in the wrong units puts the start many powers of ten from the answer.
            start = math.log(ratio)
            self._table = quantiles(self._log_marginal, min(start, 0) - 35, max(start, 0) + 18)

    def draw(self, rng: np.random.Generator) -> tuple[Array, float, float, float]:
        """A deviation, its misfit, and the λ and δ with which it was drawn."""
        coefficients = self._white(rng)
        noise, ratio = 1.0, self.ratio
        if self.infer:
            ratio = math.exp(np.interp(rng.random(), *self._table))
            variances = 1 / (self._power + ratio * self._roughness)
            noise = rng.gamma(self._shape) / self._rate(ratio, inner(self._short_energy, variances))
            coefficients *= np.sqrt(variances / noise)
            # The mean lies one Newton step from the reference.
            coefficients += (self._pull - ratio * self._stiffness) * variances
        else:
            coefficients *= self._spread
        gain = self._weighted_power * coefficients
        gain -= self._weighted_pull
        misfit = self._reference_misfit + inner(
            coefficients.view(np.float32), gain.view(np.float32)
        )
        return self.basis.synthesise(coefficients), misfit, noise, noise * ratio

    def _white(self, rng: np.random.Generator) -> Array:
        """The transform of white noise."""
        rows, columns = self._power.shape
        if not self.basis.periodic:
            return normal(rng, (rows, columns))
        values = normal(rng, (rows, 2 * columns), math.sqrt(0.5)).view(np.complex64)
        for column in np.flatnonzero(self.basis.multiplicity == 1):
            line = values[:, column]
            values[:, column] = (line + np.roll(line[::-1], 1).conj()) * math.sqrt(0.5)
        return values

    @property
    def _shape(self) -> float:
        return (math.prod(self.basis.shape) - 1) / 2 + 2

    def _rate(self, ratio: float, energy: float) -> float:
        """With `_shape`, the Gamma law of λ given δ/λ. ``energy`` is summed over the variances."""
        return ratio * energy / 2 + HYPERPRIOR_RATE * (1 + ratio / self.ratio)

    def _log_marginal(self, log_ratios: Array) -> Array:
        def at(ratio: float) -> float:
            eigenvalues = self.basis.eigenvalues(1.0, ratio)
            volume = np.log(eigenvalues).sum(axis=0) @ self.basis.multiplicity
            rate = self._rate(ratio, np.sum(self._energy / eigenvalues))
            return (self._shape - 1) * math.log(ratio) - volume / 2 - self._shape * math.log(rate)

        return np.array([at(ratio) for ratio in np.exp(log_ratios)])
