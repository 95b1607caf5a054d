"""How far a run has come: a bar on a terminal or in a notebook, and plain lines in a log."""

import logging
import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from hpcdeblur.campaign.callbacks import Batch, Callback
from hpcdeblur.campaign.notebook import NotebookBar

logger = logging.getLogger(__name__)

_LINE_SECONDS = 20


class NotebookDisplay(Callback):
    def __init__(self) -> None:
        self._bar = NotebookBar()

    def on_wait(self, is_waiting: bool) -> None:
        if is_waiting:
            self._bar.show("Waiting for workers")

    def on_stage(self, stage: str, step: str) -> None:
        self._bar.show(f"{stage}, {step}")

    def on_batch(self, batch: Batch) -> None:
        self._bar.show(str(batch.now), batch.now.sweeps / batch.now.total_sweeps)

    def close(self) -> None:
        self._bar.close()


class ProgressDisplay(Callback):
    def __init__(self) -> None:
        columns = BarColumn(), TextColumn("{task.description}")
        self._bar = Progress(*columns, console=Console(stderr=True), auto_refresh=False)
        self._task, self._stage, self._due = self._bar.add_task(""), "", 0.0

    def on_wait(self, is_waiting: bool) -> None:
        if is_waiting:
            logger.info("Waiting for workers.")

    def on_stage(self, stage: str, step: str) -> None:
        self._log(stage, f"{stage}." if stage != self._stage else f"{stage}, {step}.")

    def on_batch(self, batch: Batch) -> None:
        now, console = batch.now, self._bar.console
        if console.is_terminal:
            done, total = now.sweeps, now.total_sweeps
            self._bar.update(self._task, description=str(now), completed=done, total=total)
            self._bar.start()
            self._bar.refresh()
        else:
            self._log("Done" if now.sweeps == now.total_sweeps else "Sampling", str(now))

    def close(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def _log(self, stage: str, line: str) -> None:
        if stage != self._stage or time.monotonic() >= self._due:
            self._stage, self._due = stage, time.monotonic() + _LINE_SECONDS
            logger.info("%s", line)
