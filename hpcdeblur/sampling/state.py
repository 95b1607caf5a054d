"""What blocks report after a sweep, and what the chain as a whole makes of it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from hpcdeblur.errors import SolverError
from hpcdeblur.sampling.precisions import Quadratic, draw_precisions
from hpcdeblur.sampling.streams import stream
from hpcdeblur.sampling.target import Target
from hpcdeblur.solvers.cg import SolveInfo


class BlockStats(NamedTuple):
    """One block's sums, and the precisions with which it drew."""

    solve: SolveInfo
    noise_precision: float
    prior_precision: float
    misfit: Quadratic = Quadratic()
    roughness: Quadratic = Quadratic()
    step_energy: float = 0.0


@dataclass(frozen=True)
class ChainState:
    """All that a chain's next sweep needs, apart from the blocks, after ``sweeps`` of them."""

    sweeps: int
    noise_precision: float
    prior_precision: float
    stretch: float = 1.0
    best_sweep: int = -1
    best_misfit: float | None = None


def first_state(target: Target, chain: int) -> ChainState:
    """Chain 0 starts at the estimates, and the others up to a factor of 2 away."""
    spread = [1.0, 1.0]
    if chain and target.redraws_precisions:
        spread = (2 ** stream(target.seed, chain, 0, 0).uniform(-1, 1, 2)).tolist()
    return ChainState(0, spread[0], spread[1] * target.ratio)


def next_state(
    target: Target, chain: int, previous: ChainState, stats: list[BlockStats]
) -> tuple[ChainState, dict[str, float]]:
    """The next state, and this sweep's row of the traces, in the user's units.

    The sums are exactly rounded, so the order of the blocks does not matter.
    """
    sweep = previous.sweeps
    if failed := sum(not part.solve.converged for part in stats):
        raise SolverError(
            f"{failed} of {len(stats)} block solves stopped short in sweep {sweep + 1}, so the "
            "draw is not exact. Check the noise SD, the prior precision and the PSF, and that a "
            "noise map has no SDs hundreds of times below its median."
        )
    misfit = _total(part.misfit for part in stats)
    fit = float(misfit.at(1.0))
    best = previous.best_sweep, previous.best_misfit
    if sweep >= target.burn_in and (previous.best_misfit is None or fit < previous.best_misfit):
        best = sweep, fit
    following = previous.noise_precision, previous.prior_precision, 1.0
    if target.redraws_precisions:
        roughness = _total(part.roughness for part in stats)
        rng = stream(target.seed, chain, sweep)
        following = draw_precisions(rng, misfit, roughness, target.dimensions, target.ratio)
    row = {
        "noise_sd": target.noise_sd / math.sqrt(stats[0].noise_precision),
        "prior_precision": target.prior.precision * (stats[0].prior_precision / target.ratio),
        "misfit": fit / target.observed,
        "iterations": sum(part.solve.iterations for part in stats) / len(stats),
    }
    if target.noiseless:
        row["step"] = math.sqrt(math.fsum(part.step_energy for part in stats))
    return ChainState(sweep + 1, *following, *best), row


def _total(parts: Iterable[Quadratic]) -> Quadratic:
    return Quadratic(*(math.fsum(terms) for terms in zip(*parts, strict=True)))
