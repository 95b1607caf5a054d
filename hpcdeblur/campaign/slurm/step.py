"""Workers inside the driver's own allocation: one step of ``srun``, restarted if it ends."""

import json
import os
import subprocess
import time
from contextlib import suppress
from typing import Any

from distributed import Client

from hpcdeblur.campaign.launcher import ENVIRONMENT, worker_command
from hpcdeblur.campaign.pools import Pool
from hpcdeblur.campaign.slurm.requeue import NeedsNewJob
from hpcdeblur.campaign.slurm.scripts import Scripts
from hpcdeblur.errors import ClusterError
from hpcdeblur.store.controller import SILENCE
from hpcdeblur.store.job import last_words


class StepPool(Pool):
    def __init__(self, client: Client, scripts: Scripts, order: dict[str, Any], tasks: int) -> None:
        super().__init__(client)
        self._cluster = cluster = scripts.cluster
        self.promised, self.worker_memory = tasks * cluster.workers_per_job, cluster.worker_memory
        self._log = scripts.log("workers", os.environ["SLURM_JOB_ID"])
        self._command = [
            *("srun", f"--ntasks={tasks}", f"--cpus-per-task={cluster.job_cpu or cluster.cores}"),
            *("--export=ALL", "--input=all", "--kill-on-bad-exit", "--mpi=none", "--quiet"),
            *worker_command(scripts.python),
        ]
        self._order = json.dumps(order).encode() + b"\n"
        #: Starts of the step since all workers were last there.
        self._attempts = 0
        self._has_worked = "SLURM_RESTART_COUNT" in os.environ
        self._short_since: float | None = None
        self._pause = 0.0
        self._start()

    def ready_workers(self) -> list[str]:
        workers = super().ready_workers()
        if len(workers) >= self.promised:
            self._attempts, self._short_since, self._has_worked = 0, None, True
            return workers
        self._short_since = self._short_since or time.monotonic()
        waited = time.monotonic() - self._short_since
        is_late = waited > self._cluster.death_timeout
        if is_late or (self._step.poll() is not None and waited > self._pause):
            self.close()
            said = last_words(self._log, 5)
            is_silent = any(SILENCE.search(x) for x in said.splitlines()[-2:] if "srun: " in x)
            if is_silent and not is_late:
                # srun could not reach the controller, which says nothing about the workers.
                self._attempts, self._pause = self._attempts - 1, min(2 * self._pause + 1, 30)
            elif self._attempts >= 2:
                fate = "did not all connect within death-timeout" if is_late else "fail on start"
                # A node may have died, and SLURM takes minutes to notice.
                error = NeedsNewJob if self._has_worked else ClusterError
                raise error(f"The workers {fate}. {said}")
            self._start()
        return []

    def close(self) -> None:
        # On SIGTERM srun kills its tasks. On SIGKILL it could not.
        self._step.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._step.communicate(timeout=2)

    def _start(self) -> None:
        self._attempts, self._short_since = self._attempts + 1, None
        try:
            with self._log.open("a") as log:
                self._step = subprocess.Popen(
                    self._command,
                    stdin=subprocess.PIPE,
                    bufsize=0,
                    stdout=log,
                    stderr=log,
                    env=os.environ | ENVIRONMENT,
                    start_new_session=True,
                )
        except OSError as error:
            raise ClusterError(f"Cannot start the workers: {error}") from error
        assert self._step.stdin is not None
        # srun hands this to every task, so no file holds the keys.
        with suppress(BrokenPipeError):
            self._step.stdin.write(self._order)
