"""Region means, line-outs and edge positions, measured in every kept draw."""

import numpy as np

from hpcdeblur.diagnostics.averages import Area, Line
from hpcdeblur.diagnostics.edge_position import fit_steps
from hpcdeblur.diagnostics.intervals import Estimate, estimate
from hpcdeblur.model.types import Array
from hpcdeblur.store.results import Results

FEWEST_KEPT = 2

_LEAST_EXPLAINED = 0.8


def average(results: Results, place: Area | Line, level: float) -> Estimate:
    """A region's mean, or a line-out."""
    draws = _in_each_draw(results, place)
    is_gaussian = results.store.target.is_gaussian
    mean = place.average(results.mean) if is_gaussian else None
    return estimate(draws, level, mean, results.store.prior.lowest)


def edge_position(profiles: Array, level: float) -> tuple[Estimate, str | None]:
    """The distance of an edge along a line-out's draws, and any reason to doubt it."""
    steps = fit_steps(profiles)
    position, doubt = estimate(steps.positions, level), None
    if steps.explained < _LEAST_EXPLAINED:
        doubt = (
            f"One step accounts for only {steps.explained:.0%} of this line-out, so its position "
            "means little. Choose a line that crosses one edge, with level ground on both sides."
        )
    elif position.upper - position.lower > profiles.shape[1] / 3:
        doubt = (
            "The draws do not agree that this line crosses an edge. "
            "If it does, average along the edge with a larger --width."
        )
    return position, doubt


def _in_each_draw(results: Results, place: Area | Line) -> Array:
    results.require_kept(FEWEST_KEPT, "an interval")
    samples = results.store.array("samples")

    def measure(draw: int) -> Array:
        return place.average(lambda region: samples[draw, *region])

    return np.array([measure(draw) for draw in range(results.kept)])
