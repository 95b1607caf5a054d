"""The batch job that drives a run: its entry in the control record, and what SLURM says of it."""

import os
import subprocess
from pathlib import Path
from typing import NamedTuple, TypedDict

#: The states of a job that will not run again.
ENDED = frozenset(
    {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "GONE"}
    | {"NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
)
_FIELDS = "State", "RestartCnt", "StartTime", "EndTime", "PreemptTime", "Reason", "Name"


class Job(TypedDict):
    id: str
    #: Ids come round again, and other clusters have the same ones.
    name: str
    #: A copy of a store is not driven by the original's job.
    store: str
    restarts: int
    log: str | None


class Sighting(NamedTuple):
    state: str
    restarts: int = 0
    #: In seconds since 1970, or None where SLURM gives no time.
    start: int | None = None
    end: int | None = None
    is_preempted: bool = False
    reason: str = ""


def look_up(job: Job) -> Sighting | None:
    """None if SLURM cannot be asked from here, or does not answer."""
    columns = ",".join(f"{field}:|" for field in _FIELDS)
    words = ["squeue", "--noheader", "--states=all", f"--jobs={job['id']}", f"--Format={columns}"]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SQUEUE_")}
    try:
        answer = subprocess.run(
            words,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            env=environment | {"SLURM_TIME_FORMAT": "%s"},
            timeout=10,
            start_new_session=True,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    if answer.returncode and "Invalid job id" not in answer.stderr:
        return None
    for line in answer.stdout.splitlines():
        state, restarts, *times, reason, name = line.split("|", len(_FIELDS) - 1)
        if name == f"{job['name']}|":
            start, end, preempted = (int(time) if time.isdigit() else None for time in times)
            return Sighting(state, int(restarts), start, end, bool(preempted), reason)
    return Sighting("GONE")


def last_words(log: Path, lines: int = 3) -> str:
    """The end of a job's log, for an error message."""
    try:
        with log.open("rb") as file:
            file.seek(max(log.stat().st_size - 2000, 0))
            text = file.read().decode(errors="replace")
    except OSError:
        return f"It left no log at {log}. Is that folder shared with the compute nodes?"
    # The indented lines are the frames of a traceback.
    said = [line for line in text.splitlines() if line and not line.startswith((" ", "Traceback"))]
    return "\n  ".join([f"{log} ends:", *said[-lines:]]) if said else f"{log} is empty."
