"""Requests to stop, which the driver honours between sweeps."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from hpcdeblur.store.status import clear_stop, stop_is_requested

logger = logging.getLogger(__name__)


@dataclass
class Interrupts:
    root: Path
    received: signal.Signals | None = None

    @property
    def wants_stop(self) -> bool:
        return self.received is not None or stop_is_requested(self.root)

    def handle(self, number: int, _frame: object) -> None:
        if self.received is not None and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = signal.Signals(number)
        if number == signal.SIGINT:
            logger.info("Saving a checkpoint. Press Ctrl-C again to stop without one.")


@contextmanager
def deferred_interrupts(root: Path) -> Iterator[Interrupts]:
    """Note Ctrl-C and SIGTERM without acting on them, and pass them on at the end."""
    interrupts, previous = Interrupts(root), {}
    clear_stop(root)
    if threading.current_thread() is threading.main_thread():
        for number in signal.SIGINT, signal.SIGTERM:
            previous[number] = signal.signal(number, interrupts.handle)
    try:
        yield interrupts
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    if interrupts.received == signal.SIGINT:
        raise KeyboardInterrupt
    if interrupts.received is not None:
        raise SystemExit(128 + interrupts.received)
