"""How far a run has come: a bar on a terminal, and plain lines in a log."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

logger = logging.getLogger(__name__)

_LINE_SECONDS = 20


class Snapshot(NamedTuple):
    sweeps: int
    total_sweeps: int
    burn_in: int
    seconds_per_sweep: float

    @property
    def draws(self) -> int:
        return max(self.sweeps - self.burn_in, 0)

    @property
    def seconds_left(self) -> float:
        return (self.total_sweeps - self.sweeps) * self.seconds_per_sweep

    def __str__(self) -> str:
        stage = f"Draw {self.draws}/{self.total_sweeps - self.burn_in}"
        if self.sweeps < self.burn_in:
            stage = f"Burn-in {self.sweeps}/{self.burn_in}"
        left = timedelta(seconds=round(self.seconds_left))
        return f"{stage}, {self.seconds_per_sweep:.3g} s a sweep, {left} left"


@contextmanager
def progress_display() -> Iterator[Callable[[Snapshot], None]]:
    console = Console(stderr=True)
    if console.is_terminal or console.is_jupyter:
        with Progress(
            BarColumn(), TextColumn("{task.description}"), console=console, auto_refresh=False
        ) as bar:
            task = bar.add_task("Starting", total=None)
            yield lambda now: bar.update(
                task,
                description=str(now),
                completed=now.sweeps,
                total=now.total_sweeps,
                refresh=True,
            )
        return
    due = 0.0

    def log(now: Snapshot) -> None:
        nonlocal due
        if time.monotonic() >= due or now.sweeps == now.total_sweeps:
            due = time.monotonic() + _LINE_SECONDS
            logger.info("%s", now)

    yield log
