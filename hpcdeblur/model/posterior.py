"""The Gaussian posterior's precision."""

from dataclasses import dataclass

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.prior import Prior
from hpcdeblur.model.types import Array


@dataclass(frozen=True, eq=False)
class Posterior:
    """The matrix-free precision ``H = λ Aᵀ W A + δ L``.

    ``noise_precision`` is λ and ``prior_precision`` is δ. ``data_weights`` is the diagonal of
    ``W``: each pixel's noise precision as a multiple of λ, and 0 where a pixel carries no data.
    """

    blur: Blur
    prior: Prior
    noise_precision: float
    prior_precision: float
    data_weights: Array | None = None

    @property
    def is_stationary(self) -> bool:
        """Whether ``H`` is one and the same stencil everywhere but at the border."""
        return self.data_weights is None and self.prior.weights is None

    def apply(self, scene: Array) -> Array:
        """``H x``, in the precision of ``x``."""
        return self.pull_back(self.blur.forward(scene), self.prior.increments(scene))

    def pull_back(self, image: Array, increments: list[Array] | None = None) -> Array:
        """``λ Aᵀ W image + δ Dᵀ W increments``. Overwrites its arguments."""
        if self.noise_precision != 1:
            image *= self.noise_precision
        if self.data_weights is not None:
            image *= self.data_weights
        scene = self.blur.adjoint(image)
        if increments is not None:
            self.prior.add_adjoint(self.prior.weigh(increments, self.prior_precision), scene)
        return scene
