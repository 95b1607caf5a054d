"""Running sums of a block's draws, and its part of the draw that fits best."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hpcdeblur.model.types import Array
from hpcdeblur.sampling.target import Target
from hpcdeblur.sampling.variance import denoise


def moment_types(target: Target) -> dict[str, type]:
    """The images that a block keeps of its draws. See `hpcdeblur.sampling.variance`."""
    types: dict[str, type] = {"total": np.float64, "squares": np.float64, "best": np.float32}
    if target.denoises_sd:
        types["alternating"] = np.float32
    if target.conditions_draws:
        types["conditional"] = np.float32
    return types


@dataclass(eq=False)
class Moments:
    images: dict[str, Array]
    #: Draws by sweep, held until the other blocks have reported and the best is known.
    candidates: dict[int, Array] = field(default_factory=dict)

    def add(self, sweep: int, number: int, draw: Array, spread: Array) -> None:
        """``spread`` is what the variance is estimated from: the draw, or its conditional means."""
        self.candidates[sweep], squares = draw, np.square(spread)
        self.images["total"] += draw
        self.images["squares"] += squares
        if (alternating := self.images.get("alternating")) is not None:
            (np.subtract if number % 2 else np.add)(alternating, squares, out=alternating)

    def choose(self, sweeps_judged: int, best_sweep: int) -> None:
        for sweep in [sweep for sweep in self.candidates if sweep < sweeps_judged]:
            draw = self.candidates.pop(sweep)
            if sweep == best_sweep:
                self.images["best"] = draw


def standard_deviation(
    target: Target, average: Callable[[str], Array], draws: int, chains: int
) -> Array:
    """In the user's units. ``average`` gives one of the moments' images, averaged over chains."""
    count, variance = draws * chains, average("squares") / draws
    # A single draw can only be measured from the reference.
    if count > 1 and not (target.is_gaussian and target.denoises_sd):
        variance = np.maximum(variance - (average("total") / draws) ** 2, 0) * count / (count - 1)
        count -= 1
    if target.denoises_sd:
        variance = denoise(
            variance, count, average("conditional") if target.conditions_draws else None
        )
    return target.noise_sd * np.sqrt(variance)
