"""Running sums of a block's draws, and its part of the draw that fits best."""

from dataclasses import dataclass, field

import numpy as np

from hpcdeblur.model.types import Array, Shape


@dataclass(eq=False)
class Moments:
    total: Array
    squares: Array
    best: Array
    #: Draws by sweep, held until the other blocks have reported and the best is known.
    candidates: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def empty(cls, shape: Shape) -> "Moments":
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(shape, np.float32))

    def add(self, sweep: int, draw: Array) -> None:
        self.candidates[sweep] = draw
        self.total += draw
        self.squares += np.square(draw)

    def choose(self, sweeps_judged: int, best_sweep: int) -> None:
        for sweep in [sweep for sweep in self.candidates if sweep < sweeps_judged]:
            draw = self.candidates.pop(sweep)
            if sweep == best_sweep:
                self.best = draw


def standard_deviation(total: Array, squares: Array, count: int) -> Array:
    """The sample SD. That of a single draw is its distance from the reference."""
    if count == 1:
        return np.sqrt(squares)
    return np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))
