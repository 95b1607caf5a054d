"""Whether a run is long enough: R-hat, effective sample size, and a verdict in plain words.

R-hat and ESS are the rank-normalised, split-chain ones of Vehtari, Gelman, Simpson, Carpenter and
Bürkner (2021). Every function takes arrays shaped (chains, draws).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hpcdeblur.model.types import Array

_FEWEST_DRAWS = 8
#: Enough independent draws to give an average's SD to about 10%.
_WANTED_DRAWS = 48
#: Correlated draws need more, since their ESS is itself an estimate.
_WANTED_ESS = 100
_WANTED_RHAT = 1.05
#: Chains that are each stuck at a different value have an infinite R-hat, which JSON cannot hold.
_LARGEST_RHAT = 1000.0
#: The chance that one test on one trace takes independent draws for correlated ones.
_FALSE_ALARM = 5e-5


@dataclass(frozen=True)
class Assessment:
    """The verdict on a run. `dataclasses.asdict` makes it fit for JSON.

    None stands for a figure that does not exist, as for a constant or very short trace.
    ``sd_error`` is the relative Monte Carlo error of the SD at the worst probe pixel.
    """

    rhat: dict[str, float | None]
    ess: dict[str, float | None]
    worst_rhat: float | None
    least_ess: float | None
    sd_error: float | None
    warnings: tuple[str, ...]


def rhat(chains: ArrayLike) -> float:
    """Near 1 if the chains agree, and NaN if constant or too short. One chain is cut in two."""
    from arviz_stats.base import array_stats

    values = np.atleast_2d(chains)
    if not _can_be_judged(values):
        return math.nan
    if len(values) == 1:
        values = values[0, values.shape[1] % 2 :].reshape(2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return min(float(array_stats.rhat(values)), _LARGEST_RHAT)


def ess(chains: ArrayLike) -> float:
    """How many independent draws the chains are worth, or NaN if constant or too short."""
    from arviz_stats.base import array_stats

    values = np.atleast_2d(chains)
    return float(array_stats.ess(values)) if _can_be_judged(values) else math.nan


def sd_error(effective_draws: float) -> float:
    """The relative Monte Carlo error of the SD of this many independent normal draws."""
    return 1 / math.sqrt(2 * effective_draws)


def assess(traces: Mapping[str, Array]) -> Assessment:
    """Judge a run by its traces. Those of probe pixels have names that start with "pixel".

    From a hundred draws R-hat and ESS scatter widely, and the worst of a dozen traces always looks
    bad. So a trace counts against the run only if independent draws could hardly have produced it.
    """
    arrays = {name: np.atleast_2d(trace) for name, trace in traces.items()}
    chains, draws = min((values.shape for values in arrays.values()), default=(1, 0))
    judged = [name for name, values in arrays.items() if _can_be_judged(values)]
    rhats = {name: rhat(arrays[name]) for name in judged}
    sizes = {name: ess(arrays[name]) for name in judged}
    apart = [name for name in judged if rhats[name] > _chance_rhat(*arrays[name].shape)]
    sticky = [name for name in judged if name in apart or _is_correlated(arrays[name])]

    warnings = [
        f"The trace of {name} holds values that are not finite, so the run cannot be trusted."
        for name, values in arrays.items()
        if not np.isfinite(values).all()
    ]
    each = " a chain" if chains > 1 else ""
    slowest = min(sticky, key=sizes.__getitem__, default=None)
    worst = max(apart, key=rhats.__getitem__, default=None)
    if slowest is not None and sizes[slowest] < _WANTED_ESS:
        needed = _round_up(1.2 * draws * _WANTED_ESS / sizes[slowest])
        warnings.append(
            f"The run is too short: its {chains * draws} draws of {slowest} are worth only about "
            f"{sizes[slowest]:.0f} independent ones. About {needed} draws{each} should do."
        )
    elif draws < _FEWEST_DRAWS or chains * draws < _WANTED_DRAWS:
        needed = max(math.ceil(_WANTED_DRAWS / chains), _FEWEST_DRAWS)
        warnings.append(
            f"The run is too short for a dependable SD: it needs at least {needed} draws{each} "
            f"and has {draws}."
        )
    if worst is not None and rhats[worst] > _WANTED_RHAT:
        parts = "The chains" if chains > 1 else "The early and late parts of the chain"
        warnings.append(
            f"{parts} disagree about {worst}: R-hat is {rhats[worst]:.2f} and should be under "
            f"{_WANTED_RHAT}. Draw more samples, or use a longer burn-in."
        )
    effective = min([chains * draws, *(sizes[name] for name in sticky if name.startswith("pixel"))])
    return Assessment(
        rhat={name: rhats.get(name) for name in arrays},
        ess={name: sizes.get(name) for name in arrays},
        worst_rhat=max(rhats.values(), default=None),
        least_ess=min(sizes.values(), default=None),
        sd_error=sd_error(effective) if chains * draws > 1 else None,
        warnings=tuple(warnings),
    )


def _can_be_judged(values: Array) -> bool:
    if values.shape[1] < _FEWEST_DRAWS or not np.isfinite(values).all():
        return False
    return bool(np.ptp(values) > 0)


def _chance_rhat(chains: int, draws: int) -> float:
    """The R-hat that independent draws rarely exceed: ``n (R² − 1) + 1`` has an F distribution."""
    pieces = 2 * max(chains, 2)
    length = chains * draws // pieces
    spread = special.fdtri(pieces - 1, pieces * (length - 1), 1 - _FALSE_ALARM)
    return math.sqrt(1 + (spread - 1) / length)


def _is_correlated(values: Array) -> bool:
    """Whether the lag-1 correlation is positive beyond reasonable doubt."""
    centred = values - values.mean(dtype=np.float64)
    correlation = np.sum(centred[:, 1:] * centred[:, :-1]) / np.sum(centred**2)
    return bool(correlation * math.sqrt(values.size) > -special.ndtri(_FALSE_ALARM))


def _round_up(count: float) -> int:
    """To two significant figures."""
    unit = 10 ** max(math.floor(math.log10(count)) - 1, 0)
    return math.ceil(count / unit) * unit
