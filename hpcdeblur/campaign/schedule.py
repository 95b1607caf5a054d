"""When to pause between sweeps. No choice made here changes a result."""

import math
import time
from dataclasses import dataclass, field

from hpcdeblur.campaign.resources import Pace

_BATCH_SECONDS = 4.0
#: With many workers a batch lasts longer, or it would be one short round, mostly spent scheduling.
_SECONDS_A_TASK = 0.02
_MAX_TASKS = 4000
_CHECKPOINT_SECONDS = 30.0
#: By default, checkpoints take at most this share of the time.
_CHECKPOINT_SHARE = 0.02


@dataclass
class Schedule:
    #: In each round.
    tasks: int
    pace: Pace
    checkpoint_every: int | None
    #: Over all batches but the first, which builds the factors. Checkpoints are included.
    seconds_per_sweep: float = math.nan
    _seconds: float = 0.0
    _sweeps: int = 0
    _checkpoint_due: float = field(default_factory=lambda: time.monotonic() + _CHECKPOINT_SECONDS)

    def batch(self, sweeps: int, limit: int) -> int:
        """How many sweeps to submit at once: enough to hide the round trip, and few enough that
        a request to stop is soon heard."""
        count, (_, width, least) = 1, self.pace
        if not math.isnan(self.seconds_per_sweep):
            seconds = max(_BATCH_SECONDS, _SECONDS_A_TASK * self.tasks)
            count = min(math.ceil(seconds / self.seconds_per_sweep), max(8 * self._sweeps, width))
        if self.tasks:
            count = min(count, max(_MAX_TASKS // self.tasks, 1) * width)
        count = math.ceil(count / least) * least
        if self.checkpoint_every:
            count = min(count, self.checkpoint_every - sweeps % self.checkpoint_every)
        return min(count, limit - sweeps)

    def note_sweeps(self, count: int, seconds: float) -> None:
        if not math.isnan(self.seconds_per_sweep):
            self._sweeps += count
            self._seconds += seconds
        self.seconds_per_sweep = self._seconds / self._sweeps if self._sweeps else seconds / count

    def wants_checkpoint(self, sweeps: int) -> bool:
        if self.checkpoint_every:
            return sweeps % self.checkpoint_every == 0
        return time.monotonic() >= self._checkpoint_due

    def note_checkpoint(self, seconds: float) -> None:
        self._checkpoint_due = time.monotonic() + max(
            _CHECKPOINT_SECONDS, seconds / _CHECKPOINT_SHARE
        )
