"""The control record, through which a driver and the ``status`` and ``stop`` commands talk."""

from pathlib import Path
from typing import Any

from hpcdeblur.store.history import committed
from hpcdeblur.store.lock import is_locked
from hpcdeblur.store.manifest import read_manifest
from hpcdeblur.store.records import DamagedFile, read_record, write_record, writing


def read_control(root: Path) -> dict[str, Any]:
    """Empty if damaged: no result depends on it."""
    try:
        return read_record(root / "control")
    except DamagedFile:
        return {}


def update_control(root: Path, **changes: Any) -> None:
    """Only the holder of the writer's lock may call this."""
    write_record(root / "control", read_control(root) | changes)


def samples_target(root: Path) -> int:
    for record in read_control(root), *committed(root):
        if "samples_target" in record:
            return record["samples_target"]
    return read_manifest(root)["settings"]["samples"]


def request_stop(root: Path) -> None:
    with writing(_stop_file(root)):
        _stop_file(root).touch()


def stop_is_requested(root: Path) -> bool:
    return _stop_file(root).exists()


def clear_stop(root: Path) -> None:
    with writing(_stop_file(root)):
        _stop_file(root).unlink(missing_ok=True)


def read_status(root: Path) -> dict[str, Any]:
    settings = read_manifest(root)["settings"]
    # In this order, a driver that ends meanwhile is not taken for one that died.
    was_live = is_locked(root)
    control, checkpoint = read_control(root), next(iter(committed(root)), {})
    done, target = checkpoint.get("draws", 0), samples_target(root)
    state, error = control.get("state", "stopped"), control.get("error")
    if state == "running" and not (was_live or is_locked(root)):
        state, error = (
            "failed",
            "The driver ended without warning. Continue with `hpcdeblur resume`.",
        )
    elif state == "complete" and done < target:
        state, error = (
            "failed",
            "The last checkpoint is damaged. Repair it with `hpcdeblur resume`.",
        )
    is_running = state == "running"
    return {
        "state": state,
        "error": error if state == "failed" else None,
        "samples_done": done,
        "samples_drawn": control.get("samples_drawn", done) if is_running else done,
        "samples_target": target,
        "chains": settings["chains"],
        "noise_sd": checkpoint.get("noise_sd", settings["noise_sd"]),
        "prior_precision": checkpoint.get("prior_precision", settings["prior_precision"]),
        "intervals": checkpoint.get("intervals"),
        "seconds_per_sweep": control.get("seconds_per_sweep"),
        "seconds_left": control.get("seconds_left") if is_running else None,
        "dashboard": control.get("dashboard") if is_running else None,
        "diagnostics": checkpoint.get("diagnostics"),
    }


def _stop_file(root: Path) -> Path:
    return root / "control" / "stop"
