"""The driver's own batch job: when it will end, and how it goes on in another."""

import logging
import math
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcdeblur.campaign.slurm import commands
from hpcdeblur.errors import ClusterError
from hpcdeblur.store.job import Job, look_up
from hpcdeblur.store.status import driver_job, read_control, update_control

logger = logging.getLogger(__name__)

_LOOK_SECONDS = 30
_LEAD_SECONDS = 120
#: What it takes to release the workers and call scontrol.
_EXIT_SECONDS = 8


class Requeue(Exception):
    """The run is saved and marked as queued. Its job, the argument, must be requeued."""


def own_job(root: Path) -> Job | None:
    """The job that this process runs in, if its script allows it to be requeued."""
    given = os.environ
    if "SLURM_JOB_ID" not in given or given.get(commands.REQUEUE_VARIABLE) != "1":
        return None
    number = given["SLURM_JOB_ID"]
    # One task of an array has the id of the whole, and would requeue every other.
    if "SLURM_ARRAY_TASK_ID" in given:
        number = f"{given['SLURM_ARRAY_JOB_ID']}_{given['SLURM_ARRAY_TASK_ID']}"
    known = driver_job(root, read_control(root))
    return Job(
        id=number,
        name=given.get("SLURM_JOB_NAME", ""),
        store=str(root.resolve()),
        restarts=int(given.get("SLURM_RESTART_COUNT", 0)),
        log=known["log"] if known and known["id"] == number else None,
    )


class Clock:
    """Reads the job's end from SLURM, whose own warning signal can come a minute early.

    It asks again now and then, since pre-emption with a grace time brings the end forward.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.was_preempted, self._has_asked_why = job, False, False
        self._end, self._lead, self._next_look = math.inf, 0.0, 0.0

    def is_running_out(self, needed: float) -> bool:
        """Whether it is time to leave, if a step and a checkpoint take ``needed`` seconds."""
        return self._seconds_left() < max(self._lead, 2 * needed + _EXIT_SECONDS)

    def has_run_out(self) -> bool:
        return self._seconds_left() < _EXIT_SECONDS

    def requeue_if_preempted(self) -> None:
        """After SIGTERM. Some sites cancel what they pre-empt, and SIGKILL may be seconds away."""
        if self._has_asked_why:
            return
        self._has_asked_why, seen = True, look_up(self.job)
        if seen and seen.is_preempted and seen.restarts == self.job["restarts"]:
            try:
                commands.call("scontrol", "requeue", self.job["id"])
            except ClusterError as error:
                logger.warning("The job was pre-empted, and cannot be requeued. %s", error)

    def _seconds_left(self) -> float:
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _LOOK_SECONDS
            seen = look_up(self.job)
            if seen and seen.state == "RUNNING" and seen.start and seen.end:
                self._end = seen.end
                self._lead = min(_LEAD_SECONDS, (seen.end - seen.start) / 4)
                if seen.is_preempted:
                    self._lead, self.was_preempted = math.inf, True
        return self._end - time.time()


def mark_for_requeue(root: Path, clock: Clock, has_advanced: bool) -> None:
    """One idle job may have met a full queue. Two in a row would go on for ever."""
    is_idle = not (has_advanced or clock.was_preempted)
    if is_idle and read_control(root).get("was_idle"):
        update_control(root, was_idle=False)
        raise ClusterError(
            "Two jobs in a row ended before they could save anything, so this one is not "
            "requeued. Give the driver a longer walltime, then `hpcdeblur submit` the run again."
        )
    update_control(root, state="queued", was_idle=is_idle)


@contextmanager
def requeueing() -> Iterator[None]:
    """Requeue first and release the workers afterwards, since time may be short."""
    try:
        yield
    except Requeue as request:
        [job] = request.args
        logger.info("The run is saved, and will go on when job %s starts again.", job)
        # SLURM answers with SIGTERM, perhaps before scontrol has returned.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        commands.call("scontrol", "requeue", job)
        sys.exit(0)
