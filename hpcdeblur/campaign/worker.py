"""A local worker process: ``python -m hpcdeblur.campaign.worker``.

It reads its scheduler's address and its keys from standard input, and exits when that closes, so
it cannot outlive a driver that is killed.
"""

import asyncio
import json
import os
import sys
import threading
from typing import Any

#: One maths thread, and an allocator that keeps its pages: each sweep needs the same again.
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(256 << 20),
    "MALLOC_ARENA_MAX": "1",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_LOGGING__DISTRIBUTED": "error",
}


async def _serve(order: dict[str, Any]) -> None:
    from distributed import Security, Worker

    # Imported now, while the driver is busy with the input.
    import hpcdeblur.campaign.tasks  # noqa: F401

    async with Worker(
        order["scheduler"],
        security=Security(require_encryption=True, **order["keys"]),
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        nthreads=1,
        # Dask can spill nothing of a block, and would only pause the worker.
        memory_limit=0,
        local_directory=order["scratch"],
        death_timeout=60,
    ) as worker:
        await worker.finished()


def _exit_with_driver() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)


def main() -> None:
    import distributed  # noqa: F401 (slow, and the scheduler is starting meanwhile)

    if line := sys.stdin.readline():
        threading.Thread(target=_exit_with_driver, daemon=True).start()
        asyncio.run(_serve(json.loads(line)))
    os._exit(0)


if __name__ == "__main__":
    main()
