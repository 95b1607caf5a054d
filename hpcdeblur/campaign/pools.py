"""Where workers come from. The driver sees only a `Pool`."""

import json
import subprocess
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from distributed import Client
from distributed.system import memory_limit

from hpcdeblur.campaign.launcher import head_start, launch
from hpcdeblur.campaign.placement import place
from hpcdeblur.campaign.resources import check_memory, total_memory
from hpcdeblur.campaign.scheduler import own_scheduler
from hpcdeblur.campaign.slurm.successor import Successor
from hpcdeblur.errors import ClusterError
from hpcdeblur.sampling.target import Target

_MAX_RESTARTS = 2
_CONNECT_SECONDS = 10


class Pool:
    """The workers of a cluster that somebody else keeps."""

    #: How many workers there will be once all have come, and the bytes for each, where known.
    promised = 0
    worker_memory: int | None = None
    #: The job that would carry the run on with a pool like this one.
    successor: Successor | None = None

    def __init__(self, client: Client) -> None:
        self.client = client

    def ready_workers(self) -> list[str]:
        """The addresses to work with, or none if it is better to wait. Called again and again."""
        return sorted(self.client.nthreads())

    def memory(self, workers: list[str]) -> list[int | None]:
        """The bytes that each of these workers may use, where that is known."""
        if self.worker_memory:
            return [self.worker_memory] * len(workers)
        known = self.client.scheduler_info(n_workers=-1)["workers"]
        return [known.get(address, {}).get("memory_limit") or None for address in workers]

    def is_about_to_shrink(self) -> bool:
        """True once for each loss of workers that can be seen coming."""
        return False


class LocalPool(Pool):
    """Processes on this machine, replaced if they die.

    They start from a plain subprocess, so a user's script needs no ``if __name__ == "__main__"``.
    """

    def __init__(self, client: Client, order: dict[str, Any], workers: int) -> None:
        super().__init__(client)
        # Dask's figure heeds `ulimit` and a container, but does not find a job's cgroup.
        self.promised, self.worker_memory = workers, min(memory_limit(), total_memory()) // workers
        self._order, self._restarts = order | {"processes": workers}, 0
        self._start()

    def ready_workers(self) -> list[str]:
        if self._process.poll() is not None:
            self._restarts += 1
            if self._restarts > _MAX_RESTARTS:
                raise ClusterError(
                    f"Local workers keep dying, with exit code {self._process.returncode}. "
                    "If they run out of memory, use fewer workers or smaller blocks."
                )
            self.close()
            self._start()
            return []
        workers = super().ready_workers()
        if len(workers) != self.promised:
            return []
        self._restarts = 0
        return workers

    def close(self) -> None:
        try:
            self._process.communicate(timeout=5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def _start(self) -> None:
        self._process = launch()
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):  # It has died already, and will be replaced.
            self._process.stdin.write(json.dumps(self._order).encode() + b"\n")


def check_room(target: Target, chains: int, workers: int, memory: int) -> None:
    """Whether a run will fit workers that have yet to come, each with so many bytes."""
    assignments = place(target.tiling, chains, workers)
    check_memory(target, assignments, [memory] * len(assignments))


@contextmanager
def local_pool(workers: int, threads: int = 1) -> Iterator[Pool]:
    with (
        head_start(),
        own_scheduler() as (client, order),
        closing(LocalPool(client, order | {"threads": threads}, workers)) as pool,
    ):
        yield pool


@contextmanager
def joined_pool(scheduler: str) -> Iterator[Pool]:
    """``scheduler`` is an address, or a scheduler file. Any keys come from Dask's configuration."""
    try:
        address = scheduler
        if Path(scheduler).is_file():
            address = json.loads(Path(scheduler).read_text())["address"]
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, LookupError, RuntimeError) as error:
        raise ClusterError(
            f"Cannot join a scheduler at {scheduler}: {str(error).rstrip('.')}. Check the address "
            "and, for tls://, the keys under distributed.comm.tls in Dask's configuration."
        ) from error
    with client:
        try:
            yield Pool(client)
        except ImportError as error:
            raise ClusterError(
                f"The cluster at {scheduler} lacks code that the run needs: {error}. "
                "Start its scheduler and workers where hpcdeblur is installed."
            ) from error
        except Exception as error:
            if client.status == "running" and not isinstance(error, (OSError, CancelledError)):
                raise
            raise ClusterError(
                f"Lost the scheduler at {scheduler}. `hpcdeblur resume` goes on from the last "
                "checkpoint."
            ) from error
