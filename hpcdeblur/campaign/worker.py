"""The workers of one machine or job: ``python -m hpcdeblur.campaign.worker [ORDER]``.

The order, in JSON, holds the scheduler's address, the keys and the numbers of workers and threads.
It is a private file, or else a line of standard input, whose closing then ends the workers. The
libraries are imported once and the workers forked. The exit code is 0 only if the driver has gone.
"""

import asyncio
import json
import logging
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import dask
import llvmlite.binding  # noqa: F401
import numpy as np
from distributed import Security, Worker
from distributed.core import Status

import hpcdeblur.campaign.dashboard.thumbnails
import hpcdeblur.campaign.group  # noqa: F401
from hpcdeblur.campaign.lifelines import exit_with_parent, standard_input_closed
from hpcdeblur.campaign.scheduler import forget_old_keys
from hpcdeblur.model.fourier import Filter

_CONNECT_SECONDS = 20
_DEATHS_PER_WORKER = 5
#: Each time that Dask looks at itself, the threads that compute must wait for the interpreter.
_CONFIG = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
}


async def _serve(order: dict[str, Any], scratch: str) -> None:
    place = {"interface": order["interface"]} if order.get("interface") else {"host": order["host"]}
    worker = await Worker(
        order["scheduler"],
        security=Security(require_encryption=True, **order["keys"]),
        name=f"{os.environ.get('SLURM_JOB_ID', 'local')}-{socket.gethostname()}-{os.getpid()}",
        dashboard_address="127.0.0.1:0",
        nthreads=order.get("threads", 1),
        # Dask can spill nothing of a block, and would only pause the worker.
        memory_limit=0,
        local_directory=scratch,
        death_timeout=_CONNECT_SECONDS,
        **place,
    )
    forget_old_keys(worker)
    # Dask would let a task finish first, which must not write once another driver has the store.
    exit_with_parent()
    while worker.status == Status.running:
        await asyncio.sleep(0.2)
    os._exit(0)


def _brief_record(*arguments: Any, **options: Any) -> logging.LogRecord:
    """Dask logs a traceback for each broken connection, though a peer's death is no fault here."""
    record = logging.LogRecord(*arguments, **options)
    error = record.exc_info[1] if isinstance(record.exc_info, tuple) else None
    while error and not isinstance(error, (OSError, asyncio.CancelledError)):
        error = error.__cause__
    if error:
        record.msg, record.args, record.exc_info = f"{record.getMessage()} {error!r}", (), None
    return record


def _work(order: dict[str, Any], scratch: str) -> None:
    dask.config.set(_CONFIG)
    logging.setLogRecordFactory(_brief_record)
    # A task's error goes to the driver, which either recovers from it or reports it.
    logging.getLogger("distributed.worker").addFilter(
        lambda record: not str(record.msg).startswith("Compute Failed")
    )
    signal.signal(
        signal.SIGTERM, signal.SIG_IGN if order.get("outlasts_sigterm") else signal.SIG_DFL
    )
    if order.get("threads", 1) > 1:
        # Such a run will need Numba, which can start now, while the driver makes the store.
        Filter(np.ones((256, 129), np.float32), (256, 256))(np.ones((1, 1), np.float32))
    try:
        asyncio.run(_serve(order, scratch))
    except (OSError, RuntimeError, ValueError) as error:
        sys.exit(
            f"A worker on {socket.gethostname()} cannot join {order['scheduler']}: "
            f"{error.__cause__ or error} Check `interface` in the cluster file."
        )


def _supervise(order: dict[str, Any], scratch: str, lifeline: list[Any]) -> int:
    """Replace workers that are killed, as by a lack of memory. Returns the exit code."""
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    workers: dict[int, Any] = {}
    try:
        for _ in range((1 + _DEATHS_PER_WORKER) * order["processes"]):
            worker = context.Process(target=_work, args=(order, scratch))
            worker.start()
            workers[worker.sentinel] = worker
            if len(workers) < order["processes"]:
                continue
            ended: Any = wait([*lifeline, *workers])[0]
            if ended in lifeline:
                return 0
            worker = workers.pop(ended)
            worker.join()
            if worker.exitcode >= 0:
                return worker.exitcode
        sys.exit(f"Workers keep being killed, the last by signal {-worker.exitcode}.")
    finally:
        for worker in workers.values():
            worker.kill()
            worker.join()


def main() -> int:
    if sys.argv[1:]:
        text, lifeline = Path(sys.argv[1]).read_text(), []
    else:
        text, lifeline = sys.stdin.readline(), [standard_input_closed()]
    if not text:
        return 0
    order = json.loads(text)
    on_sigterm = signal.SIG_IGN if order.get("outlasts_sigterm") else lambda *_: sys.exit(143)
    signal.signal(signal.SIGTERM, on_sigterm)
    parent = os.path.expandvars(order.get("scratch") or tempfile.gettempdir())
    Path(parent).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="hpcdeblur-", dir=parent) as scratch:
        return _supervise(order, scratch, lifeline)


if __name__ == "__main__":
    # An orderly exit would take the libraries apart, while the driver waits.
    os._exit(main())
