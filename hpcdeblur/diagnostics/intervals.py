"""Credible intervals from a limited number of draws."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from hpcdeblur.model.types import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """A measurement with its uncertainty: of a region, a line-out or an edge.

    `Run.region_mean` and `Run.edge_position` give numbers. `Run.line_out` gives arrays, with one
    value for each point of the line.

    Attributes
    ----------
    mean
        The best estimate.
    sd
        Its standard deviation.
    lower, upper
        The bounds of its credible interval.
    level
        The probability that the true value lies between the bounds.
    draws
        The measurement in each kept draw, along the first axis. All measurements of a run use the
        same draws, so their differences and ratios have the right uncertainty too.

    Examples
    --------
    The ratio of two steps of the wedge, in the run that ``hpcdeblur demo`` leaves:

    >>> run = hpcdeblur.open_run("demo/run.zarr")
    >>> thin, thick = run.region_mean("60:140,15:55"), run.region_mean("60:140,70:110")
    >>> ratio = thick.draws / thin.draws
    >>> print(f"{ratio.mean():.2f}, with an SD under 0.01: {ratio.std() < 0.01}")
    0.80, with an SD under 0.01: True
    """

    mean: Any
    sd: Any
    lower: Any
    upper: Any
    level: float
    draws: Array = field(repr=False)


def draws_for_quantiles(level: float) -> int:
    """With fewer draws than this, even their whole range holds less than ``level``."""
    return math.ceil(2 / (1 - level) - 1 - 1e-9)


def quantile(draws: Array, probability: float) -> Array:
    """The value that a further draw stays under with this probability.

    NumPy's default rule would make a 90% interval from 20 draws cover only 81%.
    """
    return np.quantile(draws, probability, axis=0, method="weibull")


def estimate(
    draws: Array, level: float, gaussian_mean: Array | None = None, lowest: float = -math.inf
) -> Estimate:
    """Summarise at least two draws. Give ``gaussian_mean`` if they are normal about a known mean.

    Normal draws, and those too few for quantiles, get Student's interval, which allows for the
    error of their SD, and is cut off at the ``lowest`` value that the quantity can have.
    """
    count, tail = len(draws), (1 - level) / 2
    if gaussian_mean is not None:
        mean = gaussian_mean
        sd = np.sqrt(np.mean((draws - mean) ** 2, axis=0))
        reach = -special.stdtrit(count, tail) * sd
    else:
        mean, sd = draws.mean(axis=0), draws.std(axis=0, ddof=1)
        reach = -special.stdtrit(count - 1, tail) * sd * math.sqrt(1 + 1 / count)
    lower, upper = np.maximum(mean - reach, lowest), mean + reach
    if gaussian_mean is None and count >= draws_for_quantiles(level):
        lower, upper = quantile(draws, tail), quantile(draws, 1 - tail)
    if draws.ndim == 1:
        return Estimate(float(mean), float(sd), float(lower), float(upper), level, draws)
    return Estimate(mean, sd, lower, upper, level, draws)
