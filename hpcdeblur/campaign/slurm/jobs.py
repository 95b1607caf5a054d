"""Workers in jobs of their own, watched through the queue and replaced when they end.

A thread of its own talks to SLURM, so that sampling goes on while the controller is slow or down.
"""

import logging
import math
import os
import threading
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from distributed import Client

from hpcdeblur.campaign.pools import Pool
from hpcdeblur.campaign.slurm import commands
from hpcdeblur.campaign.slurm.scripts import Scripts
from hpcdeblur.errors import ClusterError
from hpcdeblur.store.controller import Unanswered
from hpcdeblur.store.job import ENDED, Sighting, last_words, read_queue

logger = logging.getLogger(__name__)

#: How long the workers that are there wait for those of a job that is starting.
_GATHER_SECONDS = 20
#: A checkpoint is saved once a job has less than this left.
_WARNING_SECONDS = 90
#: How long a job that never connected may take to show how it ended.
_COMPLETING_SECONDS = 15
_TICK_SECONDS, _LONGEST_PAUSE = 1.0, 30.0
#: Failures in a row that end a run whose workers are known to be able to start.
_MOST_FAILURES = 12
_NOT_ITS_FAULT = "CANCELLED", "PREEMPTED", "NODE_FAIL"


@dataclass
class _Job:
    """Times are on this process's monotonic clock."""

    submitted: float
    #: When it was first seen running, or last had a worker connected.
    heard: float | None = None
    gather_until: float = 0.0
    end: float = math.inf
    #: It has connected, or may have failed to only because this node was cut off.
    is_excused: bool = False
    is_saved_for: bool = False


class JobPool(Pool):
    def __init__(self, client: Client, scripts: Scripts, name: str, order: Path, jobs: int) -> None:
        super().__init__(client)
        self._scripts, self._cluster, self._wanted = scripts, scripts.cluster, jobs
        self._name, self._script = name, scripts.worker(name, order)
        self._where = commands.cluster_for(self._script)
        self._tidy = scripts.tidy(name, order.parent) if "SLURM_JOB_ID" in os.environ else None
        self.promised = jobs * self._cluster.workers_per_job
        self.worker_memory = self._cluster.worker_memory
        self._jobs: dict[str, _Job] = {}
        self._dropped: set[str] = set()
        self._connected: Counter[str] = Counter()
        #: Jobs in a row that were refused, or ended without having connected.
        self._failures = 0
        self._has_worked = "SLURM_RESTART_COUNT" in os.environ
        #: Why no worker will come. It ends the run only once none is left.
        self._error: Exception | None = None
        self._changed = self._submit_after = self._last_submission = time.monotonic()
        self._reason, self._is_closed = "", threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def ready_workers(self) -> list[str]:
        workers, now = self._workers(), time.monotonic()
        if self._error and not workers:
            raise self._error
        connected = Counter(name.split("-")[0] for name in workers.values())
        is_gathering = any(
            now < job.gather_until and connected[number] < self._cluster.workers_per_job
            for number, job in self._jobs.copy().items()
        )
        # Workers of one job are neighbours in this order, and so get neighbouring blocks.
        return [] if is_gathering else sorted(workers, key=workers.__getitem__)

    def is_about_to_shrink(self) -> bool:
        soon = time.monotonic() + _WARNING_SECONDS
        ending = [job for job in self._jobs.copy().values() if job.end < soon]
        is_news = not all(job.is_saved_for for job in ending)
        for job in ending:
            job.is_saved_for = True
        return is_news

    def close(self) -> None:
        """Waits for a submission that is under way, so that it can be cancelled with the rest."""
        self._is_closed.set()
        self._watcher.join()

    def _workers(self) -> dict[str, str]:
        """The name of each, by address."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        return {address: worker["name"] for address, worker in workers.items()}

    def _watch(self) -> None:
        looked, silences = -math.inf, 0
        while True:
            try:
                self._count_connected()
                # The controller serves a whole site, so it is asked less while all is quiet.
                pause = max((looked - self._changed) / 3, _TICK_SECONDS * 2 ** min(silences, 9))
                if time.monotonic() - looked >= min(pause, _LONGEST_PAUSE):
                    looked = time.monotonic()
                    queue, silences = read_queue(self._where, patience=0), 0
                    self._review(queue)
                    self._top_up()
                    self._queue_tidy(queue)
            except ClusterError as error:
                looked, silences = time.monotonic(), silences + 1
                if silences == 2:
                    logger.warning("Cannot see the queue, and will keep looking. %s", error)
                for job in self._jobs.values() if silences >= 2 else ():
                    job.is_excused = True
            except Exception as error:
                self._error = error
            if self._is_closed.wait(_TICK_SECONDS):
                return

    def _count_connected(self) -> None:
        connected = Counter(name.split("-")[0] for name in self._workers().values())
        for number in connected.keys() & self._jobs.keys():
            self._jobs[number].heard, self._jobs[number].is_excused = time.monotonic(), True
        if connected - self._connected:
            self._failures, self._has_worked, self._error = 0, True, None
        if connected != self._connected:
            self._connected, self._changed = connected, time.monotonic()

    def _review(self, queue: dict[str, Sighting]) -> None:
        for number, seen in queue.items():
            if seen.name == self._name and number not in self._jobs.keys() | self._dropped:
                # sbatch's answer was lost.
                self._jobs[number] = _Job(self._last_submission)
        for number, job in list(self._jobs.items()):
            self._review_job(number, job, queue.get(number, Sighting("GONE")))
        waiting = [number for number in self._jobs if queue[number].state == "PENDING"]
        for number in waiting[: max(len(self._jobs) - self._wanted, 0)]:
            self._cancel(number)
            self._forget(number)
        if waiting and len(waiting) == len(self._jobs):
            try:
                commands.check_prospects(queue[waiting[0]])
            except ClusterError as error:
                self._error = error

    def _review_job(self, number: str, job: _Job, seen: Sighting) -> None:
        now = time.monotonic()
        if seen.state == "COMPLETING":
            # It can stay so for hours, on a node that hangs.
            job.heard = job.heard or now
            if job.is_excused or now - job.heard > _COMPLETING_SECONDS:
                self._drop(number, "ended", is_failure=False)
        elif seen.state in ENDED:
            is_failure = not (job.is_excused or seen.state in _NOT_ITS_FAULT)
            self._drop(number, f"ended ({seen.state})", is_failure)
        elif seen.is_stranded:
            self._cancel(number)
            self._drop(number, f"was held by SLURM ({seen.cause})", is_failure=False)
            # It never ran, so it has no log to quote.
            self._note_failure(
                f"SLURM holds one worker job after another ({seen.cause}). "
                "Check the cluster file's reservation, or ask the site's administrators."
            )
        elif seen.state == "PENDING" and seen.reason not in ("None", self._reason):
            logger.info("Worker jobs are waiting in the queue: %s.", seen.waiting_for(number))
            self._reason = seen.reason
        elif seen.state in ("RUNNING", "SUSPENDED"):
            if seen.end and seen.submitted:
                job.end = job.submitted + seen.end - seen.submitted
            job.heard = job.heard or now
            job.gather_until = job.gather_until or now + _GATHER_SECONDS
            if now - job.heard > self._cluster.death_timeout:
                self._cancel(number)
                limit = f"death-timeout ({self._cluster.death_timeout} s)"
                self._drop(number, f"did not connect within {limit}", not job.is_excused)

    def _cancel(self, number: str) -> None:
        commands.cancel(self._name, [number], self._where, patience=0)

    def _forget(self, number: str) -> None:
        del self._jobs[number]
        self._dropped.add(number)
        self._changed = time.monotonic()

    def _drop(self, number: str, fate: str, is_failure: bool) -> None:
        self._forget(number)
        if is_failure:
            log = last_words(self._scripts.log("worker", number))
            self._note_failure(f"Worker job {number} {fate} before it could work. {log}")
        logger.warning("Worker job %s %s, and will be replaced.", number, fate)

    def _note_failure(self, message: str) -> None:
        """One bad node must not end a campaign, but a fault in every job must, and soon."""
        self._failures += 1
        if self._has_worked:
            self._submit_after = time.monotonic() + _TICK_SECONDS * 2 ** min(self._failures, 9)
        if self._failures >= (_MOST_FAILURES if self._has_worked else min(max(self._wanted, 2), 8)):
            self._error = ClusterError(message)

    def _top_up(self) -> None:
        """Only ever after a look at the queue, which finds what a lost answer has left there."""
        added = []
        while len(self._jobs) < self._wanted and self._may_submit():
            self._last_submission = time.monotonic()
            try:
                number, _ = commands.try_submit(self._script)
            except Unanswered:
                # The request may still lie with the controller.
                self._submit_after = time.monotonic() + 3 * _TICK_SECONDS
            except ClusterError as error:
                # With jobs in the queue, this is most likely a limit on their number.
                self._submit_after = time.monotonic() + _TICK_SECONDS * (120 if self._jobs else 5)
                if not self._jobs:
                    self._note_failure(str(error))
                logger.warning("Cannot add a worker job now, and will try again. %s", error)
            else:
                self._jobs[number], self._changed = _Job(self._last_submission), time.monotonic()
                added.append(number)
        if added:
            logger.info("Worker jobs: %s. Logs: %s", ", ".join(added), self._scripts.logs)

    def _queue_tidy(self, queue: dict[str, Sighting]) -> None:
        """SLURM may kill all that the driver's job has started, but not another job.

        It comes after the workers' jobs, so that it never takes their place under a limit.
        """
        if not (self._tidy and self._jobs):
            return
        if all(seen.name != commands.tidy_name(self._name) for seen in queue.values()):
            try:
                after = f"--dependency=afterany:{os.environ['SLURM_JOB_ID']}"
                commands.try_submit(self._tidy, after)
            except Unanswered:
                return
            except ClusterError as error:
                logger.warning("If this job is killed, `hpcdeblur stop` tidies up. %s", error)
        self._tidy = None

    def _may_submit(self) -> bool:
        is_over = self._is_closed.is_set() or (self._error and not self._connected)
        return not is_over and time.monotonic() >= self._submit_after
