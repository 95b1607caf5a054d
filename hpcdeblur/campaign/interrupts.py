"""Reasons to leave before a run is complete, which the driver honours between sweeps."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from hpcdeblur.campaign.slurm.requeue import Clock, own_job, requeue
from hpcdeblur.store.status import clear_stop, stop_is_requested

logger = logging.getLogger(__name__)

# SLURM's warning of the time limit, which Windows lacks.
_WARNINGS = [signal.SIGUSR1] if hasattr(signal, "SIGUSR1") else []


class Abandoned(Exception):
    """The driver leaves now, with nothing to save or no time to save it."""


@dataclass
class Interrupts:
    root: Path
    #: Only in a batch job that may be requeued.
    clock: Clock | None = None
    received: signal.Signals | None = None
    #: How long the last batch of sweeps and the last checkpoint took.
    batch_seconds: float = 0.0
    checkpoint_seconds: float = 0.0
    #: Tells the drivers of a stack's frames that their pool has failed.
    is_given_up: bool = False
    _is_late: bool = False
    _needs_successor: bool = False

    @property
    def wants_stop(self) -> bool:
        self._answer_sigterm()
        if self.clock is not None:
            needed = self.batch_seconds + self.checkpoint_seconds
            self._is_late |= self.clock.is_running_out(needed)
        return self._is_late or self.received is not None or stop_is_requested(self.root)

    @property
    def wants_requeue(self) -> bool:
        if self.clock is None or stop_is_requested(self.root):
            return False
        if self.received == signal.SIGTERM:
            return self._needs_successor
        return self._is_late or self.received in _WARNINGS

    def abandon_if_asked(self) -> None:
        if self.is_given_up or self.wants_stop:
            raise Abandoned

    def abandon_if_out_of_time(self) -> None:
        self._answer_sigterm()
        if self.is_given_up:
            raise Abandoned
        if self.clock is not None and self.clock.has_run_out():
            self._is_late = True
            raise Abandoned

    def _answer_sigterm(self) -> None:
        """Some sites cancel what they pre-empt, and SIGKILL may be seconds away."""
        if self.clock and self.received == signal.SIGTERM and self.clock.was_evicted():
            self._needs_successor = not requeue(self.clock.job)

    def handle(self, number: int, _frame: object) -> None:
        if self.received is not None and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = signal.Signals(number)
        if number == signal.SIGINT:
            logger.info("Saving a checkpoint. Press Ctrl-C again to stop without one.")


@contextmanager
def deferred_interrupts(root: Path) -> Iterator[Interrupts]:
    """Note Ctrl-C, SIGTERM and SIGUSR1 without acting on them, and pass them on at the end."""
    job, previous = own_job(root), {}
    interrupts = Interrupts(root, Clock(job) if job else None)
    clear_stop(root)
    if threading.current_thread() is threading.main_thread():
        for number in signal.SIGINT, signal.SIGTERM, *_WARNINGS:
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
