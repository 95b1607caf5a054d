"""A Gaussian Markov random field whose mean and precision both vary from pixel to pixel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.normals import normal
from hpcdeblur.model.regions import extent
from hpcdeblur.model.types import Array, Region, Shape


@dataclass(frozen=True, eq=False)
class Field:
    """A prior with a term on the increments, one on the pixels, and a linear one.

    Notes
    -----
    Minus its logarithm is δ times
    ``½ Σ w (D x − slopes)² + ½ Σ pixel_weights (x − centre)² + Σ tilt · x``, where ``w`` and ``D``
    are the Laplacian's. None stands for zeros. Draws are deviations from the posterior's mean, so
    ``slopes``, ``centre`` and ``tilt`` matter only to `add_gradient`.
    """

    laplacian: Laplacian
    slopes: Sequence[Array] | None = None
    pixel_weights: Array | None = None
    centre: Array | float = 0.0
    tilt: Array | None = None

    @property
    def is_uniform(self) -> bool:
        return False

    def diagonal(self, shape: Shape) -> Array:
        total = self.laplacian.diagonal(shape)
        return total if self.pixel_weights is None else total + self.pixel_weights

    def add_product(self, scene: Array, factor: float, out: Array) -> Array:
        return self.laplacian.add_product(scene, factor, out, self.pixel_weights)

    def part(self, patch: Region, shape: Shape) -> "Field":
        pixels = None if self.pixel_weights is None else self.pixel_weights[patch]
        return Field(self.laplacian.part(patch, shape), pixel_weights=pixels)

    def inside(self, window: Region, shape: Shape) -> "Field":
        """The same precision on a window, when the rest of the scene is held at zero."""
        if extent(window) == shape:
            return self
        # A product with a constant leaves only the increments that cross the window's border.
        ones = np.zeros(shape, np.float32)
        ones[window] = 1
        own = self.add_product(ones, 1.0, np.zeros_like(ones))[window]
        return Field(self.laplacian.part(window, shape), pixel_weights=np.ascontiguousarray(own))

    def add_gradient(self, scene: Array, factor: float, out: Array) -> Array:
        increments = self.laplacian.increments(scene)
        for values, slopes in zip(increments, self.slopes or (), strict=False):
            values -= slopes
        if self.pixel_weights is not None:
            out += factor * (self.pixel_weights * (scene - self.centre))
        if self.tilt is not None:
            out += factor * self.tilt
        return self.laplacian.add_weighted(increments, factor, out)

    def add_perturbation(
        self, rng: np.random.Generator, scene: Array, window: Region, factor: float, out: Array
    ) -> Array:
        if self.pixel_weights is not None:
            out += np.sqrt(self.pixel_weights) * normal(rng, scene.shape, factor**0.5)
        return self.laplacian.add_perturbation(rng, scene, window, factor, out)
