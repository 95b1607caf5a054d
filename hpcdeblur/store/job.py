"""The batch job that drives a run: its entry in the control record, and what SLURM says of it."""

import os
import re
from pathlib import Path
from typing import NamedTuple, NotRequired, TypedDict

from hpcdeblur.errors import ClusterError
from hpcdeblur.store.controller import call, without_tokens

#: The states of a job that will not run again.
ENDED = frozenset(
    {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "GONE"}
    | {"NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
)
# Reasons for waiting that time will not mend. Limits on nodes, accounts and QOS come and go.
_HOPELESS = re.compile(
    r"PartitionTimeLimit|BadConstraints|QOSMin|PerJob|PerNode|MaxMemPerLimit|NeverSatisfied"
)
# Holds that follow a mishap. SLURM shows some as a state, and some as a pending job's reason.
_HELD_STATES = "RESV_DEL_HOLD", "REQUEUE_HOLD", "SPECIAL_EXIT"
_HELD_REASONS = re.compile(r"requeued.*held|JobHoldMaxRequeue|ReservationDeleted")
_HELD_ON_PURPOSE = "JobHeldUser", "JobHeldAdmin"
_TIMES = "SubmitTime", "StartTime", "EndTime", "PreemptTime"
_FIELDS = "JobID", "State", "RestartCnt", *_TIMES, "Reason", "Name"


class Job(TypedDict):
    id: str
    #: Ids come round again, and other clusters have the same ones.
    name: str
    #: A copy of a store is not driven by the original's job.
    store: str
    restarts: int
    log: str | None
    #: Where it is not the default one.
    cluster: NotRequired[str | None]


class Sighting(NamedTuple):
    """A line of the queue."""

    state: str
    restarts: int = 0
    #: In seconds on the controller's clock, which is never to be compared with another.
    submitted: int | None = None
    start: int | None = None
    end: int | None = None
    preempted: int | None = None
    reason: str = ""
    name: str = ""

    @property
    def is_hopeless(self) -> bool:
        """SLURM accepts some jobs that it will never start, and only the queue says so."""
        return bool(_HOPELESS.search(self.reason))

    @property
    def is_stranded(self) -> bool:
        """Held after a mishap, until somebody notices. A new job might start."""
        is_pending = self.state == "PENDING"
        return self.state in _HELD_STATES or bool(is_pending and _HELD_REASONS.search(self.reason))

    @property
    def cause(self) -> str:
        return f"{self.state}, {self.reason}" if self.state in _HELD_STATES else self.reason

    def waiting_for(self, number: str) -> str | None:
        """SLURM's reason and, if waiting will not help, what to do."""
        if self.is_stranded or self.reason in _HELD_ON_PURPOSE:
            remedy = f"Free it with `scontrol release {number}`, or stop the run and start it again"
            return f"{self.cause}: job {number} is held. {remedy}"
        if self.is_hopeless:
            return (
                f"{self.cause}: job {number} cannot start. Stop the run, and mend the cluster file"
            )
        return None if self.reason == "None" else self.reason


def read_queue(
    cluster: str | None = None, patience: float | None = None, job: str | None = None
) -> dict[str, Sighting]:
    """One job, or all of this user's, by id. Those that ended minutes ago are still listed."""
    columns = ",".join(f"{field}:|" for field in _FIELDS)
    which = f"--jobs={job}" if job else f"--user={os.getuid()}"
    words = "squeue", "--noheader", "--all", "--states=all", which, f"--Format={columns}"
    queue = {}
    for line in call(*words, cluster=cluster, patience=patience).splitlines():
        # Other lines name a cluster, or are a site's notices.
        if line.count("|") >= len(_FIELDS):
            number, state, restarts, *times, reason, name = line.split("|", len(_FIELDS) - 1)
            submitted, start, end, preempted = (int(t) if t.isdigit() else None for t in times)
            queue[number] = Sighting(
                state, int(restarts), submitted, start, end, preempted, reason, name[:-1]
            )
    return queue


def look_up(job: Job, patience: float | None = 5) -> Sighting | None:
    """None if SLURM cannot be asked from here, or does not answer."""
    try:
        queue = read_queue(job.get("cluster"), patience, job["id"])
    except ClusterError as error:
        return Sighting("GONE") if "Invalid job id" in str(error) else None
    return next((seen for seen in queue.values() if seen.name == job["name"]), Sighting("GONE"))


def last_words(log: Path, lines: int = 3) -> str:
    """The end of a job's log, for an error message."""
    try:
        with log.open("rb") as file:
            # More than is quoted, since half a token would not be known for one.
            file.seek(max(log.stat().st_size - 20_000, 0))
            text = without_tokens(file.read().decode(errors="replace"))[-2000:]
    except OSError:
        return f"It left no log at {log}. Is that folder shared with the compute nodes?"
    # The indented lines are the frames of a traceback.
    said = [line for line in text.splitlines() if line and not line.startswith((" ", "Traceback"))]
    return "\n  ".join([f"{log} ends:", *said[-lines:]]) if said else f"{log} is empty."
