"""How a driver is observed. No callback changes a result."""

from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from hpcdeblur.campaign.group import WorkerGroup
from hpcdeblur.model.types import Array
from hpcdeblur.store.status import update_control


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


class Batch(NamedTuple):
    """Some sweeps that have just ended."""

    now: Snapshot
    seconds_per_sweep: float
    traces: dict[str, Array]
    #: The workers, which are idle until the callback returns.
    group: WorkerGroup


class Callback:
    def on_wait(self, is_waiting: bool) -> None:
        """The driver has waited a while for workers, or has got them at last."""

    def on_stage(self, stage: str, step: str) -> None:
        """A step of the work that comes before the sweeps is about to begin."""

    def on_checkpoint(self, sweeps: int, draws: int, samples: int) -> None:
        """A checkpoint has been saved or loaded, in a run that aims for ``samples`` draws."""

    def on_batch(self, batch: Batch) -> None:
        """Comes after the batch's checkpoint, if it has one."""


class StatusRecord(Callback):
    """Keeps what ``hpcdeblur status`` reads."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def on_wait(self, is_waiting: bool) -> None:
        update_control(self.root, waiting_for="workers" if is_waiting else None)

    def on_checkpoint(self, sweeps: int, draws: int, samples: int) -> None:
        update_control(self.root, checkpoint=sweeps, samples_drawn=draws, samples_target=samples)

    def on_batch(self, batch: Batch) -> None:
        update_control(
            self.root,
            samples_drawn=batch.now.draws,
            seconds_per_sweep=batch.now.seconds_per_sweep,
            seconds_left=batch.now.seconds_left,
        )
