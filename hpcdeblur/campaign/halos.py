"""Halos go straight to the worker that needs them, over Dask's own connections.

As a task's result they would go whole to each neighbouring worker, and Dask would track them.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import dataclass
from typing import Any

from distributed import get_worker
from distributed.protocol import to_serialize

from hpcdeblur.campaign.placement import WorkerId
from hpcdeblur.sampling.block import Halo

_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Parcel:
    """All that one colour of a round has for one worker."""

    address: str
    receiver: WorkerId
    chain: int
    halos: list[Halo]


def listen(receive: Callable[[Parcel], None]) -> None:
    """From a task: have its worker call this function with each ``parcel`` that comes."""
    get_worker().handlers["hpcdeblur_halos"] = receive


def send(parcels: list[Parcel], while_waiting: Callable[[], object]) -> None:
    """From a task. Returns once all have been received, and raises `OSError` if one cannot be."""
    node: Any = get_worker()

    async def deliver(parcel: Parcel) -> None:
        await node.rpc(parcel.address).hpcdeblur_halos(parcel=to_serialize(parcel))

    loop = node.loop.asyncio_loop
    sending = [asyncio.run_coroutine_threadsafe(deliver(parcel), loop) for parcel in parcels]
    try:
        # Dask would go on calling a dead worker for half a minute.
        while wait(sending, _POLL_SECONDS).not_done:
            while_waiting()
        for future in sending:
            future.result()
    finally:
        for future in sending:
            future.cancel()
