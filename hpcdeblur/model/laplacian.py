"""The Gaussian Markov random field prior on weighted increments (Bardsley, 2013)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcdeblur.model.boundary import EXTENDED, Boundary
from hpcdeblur.model.normals import weighted_normal
from hpcdeblur.model.regions import enlarge
from hpcdeblur.model.types import LEAST_COMPILED, Array, Region, Shape

#: From a pixel to its neighbour: down, right, and the two diagonals.
STEPS: tuple[Shape, ...] = ((1, 0), (0, 1), (1, 1), (1, -1))


@dataclass(frozen=True, eq=False)
class Laplacian:
    """The structure ``L = Dᵀ W D`` of the prior ``exp(−δ/2 · xᵀ L x)``.

    ``weights`` holds one array for each direction of `STEPS` in use (the first two, or all four),
    shaped like that direction's increments. Without it, there are two directions of weight 1.
    ``offsets``, shaped alike, are the increments' mean in a draw, and are zero by default.

    Notes
    -----
    ``(D x)[i] = x[i + step] − x[i]``. The pairs lie inside the scene, unless the boundary wraps
    around, or is dark and also pairs the outermost pixels with the zeros beyond them.
    """

    boundary: Boundary = EXTENDED
    weights: Sequence[Array] | None = None
    offsets: Sequence[Array] | None = None

    @property
    def is_uniform(self) -> bool:
        return self.weights is None

    @property
    def steps(self) -> tuple[Shape, ...]:
        return STEPS[: 2 if self.weights is None else len(self.weights)]

    def rank(self, shape: Shape) -> int:
        """The rank of ``L``: only a dark boundary says anything about the overall level."""
        return shape[0] * shape[1] - (not self.boundary.is_dark)

    def shapes(self, shape: tuple[int, ...]) -> list[Shape]:
        """The shapes of the increments of a scene."""
        extra = 0 if self.boundary.wraps else 1 if self.boundary.is_dark else -1
        return [(shape[0] + extra * abs(i), shape[1] + extra * abs(j)) for i, j in self.steps]

    def part(self, patch: Region, shape: Shape) -> "Laplacian":
        parts = [values[enlarge(patch, shape, values.shape)] for values in self.weights or ()]
        return Laplacian(self.boundary, [np.ascontiguousarray(each) for each in parts] or None)

    def increments(self, scene: Array) -> list[Array]:
        """``D x``, one array for each direction."""
        return [self._difference(scene, step) for step in self.steps]

    def add_adjoint(self, increments: Sequence[Array], scene: Array) -> Array:
        """Add ``Dᵀ d`` to ``scene`` in place, and return it."""
        for values, step in zip(increments, self.steps, strict=True):
            head, tail = _ends(step)
            if self.boundary.wraps:
                scene += np.roll(values, step, (0, 1)) - values
            elif self.boundary.is_dark:
                scene += values[tail] - values[head]
            else:
                scene[head] += values
                scene[tail] -= values
        return scene

    def add_weighted(self, increments: list[Array], factor: float, out: Array) -> Array:
        """Add ``factor · Dᵀ W d`` to ``out``, and return that. Overwrites the increments."""
        for direction, values in enumerate(increments):
            values *= factor
            if self.weights is not None:
                values *= self.weights[direction]
        return self.add_adjoint(increments, out)

    def add_product(
        self, scene: Array, factor: float, out: Array, pixel_weights: Array | None = None
    ) -> Array:
        """``pixel_weights`` are added to the diagonal."""
        is_plain = len(self.steps) == 2 and not (self.boundary.wraps or self.boundary.is_dark)
        if not (is_plain and scene.dtype == np.float32 and scene.size >= LEAST_COMPILED):
            if pixel_weights is not None:
                out += factor * (pixel_weights * scene)
            return self.add_weighted(self.increments(scene), factor, out)
        from hpcdeblur.compiled.laplacian import add_laplacian

        down, across = self.weights or (None, None)
        # The kernel checks no bounds.
        assert out.shape == scene.shape
        assert pixel_weights is None or pixel_weights.shape == scene.shape
        assert self.weights is None or [w.shape for w in self.weights] == self.shapes(scene.shape)
        add_laplacian(scene, down, across, pixel_weights, np.float32(factor), out)
        return out

    def add_gradient(self, scene: Array, factor: float, out: Array) -> Array:
        return self.add_product(scene, factor, out)

    def apply(self, scene: Array) -> Array:
        """``L x``."""
        return self.add_product(scene, 1.0, np.zeros_like(scene))

    def add_perturbation(
        self, rng: np.random.Generator, scene: Array, window: Region, factor: float, out: Array
    ) -> Array:
        increments = []
        for axis, shape in enumerate(self.shapes(scene.shape)):
            weights = None if self.weights is None else self.weights[axis]
            noise = weighted_normal(rng, shape, factor, weights)
            if self.offsets is not None:
                noise += self.offsets[axis]
            # The window is zero, so only the increments across its border add to the noise.
            lines, pixels = noise.swapaxes(0, axis), scene.swapaxes(0, axis)
            start, stop = window[axis].start, window[axis].stop
            if start > 0:
                lines[start - 1] += pixels[start - 1]
            if stop < len(pixels):
                lines[stop - 1] -= pixels[stop]
            increments.append(noise)
        return self.add_weighted(increments, factor, out)

    def diagonal(self, shape: Shape) -> Array:
        """The sum of the weights that touch each pixel."""
        total = np.zeros(shape, np.float32)
        all_weights = self.weights or [np.ones(part, np.float32) for part in self.shapes(shape)]
        for weights, (down, across) in zip(all_weights, self.steps, strict=True):
            if self.boundary.wraps:
                total += weights + np.roll(weights, (down, across), (0, 1))
                continue
            if not self.boundary.is_dark:
                weights = np.pad(weights, [(down, down), (abs(across), abs(across))])
            for top, left in (0, max(-across, 0)), (down, max(across, 0)):
                total += weights[top : top + shape[0], left : left + shape[1]]
        return total

    def paired(self, increments: Sequence[Array]) -> Array:
        """The vertical and horizontal increments on one grid, by the pixel that they start from.

        Where a pixel lacks one of the two, that one is zero.
        """
        down, across = increments
        pairs = np.zeros((2, *np.maximum(down.shape, across.shape)), down.dtype)
        for place, values in zip(self.unpaired(pairs), increments, strict=True):
            place[:] = values
        return pairs

    def unpaired(self, pairs: Array) -> list[Array]:
        """Views of the increments that exist. A single plane serves both directions."""
        down, across = (pairs, pairs) if pairs.ndim == 2 else pairs
        if self.boundary.is_dark:
            return [down[:, 1:], across[1:]]
        return [down, across] if self.boundary.wraps else [down[:-1], across[:, :-1]]

    def squared_slope(self, scene: Array) -> Array:
        """``v² + h²`` on the grid of `paired`."""
        down, across = self.paired(self.increments(scene))
        return np.add(np.square(down, out=down), np.square(across, out=across))

    def _difference(self, scene: Array, step: Shape) -> Array:
        if self.boundary.wraps:
            return np.roll(scene, (-step[0], -step[1]), (0, 1)) - scene
        if self.boundary.is_dark:
            scene = np.pad(scene, [(abs(size), abs(size)) for size in step])
        head, tail = _ends(step)
        return scene[head] - scene[tail]


def _ends(step: Shape) -> tuple[Region, Region]:
    """The pixels that a step leads to, and those that it starts from."""
    part = {0: slice(None), 1: slice(1, None), -1: slice(None, -1)}
    return (part[step[0]], part[step[1]]), (part[-step[0]], part[-step[1]])
