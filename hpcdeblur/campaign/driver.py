"""The driver: solve for the mean, sweep, checkpoint, and recover from lost workers."""

import itertools
import logging
import time
from collections.abc import Callable

import numpy as np

from hpcdeblur.campaign import tasks, verdict
from hpcdeblur.campaign.crew import Crew
from hpcdeblur.campaign.dashboard.feed import Feed
from hpcdeblur.campaign.interrupts import Interrupts
from hpcdeblur.campaign.placement import useful_workers
from hpcdeblur.campaign.pools import Pool, check_room
from hpcdeblur.campaign.progress import Snapshot, progress_display
from hpcdeblur.campaign.resources import check_memory
from hpcdeblur.campaign.schedule import Schedule
from hpcdeblur.campaign.tasks import Outcome, StateLost
from hpcdeblur.errors import ClusterError, InputError
from hpcdeblur.sampling.mean import is_solved, mean_target
from hpcdeblur.sampling.summary import first_summary
from hpcdeblur.sampling.target import Target
from hpcdeblur.store import checkpoints, results
from hpcdeblur.store.checkpoints import Position
from hpcdeblur.store.history import checkpoint_path, committed
from hpcdeblur.store.layout import Store
from hpcdeblur.store.lock import confirm_lock
from hpcdeblur.store.records import DamagedFile
from hpcdeblur.store.status import update_control

logger = logging.getLogger(__name__)

_MAX_LOSSES = 10
#: Quick looks for workers, before the wait is worth a mention.
_PATIENT_ATTEMPTS = 200


class Driver:
    def __init__(
        self, store: Store, pool: Pool, samples: int, interrupts: Interrupts, feed: Feed
    ) -> None:
        self.store, self.settings, self.pool = store, store.settings, pool
        self.interrupts, self.feed = interrupts, feed
        self.total_sweeps = self.settings.burn_in + samples
        #: Sweeps in the last checkpoint, and the times that workers were lost since.
        self.saved = self.losses = 0
        #: Whether this driver has saved anything.
        self.has_advanced = False

    def run(self) -> bool:
        """Returns whether the run is complete."""
        if memory := self.pool.worker_memory:
            check_room(self.store.target, self.settings.chains, self.pool.promised, memory)
        while True:
            try:
                if not self.store.has_reference():
                    self._solve_mean()
                self.store.array("samples").resize(
                    self.settings.kept(self.total_sweeps - self.settings.burn_in)
                )
                with self._crew(self.store.target, self.settings.chains) as crew:
                    position = self._load(crew)
                    with progress_display() as show:
                        self._sample(crew, position, show)
                    is_complete = self.saved >= self.total_sweeps
                    if is_complete or self.interrupts.wants_stop:
                        if is_complete or not self.interrupts.wants_requeue:
                            self._publish(crew)
                        return is_complete
            except StateLost as loss:
                self.losses += 1
                if self.losses > _MAX_LOSSES:
                    raise ClusterError(
                        f"Workers were lost {self.losses} times without reaching a checkpoint. "
                        "Give them more time or memory, or checkpoint more often."
                    ) from loss
                logger.warning("%s Going back to the last checkpoint.", loss)

    def _crew(self, target: Target, chains: int) -> Crew:
        """Waits for workers: any at all, or enough to hold the blocks if more are coming."""
        for attempt in itertools.count():
            self.interrupts.abandon_if_asked()
            if workers := self.pool.ready_workers():
                watch = self.interrupts.abandon_if_out_of_time
                crew = Crew(self.pool.client, workers, target, chains, watch)
                try:
                    check_memory(target, crew.shares, self.pool.memory(crew.workers))
                    break
                except InputError:
                    if len(workers) >= self.pool.promised:
                        raise
            if attempt == _PATIENT_ATTEMPTS:
                logger.info("Waiting for workers.")
                self.feed.announce("Waiting for workers")
                update_control(self.store.root, waiting_for="workers")
            time.sleep(0.025 if attempt < _PATIENT_ATTEMPTS else 0.5)
        confirm_lock(self.store.root)
        if attempt > _PATIENT_ATTEMPTS:
            update_control(self.store.root, waiting_for=None)
        return crew

    def _solve_mean(self) -> None:
        # The chain needs more memory than the mean, so find out now if it will not fit.
        self._crew(self.store.target, self.settings.chains)
        target = mean_target(self.store.target)
        steps: list[float] = []
        goal = "the start" if target.components else "the mean"
        logger.info("Solving for %s.", goal)
        with self._crew(target, 1) as crew:
            crew.load(self.store, 0)
            summary = first_summary(target, 0)
            while not is_solved(target, steps):
                self.interrupts.abandon_if_asked()
                self.feed.announce(f"Solving for {goal}, pass {len(steps) + 1}")
                [[(summary, row)]] = crew.sweep([summary], 1)
                steps.append(row["step"])
                logger.debug("Sweep %d moved the mean by %.3g.", len(steps), steps[-1])
            confirm_lock(self.store.root)
            self.store.begin_reference(target.tiling)
            crew.on_each("save_mean", tasks.save_reference)
        self.store.commit_reference()
        self.has_advanced = True

    def _load(self, crew: Crew) -> Position:
        """Load the newest checkpoint that is sound, or else the start."""
        for record in committed(self.store.root):
            folder = checkpoint_path(self.store.root, record["sweeps"])
            try:
                position = checkpoints.read_position(self.store, record)
                crew.load(self.store, position.sweeps)
                break
            except DamagedFile as damage:
                if not damage.path.is_relative_to(folder):
                    raise
                logger.warning("%s is missing or damaged. Going back a checkpoint.", damage.path)
        else:
            chains = range(self.settings.chains)
            position = Position([first_summary(crew.target, chain) for chain in chains], {})
            crew.load(self.store, 0)
        self.saved = position.sweeps
        drawn = max(self.saved - self.settings.burn_in, 0)
        update_control(self.store.root, checkpoint=self.saved, samples_drawn=drawn)
        return position

    def _sample(self, crew: Crew, position: Position, show: Callable[[Snapshot], None]) -> None:
        """Sweep until done, asked to stop, or offered more workers. Ends on a checkpoint."""
        settings = self.settings
        schedule = Schedule(
            len(crew.target.tiling.blocks) * settings.chains, settings.checkpoint_every
        )
        is_leaving = self.interrupts.wants_stop
        while position.sweeps < self.total_sweeps and not is_leaving:
            started = time.monotonic()
            count = schedule.batch(position.sweeps, self._next_decision(position))
            position = _extended(position, crew.sweep(position.summaries, count))
            seconds = time.monotonic() - started
            self.interrupts.batch_seconds = seconds
            confirm_lock(self.store.root)
            draws = position.sweeps - settings.burn_in
            if verdict.has_mixed(settings, position.traces, draws):
                logger.info("R-hat is below %g after %d draws.", settings.until_rhat, draws)
                self.total_sweeps = position.sweeps
            is_leaving = self.interrupts.wants_stop or self._can_grow(crew)
            is_last = is_leaving or position.sweeps == self.total_sweeps
            is_due = self.pool.is_about_to_shrink() or schedule.wants_checkpoint(position.sweeps)
            if is_due and not is_last:
                schedule.note_checkpoint(self._checkpoint(crew, position))
            schedule.note_sweeps(count, time.monotonic() - started)
            now = Snapshot(
                position.sweeps, self.total_sweeps, settings.burn_in, schedule.seconds_per_sweep
            )
            update_control(
                self.store.root,
                samples_drawn=now.draws,
                seconds_per_sweep=now.seconds_per_sweep,
                seconds_left=now.seconds_left,
            )
            show(now)
            if is_last:
                self._checkpoint(crew, position)
            self.feed.report(now, seconds / count, self.saved, position.traces, crew)

    def _next_decision(self, position: Position) -> int:
        if self.settings.until_rhat is None:
            return self.total_sweeps
        check = verdict.next_check(position.sweeps - self.settings.burn_in)
        return min(self.settings.burn_in + check, self.total_sweeps)

    def _can_grow(self, crew: Crew) -> bool:
        """Whether enough workers have come to be worth moving the blocks for."""
        useful = useful_workers(crew.target.tiling, self.settings.chains)
        return min(len(self.pool.ready_workers()), useful) >= 1.2 * len(crew.workers)

    def _checkpoint(self, crew: Crew, position: Position) -> float:
        """Returns the seconds that it took."""
        started, samples = time.monotonic(), self.total_sweeps - self.settings.burn_in
        checkpoints.begin(self.store, position.sweeps, keep=self.saved)
        crew.on_each("checkpoint", tasks.save_checkpoint)
        facts = verdict.checkpoint_facts(self.settings, position.traces)
        confirm_lock(self.store.root)
        checkpoints.commit(self.store, position, samples_target=samples, **facts)
        self.saved, self.losses, self.has_advanced = position.sweeps, 0, True
        update_control(self.store.root, checkpoint=self.saved, samples_target=samples)
        self.interrupts.checkpoint_seconds = time.monotonic() - started
        return self.interrupts.checkpoint_seconds

    def _publish(self, crew: Crew) -> None:
        if self.saved > self.settings.burn_in:
            results.begin_publishing(self.store)
            crew.on_each("results", tasks.publish)
            results.finish_publishing(self.store)


def _extended(position: Position, chains: list[list[Outcome]]) -> Position:
    traces = {}
    for name in sorted(chains[0][0][1]):
        new = np.array([[row[name] for _, row in outcomes] for outcomes in chains])
        traces[name] = np.hstack([position.traces[name], new]) if position.traces else new
    return Position([outcomes[-1][0] for outcomes in chains], traces)
