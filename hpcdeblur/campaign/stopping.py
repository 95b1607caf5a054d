"""What the traces say: the precisions' intervals, and whether the run is long enough."""

from dataclasses import asdict
from typing import Any

import numpy as np

from hpcdeblur.diagnostics.convergence import Assessment, assess
from hpcdeblur.model.types import Array
from hpcdeblur.store.manifest import Settings

_FIRST_CHECK = 50


def next_check(draws: int) -> int:
    """The first count of draws beyond this one at which ``until_rhat`` is tested.

    The counts are fixed, so where a run ends does not depend on how fast it went.
    """
    check = _FIRST_CHECK
    while check <= draws:
        check += check // 4
    return check


def has_mixed(settings: Settings, traces: dict[str, Array], draws: int) -> bool:
    if settings.until_rhat is None or next_check(draws - 1) != draws:
        return False
    worst = _assess(settings, traces).worst_rhat
    return worst is not None and worst < settings.until_rhat


def checkpoint_facts(
    settings: Settings, traces: dict[str, Array], error_share: float
) -> dict[str, Any]:
    """What ``status`` shows of a checkpoint. Denoising leaves that share of the SD's error."""
    if traces["misfit"].shape[1] <= settings.burn_in:
        return {}
    facts: dict[str, Any] = {"diagnostics": asdict(_assess(settings, traces))}
    if facts["diagnostics"]["sd_error"]:
        facts["diagnostics"]["sd_error"] *= error_share
    if settings.infer_precisions:
        noise_sd, prior = (
            traces[n][:, settings.burn_in :] for n in ("noise_sd", "prior_precision")
        )
        draws = {
            "noise_sd": noise_sd,
            "noise_precision": noise_sd**-2,
            "prior_precision": prior,
            "ratio": prior * noise_sd**2,
        }
        facts["intervals"] = {
            name: np.quantile(v, [0.05, 0.95]).tolist() for name, v in draws.items()
        }
        facts |= {
            "noise_sd": float(np.median(noise_sd)),
            "prior_precision": float(np.median(prior)),
        }
    return facts


def _assess(settings: Settings, traces: dict[str, Array]) -> Assessment:
    return assess(
        {n: values[:, settings.burn_in :] for n, values in traces.items() if n != "iterations"}
    )
