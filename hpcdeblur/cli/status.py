"""The ``status`` command."""

import json
from collections import Counter
from datetime import timedelta
from pathlib import Path
from typing import Any

from hpcdeblur.campaign import closing
from hpcdeblur.cli import flags
from hpcdeblur.store.status import read_status

_FAILURES_SHOWN = 10
_PRECISIONS = {
    "noise_sd": "Noise SD",
    "noise_precision": "Noise precision λ",
    "prior_precision": "Prior precision δ",
    "ratio": "δ/λ",
}


def status(store: flags.RunStore, as_json: flags.Json = False) -> None:
    """Show how far a run has come, and whether it can be believed."""
    facts = read_status(store)
    if as_json:
        print(json.dumps(facts))
    else:
        print_status(facts, store)


def print_status(facts: dict[str, Any], store: Path) -> None:
    chains = f" in each of {facts['chains']} chains" if facts["chains"] > 1 else ""
    saved = f"{facts['samples_done']} of {facts['samples_target']} draws saved"
    frames, failures = facts["frames"] or [], []
    if frames:
        counts = Counter(frame["state"] for frame in frames)
        saved = f"{counts['complete']} of {len(frames)} frames complete"
        chains = "".join(f", {counts[s]} {s}" for s in ("running", "failed") if counts[s])
        failures = [f"Frame {n}: {f['error']}" for n, f in enumerate(frames) if f["error"]]
    print(f"{store}: {facts['state']}, {saved}{chains}")
    rows = {}
    for name, label in _PRECISIONS.items():
        parts = [f"{facts[name]:.4g}"] if facts.get(name) else []
        if facts["intervals"]:
            parts.append("90% within {:.4g} to {:.4g}".format(*facts["intervals"][name]))
        rows[label] = ", ".join(parts)
    if facts["seconds_per_sweep"]:
        rows["Time a sweep"] = f"{facts['seconds_per_sweep']:.3g} s"
    if facts["seconds_left"] is not None:
        start = "" if frames else f", from draw {facts['samples_drawn']}"
        rows["Time left"] = f"{timedelta(seconds=round(facts['seconds_left']))}{start}"
    if facts["state"] in ("queued", "running"):
        rows["Job"] = facts["job"]
    rows["Waiting for"] = facts["waiting_for"]
    rows |= {"Log": facts["log"], "Dashboard": facts["dashboard"], "Tunnel to it": facts["tunnel"]}
    verdict = facts["diagnostics"] or {}
    if verdict.get("worst_rhat") and facts["chains"] > 1:
        rows["Worst R-hat"] = f"{verdict['worst_rhat']:.3f}"
    if verdict.get("sd_error"):
        rows["Error of the SD"] = (
            f"{verdict['sd_error']:.1%} at a typical pixel, from the number of draws"
        )
    for label, value in rows.items():
        if value:
            print(f"  {label:<19}{value}")
    failures = [line for line in failures[:_FAILURES_SHOWN] if line not in (facts["error"] or "")]
    for sentence in filter(None, [facts["error"], *failures]):
        print(sentence)
    for warning in closing.shown(facts):
        print(f"Warning: {warning}")
