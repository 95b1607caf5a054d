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


class Tally(NamedTuple):
    """One block's sums, and the precisions with which it drew."""

    solve: SolveInfo
    noise_precision: float
    prior_precision: float
    misfit: Quadratic = Quadratic()
    roughness: Quadratic = Quadratic()
    step_energy: float = 0.0


@dataclass(frozen=True)
class Summary:
    """All that a chain's next sweep needs, apart from the blocks, after ``sweeps`` of them."""

    sweeps: int
    noise_precision: float
    prior_precision: float
    stretch: float = 1.0
    best_sweep: int = -1
    best_misfit: float | None = None


def first_summary(target: Target, chain: int) -> Summary:
    """Chain 0 starts at the estimates, and the others up to a factor of 2 away."""
    spread = [1.0, 1.0]
    if chain and target.redraws_precisions:
        spread = (2 ** stream(target.seed, chain, 0, 0).uniform(-1, 1, 2)).tolist()
    return Summary(0, spread[0], spread[1] * target.ratio)


def summarise(
    target: Target, chain: int, previous: Summary, tallies: list[Tally]
) -> tuple[Summary, dict[str, float]]:
    """The next summary, and this sweep's row of the traces, in the user's units.

    The sums are exactly rounded, so the order of the tallies does not matter.
    """
    sweep = previous.sweeps
    if failed := sum(not tally.solve.converged for tally in tallies):
        raise SolverError(
            f"{failed} of {len(tallies)} block solves stopped short in sweep {sweep + 1}, so the "
            "draw is not exact. Check the noise SD, the prior precision and the PSF, and that a "
            "noise map has no SDs hundreds of times below its median."
        )
    misfit = _total(tally.misfit for tally in tallies)
    fit = float(misfit.at(1.0))
    best = previous.best_sweep, previous.best_misfit
    if sweep >= target.burn_in and (previous.best_misfit is None or fit < previous.best_misfit):
        best = sweep, fit
    following = previous.noise_precision, previous.prior_precision, 1.0
    if target.redraws_precisions:
        roughness = _total(tally.roughness for tally in tallies)
        rng = stream(target.seed, chain, sweep)
        following = draw_precisions(rng, misfit, roughness, target.counts, target.ratio)
    row = {
        "noise_sd": target.noise_sd / math.sqrt(tallies[0].noise_precision),
        "prior_precision": target.prior_precision * (tallies[0].prior_precision / target.ratio),
        "misfit": fit / target.observed,
        "iterations": sum(tally.solve.iterations for tally in tallies) / len(tallies),
    }
    if target.noiseless:
        row["step"] = math.sqrt(math.fsum(tally.step_energy for tally in tallies))
    return Summary(sweep + 1, *following, *best), row


def _total(parts: Iterable[Quadratic]) -> Quadratic:
    return Quadratic(*(math.fsum(terms) for terms in zip(*parts, strict=True)))
