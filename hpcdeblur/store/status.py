"""The control record, through which a driver and the ``status`` and ``stop`` commands talk."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpcdeblur.store.history import committed
from hpcdeblur.store.job import ENDED, Job, Sighting, last_words, look_up
from hpcdeblur.store.lock import is_locked
from hpcdeblur.store.manifest import Settings, read_root
from hpcdeblur.store.records import DamagedFile, is_there, read_record, write_record, writing
from hpcdeblur.store.stack import StackStore

_DIED = "The driver ended without warning. Continue with `hpcdeblur resume`."
_DAMAGED = "The last checkpoint is damaged. Repair it with `hpcdeblur resume`."
_FRAMES_NAMED = 10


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
    return read_root(root)["settings"]["samples"]


def request_stop(root: Path) -> None:
    with writing(_stop_file(root)):
        _stop_file(root).parent.mkdir(exist_ok=True)
        _stop_file(root).touch()


def stop_is_requested(root: Path) -> bool:
    return is_there(_stop_file(root))


def clear_stop(root: Path) -> None:
    with writing(_stop_file(root)):
        _stop_file(root).unlink(missing_ok=True)


def read_status(root: Path, by_writer: bool = False) -> dict[str, Any]:
    """``by_writer`` says that the lock is the caller's own, and so no sign of a driver."""
    manifest = read_root(root)
    settings = Settings.read(manifest)
    # In this order, a driver that ends meanwhile is not taken for one that died.
    was_live = not by_writer and is_locked(root)
    control, checkpoint = read_control(root), next(iter(committed(root)), {})
    done, target = checkpoint.get("draws", 0), samples_target(root)
    state, error = control.get("state", "stopped"), control.get("error")
    job, waiting_for = driver_job(root, control), None
    frames = _frames(StackStore(root), control, target) if "frames" in manifest else None
    if frames:
        done = min((f["samples_done"] for f in frames if f["state"] != "failed"), default=0)
    if state == "complete":
        if any(f["state"] != "complete" for f in frames) if frames else done < target:
            state, error = "failed", _DAMAGED
    elif not (was_live and state == "running"):
        seen = look_up(job) if job else None
        # Asking SLURM takes time, in which a driver may have come, or come and gone.
        if read_control(root) != control:
            return read_status(root, by_writer)
        if job and seen and _is_due(state, job, seen):
            state, waiting_for = "queued", seen.waiting_for(job["id"])
        elif by_writer or not (was_live or is_locked(root)):
            state, error = _without_driver(state, error, job, seen)
    is_running = state == "running"
    if frames:
        # Each frame has its own.
        checkpoint = {"noise_sd": None, "prior_precision": None}
        for frame in frames:
            if frame["state"] in ("running", "stopped") and frame["state"] != state:
                frame["state"] = "queued" if state in ("running", "queued") else "stopped"
    return {
        "state": state,
        "error": error if state == "failed" else None,
        "samples_done": done,
        "samples_drawn": control.get("samples_drawn", done) if is_running else done,
        "samples_target": target,
        "chains": settings.chains,
        "prior": settings.prior,
        "noise_model": settings.noise_model,
        "noise_sd": checkpoint.get("noise_sd", settings.noise_sd),
        "prior_precision": checkpoint.get("prior_precision", settings.prior_precision),
        "intervals": checkpoint.get("intervals"),
        "seconds_per_sweep": control.get("seconds_per_sweep"),
        "seconds_left": control.get("seconds_left") if is_running else None,
        "dashboard": control.get("dashboard") if is_running else None,
        "tunnel": control.get("tunnel") if is_running else None,
        "job": job and job["id"],
        "log": job and job["log"],
        "waiting_for": control.get("waiting_for") if is_running else waiting_for,
        "diagnostics": checkpoint.get("diagnostics"),
        "frames": frames,
        "warnings": _stack_warnings(frames)
        if frames
        else gather_warnings(manifest, checkpoint, control.get("fit_warnings", [])),
    }


def gather_warnings(
    manifest: dict[str, Any], checkpoint: dict[str, Any], of_fit: list[str]
) -> list[str]:
    """Every warning of a run: of its input, of its fit to the data, and of its chains."""
    of_chains = checkpoint.get("diagnostics", {}).get("warnings", [])
    return [*manifest.get("warnings", []), *of_fit, *of_chains]


def _stack_warnings(frames: list[dict[str, Any]]) -> list[str]:
    """Each warning once, after the frames that have it."""
    having = defaultdict(list)
    for number, frame in enumerate(frames):
        for warning in frame["warnings"]:
            having[warning].append(str(number))

    def label(numbers: list[str]) -> str:
        if len(numbers) == 1:
            return f"Frame {numbers[0]}"
        if len(numbers) == len(frames):
            return "Every frame"
        more = f" and {len(numbers) - _FRAMES_NAMED} more" if numbers[_FRAMES_NAMED:] else ""
        return f"Frames {', '.join(numbers[:_FRAMES_NAMED])}{more}"

    return [f"{label(numbers)}: {warning}" for warning, numbers in having.items()]


def frame_is_complete(root: Path, samples: int) -> bool:
    """A frame may have needed fewer draws than it was asked for, to reach its R-hat."""
    control = read_control(root)
    if control.get("state") != "complete":
        return False
    draws = next(iter(committed(root)), {}).get("draws", 0)
    asked = max(control.get("samples_asked", 0), draws)
    return draws >= control["samples_target"] and asked >= samples


def _frames(stack: StackStore, control: dict[str, Any], samples: int) -> list[dict[str, Any]]:
    frames = []
    for frame, root in enumerate(stack.frames):
        state, error, draws = "stopped", control.get("failures", {}).get(str(frame)), 0
        warnings = []
        # Most of a long stack's stores may be yet to come, and are not worth a search.
        if stranger := stack.stranger(frame):
            error = stranger
        elif root.exists() or control.get("state") == "complete":
            own, checkpoint = read_control(root), next(iter(committed(root)), {})
            draws = checkpoint.get("draws", 0)
            with suppress(DamagedFile):
                manifest = read_record(root)
                warnings = gather_warnings(manifest, checkpoint, own.get("fit_warnings", []))
            if frame_is_complete(root, samples):
                state, error = "complete", None
            elif own.get("state") == "running":
                state = "running"
        state = "failed" if error else state
        facts = {"store": str(root), "state": state, "samples_done": draws, "error": error}
        frames.append(facts | {"warnings": warnings})
    return frames


def driver_job(root: Path, control: dict[str, Any]) -> Job | None:
    job = control.get("job")
    return job if job and job["store"] == str(root.resolve()) else None


def _is_due(state: str, job: Job, seen: Sighting) -> bool:
    """Whether the job has yet to take up the run, for the first time or after a requeue."""
    is_requeued = seen.state == "PENDING" or seen.restarts > job["restarts"]
    return seen.state not in ENDED and (state == "queued" or is_requeued)


def _without_driver(
    state: str, error: str | None, job: Job | None, seen: Sighting | None
) -> tuple[str, str | None]:
    """What the recorded state means, given that nobody holds the lock and no job is due."""
    if state == "running":
        # SLURM takes minutes to give up a node, and then requeues its job.
        return ("running", None) if seen and seen.state not in ENDED else ("failed", _DIED)
    if state != "queued":
        return state, error
    if job is None or (seen and seen.state == "CANCELLED"):
        return "stopped", None
    if seen is None:
        return "queued", None
    log = f" {last_words(Path(job['log']))}" if job["log"] else ""
    return "failed", f"Job {job['id']} has ended, and did not take up the run.{log}"


def _stop_file(root: Path) -> Path:
    return root.absolute() / "control" / "stop"
