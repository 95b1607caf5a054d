"""The Gaussian Markov random field prior on weighted increments (Bardsley, 2013)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpcdeblur.model.types import Array, Boundary, Region, Shape

Edges = Literal["free", "periodic", "dirichlet"]

#: The prior's edge rule that belongs with each boundary rule of the blur.
EDGES: dict[Boundary, Edges] = {
    "extended": "free",
    "reflect": "free",
    "periodic": "periodic",
    "zero": "dirichlet",
}

#: From a pixel to its neighbour: down, right, and the two diagonals.
STEPS: tuple[Shape, ...] = ((1, 0), (0, 1), (1, 1), (1, -1))


@dataclass(frozen=True, eq=False)
class Prior:
    """The structure ``L = Dᵀ W D`` of the prior ``exp(−δ/2 · xᵀ L x)``.

    ``weights`` holds one array for each direction of `STEPS` in use (the first two, or all four),
    shaped like that direction's increments. Without it, there are two directions of weight 1.

    Notes
    -----
    ``(D x)[i] = x[i + step] − x[i]``. Free edges keep the pairs inside the scene, periodic ones
    wrap around, and Dirichlet ones also pair the outermost pixels with zeros beyond them.
    """

    edges: Edges = "free"
    weights: Sequence[Array] | None = None

    @property
    def steps(self) -> tuple[Shape, ...]:
        return STEPS[: 2 if self.weights is None else len(self.weights)]

    def rank(self, shape: Shape) -> int:
        """The rank of ``L``: only Dirichlet edges say anything about the overall level."""
        return shape[0] * shape[1] - (self.edges != "dirichlet")

    def shapes(self, shape: tuple[int, ...]) -> list[Shape]:
        """The shapes of the increments of a scene."""
        extra = {"free": -1, "periodic": 0, "dirichlet": 1}[self.edges]
        return [(shape[0] + extra * abs(i), shape[1] + extra * abs(j)) for i, j in self.steps]

    def increments(self, scene: Array) -> list[Array]:
        """``D x``, one array for each direction."""
        return [self._difference(scene, step) for step in self.steps]

    def add_adjoint(self, increments: Sequence[Array], scene: Array) -> Array:
        """Add ``Dᵀ d`` to ``scene`` in place, and return it."""
        for values, step in zip(increments, self.steps, strict=True):
            head, tail = _ends(step)
            if self.edges == "periodic":
                scene += np.roll(values, step, (0, 1)) - values
            elif self.edges == "dirichlet":
                scene += values[tail] - values[head]
            else:
                scene[head] += values
                scene[tail] -= values
        return scene

    def weigh(self, increments: list[Array], factor: float = 1.0) -> list[Array]:
        """Multiply increments by ``factor · W`` in place, and return them."""
        for direction, values in enumerate(increments):
            values *= factor
            if self.weights is not None:
                values *= self.weights[direction]
        return increments

    def apply(self, scene: Array) -> Array:
        """``L x``."""
        return self.add_adjoint(self.weigh(self.increments(scene)), np.zeros_like(scene))

    def _difference(self, scene: Array, step: Shape) -> Array:
        if self.edges == "periodic":
            return np.roll(scene, (-step[0], -step[1]), (0, 1)) - scene
        if self.edges == "dirichlet":
            scene = np.pad(scene, [(abs(size), abs(size)) for size in step])
        head, tail = _ends(step)
        return scene[head] - scene[tail]


def _ends(step: Shape) -> tuple[Region, Region]:
    """The pixels that a step leads to, and those that it starts from."""
    part = {0: slice(None), 1: slice(1, None), -1: slice(None, -1)}
    return (part[step[0]], part[step[1]]), (part[-step[0]], part[-step[1]])
