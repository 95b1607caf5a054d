"""The driver's own batch job: when it will end, and how it goes on in another."""

import logging
import math
import os
import signal
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

from hpcdeblur.campaign.slurm.successor import Successor, like
from hpcdeblur.errors import ClusterError
from hpcdeblur.store.controller import REQUEUE_VARIABLE, Unanswered, attempts, call
from hpcdeblur.store.job import Job, look_up
from hpcdeblur.store.status import driver_job, read_control, update_control

logger = logging.getLogger(__name__)

_LOOK_SECONDS = 30
_LEAD_SECONDS = 120
#: What it takes to release the workers and call scontrol.
_EXIT_SECONDS = 8
_MOST_SKEW = 900


class NeedsNewJob(ClusterError):
    """The run cannot go on in this allocation, but may in another."""


def own_job(root: Path) -> Job | None:
    """The job that this process runs in, if its script allows it to be requeued."""
    given = os.environ
    if "SLURM_JOB_ID" not in given or given.get(REQUEUE_VARIABLE) != "1":
        return None
    number = given["SLURM_JOB_ID"]
    # One task of an array has the id of the whole, and would requeue every other.
    if "SLURM_ARRAY_TASK_ID" in given:
        number = f"{given['SLURM_ARRAY_JOB_ID']}_{given['SLURM_ARRAY_TASK_ID']}"
    job = Job(
        id=number,
        name=given.get("SLURM_JOB_NAME", ""),
        store=str(root.resolve()),
        restarts=int(given.get("SLURM_RESTART_COUNT", 0)),
        log=None,
        cluster=given.get("SLURM_CLUSTER_NAME") if "SLURM_CLUSTERS" in given else None,
    )
    if (known := driver_job(root, read_control(root))) and known["id"] == number:
        job["log"], job["cluster"] = known["log"], known.get("cluster") or job["cluster"]
    return job


def _job_age() -> float:
    """Seconds since this node began the job. No time of day comes into it."""
    script = process = psutil.Process()
    with suppress(psutil.Error):
        for parent in process.parents():
            if parent.name() == "slurmstepd":
                script = parent
                break
    born = script.create_time() - psutil.boot_time()
    return max(time.clock_gettime(time.CLOCK_BOOTTIME) - born, 0.0)


class Clock:
    """Reads the job's length from SLURM, whose own warning signal can come a minute early.

    It asks again now and then, since pre-emption with a grace time brings the end forward, and
    suspension puts it off.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.was_preempted, self._has_asked_why = job, False, False
        self._began, self._length, self._lead = time.monotonic() - _job_age(), math.inf, 0.0
        #: SLURM goes on showing the time of a pre-emption that only suspended the job.
        self._survived: int | None = None
        self._next_look = 0.0

    def is_running_out(self, needed: float) -> bool:
        """Whether it is time to leave, if a step and a checkpoint take ``needed`` seconds."""
        return self._seconds_left() < max(self._lead, 2 * needed + _EXIT_SECONDS)

    def has_run_out(self) -> bool:
        return self._seconds_left() < _EXIT_SECONDS

    def was_evicted(self) -> bool:
        """After SIGTERM, once: whether it came from pre-emption or the time limit."""
        if self._has_asked_why:
            return False
        self._has_asked_why, seen = True, look_up(self.job, patience=5)
        if seen is None or seen.restarts != self.job["restarts"]:
            return False
        self.was_preempted = seen.preempted not in (None, self._survived)
        return self.was_preempted or seen.reason == "TimeLimit"

    def look(self) -> None:
        seen = look_up(self.job, patience=_LOOK_SECONDS / 2)
        if not (seen and seen.state == "RUNNING" and seen.start and seen.end):
            return
        if seen.restarts == self.job["restarts"]:
            # No node whose clock was this far out could talk to SLURM, so the job is older than it
            # looks from here, as in a container.
            if (age := time.time() - seen.start) > time.monotonic() - self._began + _MOST_SKEW:
                self._began = time.monotonic() - age
            length = seen.end - seen.start
            if length > self._length:
                self._survived = seen.preempted
            self.was_preempted = seen.preempted not in (None, self._survived)
            self._lead = max(self._lead, min(_LEAD_SECONDS, length / 4))
            self._length = length

    def _seconds_left(self) -> float:
        now = time.monotonic()
        if now >= self._next_look:
            # After a long gap the job was most likely suspended, and its end has moved.
            is_stale = now > self._next_look + _LOOK_SECONDS
            self._next_look = now + _LOOK_SECONDS
            # Otherwise sampling need not wait for the controller.
            looking = threading.Thread(target=self.look, daemon=True)
            looking.start()
            looking.join(_EXIT_SECONDS if is_stale else 0)
        return self._began + self._length - time.monotonic()


def mark_for_requeue(root: Path, clock: Clock, has_advanced: bool, cause: str = "") -> None:
    """One idle job may have met a full queue. Two in a row would go on for ever."""
    is_idle = not (has_advanced or clock.was_preempted)
    if is_idle and read_control(root).get("was_idle"):
        update_control(root, was_idle=False)
        raise ClusterError(
            "Two jobs in a row ended before they could save anything, so this one is not requeued. "
            + (cause or "Give the driver a longer walltime, then `hpcdeblur submit` the run again.")
        )
    update_control(root, state="queued", was_idle=is_idle)


def hand_over(root: Path, job: Job, successor: Successor | None) -> None:
    """Requeue the job, or else queue another. The caller holds the store's lock."""
    # SLURM answers with SIGTERM, perhaps before scontrol has returned.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if not requeue(job):
        after = f"--dependency=afterany:{job['id']}"
        job = (successor or like(job)).queue(root.resolve(), after)
        update_control(root, job=job)
    logger.info("The run is saved, and will go on when job %s starts.", job["id"])


def requeue(job: Job) -> bool:
    """Returns whether the job will run again."""
    for _ in attempts():
        # An unanswered request may have been obeyed, and a second would end the new start.
        seen = look_up(job, patience=None)
        if seen and (seen.state == "PENDING" or seen.restarts > job["restarts"]):
            return True
        try:
            call("scontrol", "requeue", job["id"], cluster=job.get("cluster"), patience=0)
        except Unanswered:
            continue
        except ClusterError as error:
            if "pending execution" in str(error):
                return True
            logger.warning("Job %s cannot be requeued. %s", job["id"], error)
            return False
        return True
    return False
