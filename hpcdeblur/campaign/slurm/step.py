"""Workers inside the driver's own allocation: one step of ``srun``, restarted if it ends."""

import os
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from distributed import Client

from hpcdeblur.campaign.launcher import ENVIRONMENT, worker_command
from hpcdeblur.campaign.pools import Pool
from hpcdeblur.campaign.slurm.scripts import Scripts
from hpcdeblur.errors import ClusterError
from hpcdeblur.store.job import last_words


class StepPool(Pool):
    def __init__(self, client: Client, scripts: Scripts, order: Path, tasks: int) -> None:
        super().__init__(client)
        self._cluster = cluster = scripts.cluster
        self.promised, self.worker_memory = tasks * cluster.workers_per_job, cluster.worker_memory
        self._log = scripts.log("workers", os.environ["SLURM_JOB_ID"])
        self._command = [
            *("srun", f"--ntasks={tasks}", f"--cpus-per-task={cluster.job_cpu or cluster.cores}"),
            *("--export=ALL", "--kill-on-bad-exit", "--mpi=none", "--quiet"),
            *worker_command(scripts.python),
            str(order),
        ]
        #: Starts of the step since all workers were last there.
        self._attempts = 0
        self._short_since: float | None = None
        self._start()

    def ready_workers(self) -> list[str]:
        workers = super().ready_workers()
        if len(workers) >= self.promised:
            self._attempts, self._short_since = 0, None
            return workers
        self._short_since = self._short_since or time.monotonic()
        is_late = time.monotonic() - self._short_since > self._cluster.death_timeout
        if self._step.poll() is not None or is_late:
            self.close()
            if self._attempts == 2:
                fate = "did not all connect within death-timeout" if is_late else "fail on start"
                raise ClusterError(f"The workers {fate}. {last_words(self._log, 5)}")
            self._start()
        return []

    def close(self) -> None:
        # On SIGTERM srun kills its tasks. On SIGKILL it could not.
        self._step.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._step.wait(2)

    def _start(self) -> None:
        self._attempts, self._short_since = self._attempts + 1, None
        try:
            with self._log.open("a") as log:
                self._step = subprocess.Popen(
                    self._command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env=os.environ | ENVIRONMENT,
                    start_new_session=True,
                )
        except OSError as error:
            raise ClusterError(f"Cannot start the workers: {error}") from error
