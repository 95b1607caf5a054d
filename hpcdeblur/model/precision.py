"""The Gaussian posterior's precision."""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.types import Array, Region, Shape


class PriorOperator(Protocol):
    """A Gaussian prior on one patch: the matrix ``L = Dᵀ W D`` of ``exp(−δ/2 · xᵀ L x)``."""

    @property
    def is_uniform(self) -> bool:
        """Whether it is the Laplacian without weights, for which there are direct solvers."""

    def diagonal(self, shape: Shape) -> Array: ...

    def part(self, patch: Region, shape: Shape) -> "PriorOperator":
        """The same precision on a patch of a scene of this shape, as a scene of its own."""

    def add_product(self, scene: Array, factor: float, out: Array) -> Array:
        """Add ``factor · L x`` to ``out``, and return that."""

    def add_gradient(self, scene: Array, factor: float, out: Array) -> Array:
        """The same for the gradient of minus its logarithm, which differs if it has a mean."""

    def add_perturbation(
        self, rng: np.random.Generator, scene: Array, window: Region, factor: float, out: Array
    ) -> Array:
        """Add a normal of mean ``−factor · L x`` and covariance ``factor · L`` to ``out``.

        The scene is zero in the window, and only the window of ``out`` need be right.
        """


_Prior = TypeVar("_Prior", bound=PriorOperator, covariant=True)


@dataclass(frozen=True, eq=False)
class PrecisionOperator(Generic[_Prior]):
    """The matrix-free precision ``H = λ Aᵀ W A + δ L``.

    ``noise_precision`` is λ and ``prior_precision`` is δ. ``data_weights`` is the diagonal of
    ``W``: each pixel's noise precision as a multiple of λ, and 0 where a pixel carries no data.
    """

    blur: Blur
    prior: _Prior
    noise_precision: float
    prior_precision: float
    data_weights: Array | None = None

    @property
    def is_stationary(self) -> bool:
        """Whether ``H`` is one and the same stencil everywhere but at the border."""
        return self.data_weights is None and self.prior.is_uniform and self.blur.is_uniform

    def apply(self, scene: Array) -> Array:
        """``H x``, in the precision of ``x``."""
        product = self.pull_back(self.blur.forward(scene))
        return self.prior.add_product(scene, self.prior_precision, product)

    def diagonal(self, dtype: DTypeLike = np.float64) -> Array:
        """That of ``H``, but where a boundary folds the PSF onto itself."""
        blur, weights = self.blur, self.data_weights
        weights = np.ones(blur.data_shape, dtype) if weights is None else weights.astype(dtype)
        stiffness = self.prior_precision * self.prior.diagonal(blur.shape)
        return self.noise_precision * np.maximum(blur.squared_adjoint(weights), 0) + stiffness

    def gradient(self, scene: Array, data: Array) -> Array:
        """That of minus the log posterior, which is zero at the mean."""
        product = self.pull_back(self.blur.forward(scene) - data)
        return self.prior.add_gradient(scene, self.prior_precision, product)

    def pull_back(self, image: Array) -> Array:
        """``λ Aᵀ W image``. Overwrites the image."""
        return self.blur.adjoint(self.weigh(image))

    def weigh(self, image: Array) -> Array:
        """Multiply by ``λ W`` in place."""
        if self.noise_precision != 1:
            image *= self.noise_precision
        if self.data_weights is not None:
            image *= self.data_weights
        return image
