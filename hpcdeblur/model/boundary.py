"""What lies outside the frame."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpcdeblur.model.registry import Registry
from hpcdeblur.model.types import Array, Shape

#: Pixels before and after the frame, on each axis.
Margins = tuple[Shape, Shape]


@dataclass(frozen=True)
class Boundary:
    """A rule for the light that enters the frame from outside."""

    name: str
    #: How `numpy.pad` continues the scene, or None if the margins are unknown and part of it.
    padding: Literal["symmetric", "wrap", "constant"] | None
    #: The transform that diagonalises the smooth prior's posterior, or nearly so.
    basis: Literal["fourier", "cosine"] | None = None

    @property
    def is_open(self) -> bool:
        """Whether nothing is assumed outside. Only then is a tile a problem of the same kind."""
        return self.padding is None

    @property
    def wraps(self) -> bool:
        return self.padding == "wrap"

    @property
    def is_dark(self) -> bool:
        """Whether the scene is tied to zeros outside, so that its overall level matters."""
        return self.padding == "constant"

    def pad(self, scene: Array, margins: Margins) -> Array:
        """The scene with its margins."""
        return scene if self.padding is None else np.pad(scene, margins, self.padding)

    def sources(self, size: int, margin: Shape) -> Array:
        """Along one axis, the pixel that `pad` puts in each place, or −1 for darkness."""
        pixels = np.arange(1, size + 1)
        return (pixels if self.padding is None else np.pad(pixels, margin, self.padding)) - 1

    def fold(self, padded: Array, margins: Margins) -> Array:
        """The adjoint of `pad`."""
        for before, after in () if self.is_open else margins:
            size = len(padded) - before - after
            sources, folded = self.sources(size, (before, after)), padded[before:][:size].copy()
            for row in (*range(before), *range(before + size, len(padded))):
                if sources[row] >= 0:
                    folded[sources[row]] += padded[row]
            padded = folded.T
        return padded


EXTENDED = Boundary("extended", None)
PERIODIC = Boundary("periodic", "wrap", "fourier")
BOUNDARIES: Registry[Boundary] = Registry(
    "boundary",
    EXTENDED,
    Boundary("reflect", "symmetric", "cosine"),
    PERIODIC,
    Boundary("zero", "constant"),
)
