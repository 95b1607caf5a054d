"""Where workers come from. The driver sees only a `Pool`."""

import json
import logging
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from distributed import Client, LocalCluster, Security
from distributed.system import memory_limit

from hpcdeblur.campaign.worker import ENVIRONMENT
from hpcdeblur.errors import ClusterError

#: Tasks are pinned and results are small, so these chores of the scheduler only take time.
SCHEDULER_CONFIG = {
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.low-level-log-length": 100,
}
_MAX_RESTARTS = 5


class Pool:
    """The workers of a cluster that somebody else keeps."""

    def __init__(self, client: Client) -> None:
        self.client = client

    def ready_workers(self) -> list[str]:
        """The addresses to work with, or none if it is better to wait. Called again and again."""
        return sorted(self.client.nthreads())

    def memory(self, workers: list[str]) -> list[int | None]:
        """The bytes that each of these workers may use, where that is known."""
        known = self.client.scheduler_info(n_workers=-1)["workers"]
        return [known.get(address, {}).get("memory_limit") or None for address in workers]

    @property
    def dashboard(self) -> str | None:
        has_page = "dashboard" in self.client.scheduler_info().get("services", {})
        return self.client.dashboard_link if has_page else None


class LocalPool(Pool):
    """Processes on this machine, replaced if they die.

    They are plain subprocesses, so a user's script needs no ``if __name__ == "__main__"``.
    """

    def __init__(
        self, client: Client, processes: list[subprocess.Popen], order: dict[str, Any]
    ) -> None:
        super().__init__(client)
        self._processes, self._order, self._restarts = processes, order, 0
        for process in processes:
            self._instruct(process)

    def ready_workers(self) -> list[str]:
        for number, process in enumerate(self._processes):
            if process.poll() is None:
                continue
            self._restarts += 1
            if self._restarts > _MAX_RESTARTS * len(self._processes):
                raise ClusterError(
                    f"Local workers keep dying, the last with exit code {process.returncode}. "
                    "If they run out of memory, use fewer workers or smaller blocks."
                )
            _end(process)
            self._processes[number] = _spawn()
            self._instruct(self._processes[number])
        workers = super().ready_workers()
        return workers if len(workers) == len(self._processes) else []

    def memory(self, workers: list[str]) -> list[int | None]:
        return [memory_limit() // len(workers)] * len(workers)

    def _instruct(self, process: subprocess.Popen) -> None:
        assert process.stdin is not None
        with suppress(BrokenPipeError):  # It has died already, and will be replaced.
            process.stdin.write(json.dumps(self._order).encode() + b"\n")


@contextmanager
def local_pool(workers: int) -> Iterator[Pool]:
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="hpcdeblur-"))
        processes = [_spawn() for _ in range(workers)]
        try:
            security = Security.temporary()
            with dask.config.set(SCHEDULER_CONFIG), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Port 8787 is already in use")
                cluster = LocalCluster(
                    n_workers=0,
                    host="127.0.0.1",
                    protocol="tls://",
                    security=security,
                    dashboard_address="127.0.0.1:8787",
                    silence_logs=logging.CRITICAL,
                )
                stack.enter_context(cluster)
                client = stack.enter_context(Client(cluster, set_as_default=False))
            keys = {
                name: getattr(security, name)
                for name in ("tls_ca_file", "tls_worker_cert", "tls_worker_key")
            }
            order = {"scheduler": cluster.scheduler_address, "keys": keys, "scratch": scratch}
            yield LocalPool(client, processes, order)
        finally:
            for process in processes:
                _end(process)


def _spawn() -> subprocess.Popen:
    # In its own session, a worker does not get the terminal's Ctrl-C, and can still checkpoint.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "hpcdeblur.campaign.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        bufsize=0,
        env=os.environ | ENVIRONMENT | {"PYTHONPATH": _import_path()},
        start_new_session=True,
    )


def _import_path() -> str:
    """Where this process finds its modules, so that workers run the same code."""
    return os.pathsep.join(path or os.curdir for path in sys.path)


def _end(process: subprocess.Popen) -> None:
    process.kill()
    process.communicate()
