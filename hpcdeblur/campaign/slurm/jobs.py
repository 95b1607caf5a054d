"""Workers in jobs of their own, watched through the queue and replaced when they end."""

import logging
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from distributed import Client

from hpcdeblur.campaign.pools import Pool
from hpcdeblur.campaign.slurm import commands
from hpcdeblur.campaign.slurm.commands import Entry
from hpcdeblur.campaign.slurm.scripts import Scripts
from hpcdeblur.errors import ClusterError
from hpcdeblur.store.job import ENDED, last_words

logger = logging.getLogger(__name__)

#: How long the workers that are there wait for those of a job that is starting.
_GATHER_SECONDS = 20
#: A checkpoint is saved once a job has less than this left.
_WARNING_SECONDS = 90
_NOT_ITS_FAULT = "CANCELLED", "PREEMPTED", "NODE_FAIL"


@dataclass
class _Job:
    #: When it was first seen running, or last had a worker connected.
    heard: float | None = None
    gather_until: float | None = None
    has_connected: bool = False
    end: int | None = None
    is_saved_for: bool = False


class JobPool(Pool):
    def __init__(self, client: Client, scripts: Scripts, name: str, order: Path, jobs: int) -> None:
        super().__init__(client)
        self._scripts, self._cluster, self._wanted = scripts, scripts.cluster, jobs
        self._script = scripts.worker(name, order)
        self.promised = jobs * self._cluster.workers_per_job
        self.worker_memory = self._cluster.worker_memory
        self._jobs = {commands.submit(self._script): _Job()}
        self._connected: Counter[str] = Counter()
        #: Jobs in a row that could not be submitted, or ended without having connected.
        self._failures = 0
        self._changed = self._looked = self._submit_after = time.monotonic()
        self._reason = ""
        self._top_up()
        logger.info("Worker jobs: %s. Logs: %s", ", ".join(self._jobs), scripts.logs)

    def ready_workers(self) -> list[str]:
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        connected = Counter(worker["name"].split("-")[0] for worker in workers.values())
        now, is_news = time.monotonic(), connected != self._connected
        for number in (connected | self._connected).keys() & self._jobs.keys():
            job = self._jobs[number]
            if not job.has_connected:
                job.has_connected, self._failures = True, 0
            job.heard = now
        if is_news:
            self._connected, self._changed = connected, now
        # The controller serves a whole site, so the quieter it is the less often it is asked.
        pause = min(max((now - self._changed) / 5, 1), 30)
        if now - self._looked >= pause or is_news:
            self._looked = now
            self._review(now)
            self._top_up()
        is_gathering = any(
            now < (job.gather_until or 0) and connected[number] < self._cluster.workers_per_job
            for number, job in self._jobs.items()
        )
        # Workers of one job are neighbours in this order, and so get neighbouring blocks.
        return [] if is_gathering else sorted(workers, key=lambda a: workers[a]["name"])

    def is_about_to_shrink(self) -> bool:
        soon = time.time() + _WARNING_SECONDS
        ending = [j for j in self._jobs.values() if j.end and j.end < soon and not j.is_saved_for]
        for job in ending:
            job.is_saved_for = True
        return bool(ending)

    def _review(self, now: float) -> None:
        try:
            queue = commands.own_jobs()
        except ClusterError as error:
            logger.warning("Cannot see the queue, and will look again. %s", error)
            return
        for number, job in list(self._jobs.items()):
            entry = queue.get(number, Entry("GONE", None, "", ""))
            if entry.state in ENDED:
                is_failure = not (job.has_connected or entry.state in _NOT_ITS_FAULT)
                self._drop(number, f"ended ({entry.state})", is_failure)
            elif entry.state == "PENDING":
                self._note_waiting(entry.reason)
            elif entry.state in ("RUNNING", "SUSPENDED"):
                job.end, job.heard = entry.end, job.heard or now
                job.gather_until = job.gather_until or now + _GATHER_SECONDS
                if now - job.heard > self._cluster.death_timeout:
                    with suppress(ClusterError):
                        commands.call("scancel", "--quiet", number)
                    limit = f"death-timeout ({self._cluster.death_timeout} s)"
                    self._drop(number, f"did not connect within {limit}", is_failure=True)

    def _note_waiting(self, reason: str) -> None:
        commands.check_reason(reason)
        if reason not in ("None", self._reason):
            logger.info("Worker jobs are waiting in the queue: %s.", reason)
            self._reason = reason

    def _drop(self, number: str, fate: str, is_failure: bool) -> None:
        del self._jobs[number]
        self._changed = time.monotonic()
        if is_failure:
            log = last_words(self._scripts.log("worker", number))
            self._note_failure(f"Worker job {number} {fate} before it could work. {log}")
        logger.warning("Worker job %s %s, and will be replaced.", number, fate)

    def _note_failure(self, message: str) -> None:
        """One bad node must not end a campaign, but a fault in every job must, and soon."""
        self._failures += 1
        if self._connected:
            self._submit_after = time.monotonic() + 2 ** min(self._failures, 9)
        elif self._failures >= min(max(self._wanted, 2), 8):
            raise ClusterError(message)

    def _top_up(self) -> None:
        while len(self._jobs) < self._wanted and time.monotonic() >= self._submit_after:
            try:
                self._jobs[commands.submit(self._script)] = _Job()
            except ClusterError as error:
                # With jobs in the queue, this is most likely a limit on their number.
                self._submit_after = time.monotonic() + (120 if self._jobs else 15)
                if not self._jobs:
                    self._note_failure(str(error))
                logger.warning("Cannot add a worker job now, and will try again. %s", error)
