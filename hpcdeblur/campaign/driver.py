"""The driver: fit the maps, solve for the mean, sweep, checkpoint, and survive lost workers."""

import importlib
import itertools
import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import get_args

import numpy as np

from hpcdeblur.campaign import stopping, tasks
from hpcdeblur.campaign.callbacks import Batch, Callback, Snapshot
from hpcdeblur.campaign.group import WorkerGroup
from hpcdeblur.campaign.interrupts import Interrupts
from hpcdeblur.campaign.placement import useful_workers
from hpcdeblur.campaign.pools import Pool, check_room
from hpcdeblur.campaign.schedule import Schedule
from hpcdeblur.campaign.tasks import Outcome, StateLost
from hpcdeblur.errors import ClusterError, InputError
from hpcdeblur.sampling.mean import mean_target
from hpcdeblur.sampling.state import first_state
from hpcdeblur.sampling.subchains import choose_subchains, most_subchains
from hpcdeblur.sampling.target import Target
from hpcdeblur.store import checkpoints, maps, results
from hpcdeblur.store.checkpoints import Position
from hpcdeblur.store.history import checkpoint_path, committed
from hpcdeblur.store.layout import Store
from hpcdeblur.store.lock import confirm_lock
from hpcdeblur.store.records import DamagedFile
from hpcdeblur.store.review import Evidence, Examine, review
from hpcdeblur.store.status import update_control

logger = logging.getLogger(__name__)

_MAX_LOSSES = 10
#: Quick looks for workers, before the wait is worth a mention.
_PATIENT_ATTEMPTS = 200


class Driver:
    def __init__(
        self,
        store: Store,
        pool: Pool,
        samples: int,
        interrupts: Interrupts,
        callbacks: Sequence[Callback],
    ) -> None:
        self.store, self.settings, self.pool = store, store.settings, pool
        self.interrupts, self.callbacks = interrupts, callbacks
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
                    self._fit_maps()
                    self._solve_mean()
                self.store.array("samples").resize(
                    self.settings.kept(self.total_sweeps - self.settings.burn_in)
                )
                with self._group(self.store.chain_target(), self.settings.chains) as group:
                    self._sample(group, self._load(group))
                    is_complete = self.saved >= self.total_sweeps
                    if is_complete or self.interrupts.wants_stop:
                        if is_complete or not self.interrupts.wants_requeue:
                            self._publish(group)
                        return is_complete
            except StateLost as loss:
                self.losses += 1
                if self.losses > _MAX_LOSSES:
                    raise ClusterError(
                        f"Workers were lost {self.losses} times without reaching a checkpoint. "
                        "Give them more time or memory, or checkpoint more often."
                    ) from loss
                logger.warning("%s Going back to the last checkpoint.", loss)

    def _group(self, target: Target, chains: int) -> WorkerGroup:
        """Waits for workers: any at all, or enough to hold the blocks if more are coming."""
        for attempt in itertools.count():
            self.interrupts.abandon_if_asked()
            if workers := self.pool.ready_workers():
                watch = self._while_waiting
                try:
                    group = WorkerGroup(
                        self.pool.client, workers, target, chains, watch, self.pool.memory
                    )
                    break
                except InputError:
                    if len(workers) >= self.pool.promised:
                        raise
            if attempt == _PATIENT_ATTEMPTS:
                for callback in self.callbacks:
                    callback.on_wait(True)
            time.sleep(0.025 if attempt < _PATIENT_ATTEMPTS else 0.5)
        confirm_lock(self.store.root)
        for callback in self.callbacks if attempt > _PATIENT_ATTEMPTS else ():
            callback.on_wait(False)
        return group

    def _while_waiting(self) -> None:
        self.interrupts.abandon_if_out_of_time()
        # The first checkpoint would otherwise keep the workers waiting half a second for it.
        importlib.import_module("arviz_stats.base")

    def _fit_maps(self) -> None:
        target, chains = self.store.target, self.settings.chains
        most = most_subchains(target.tiling, target.is_gaussian, chains)
        target = replace(target, subchains=most)
        # The chain needs more memory than the fit or the mean, so find out now if it will not fit.
        self._group(target, chains)
        for part in get_args(maps.Part):
            while pending := maps.pending_tiles(self.store, part):
                group = self._group(target, chains)
                calls = [(self.store, part, index) for index in pending]
                self._announce(f"Fitting the {part}", f"{len(pending)} tiles left")
                goes_on = partial(self._keeps_fitting, group)
                for ended in group.spread(f"fit_{part}", tasks.fit_tile, calls, goes_on):
                    confirm_lock(self.store.root)
                    for _, _, index in ended:
                        pending.remove(index)
                    maps.commit_tiles(self.store, part, pending)
                    self.losses, self.has_advanced = 0, True
                    if pending:
                        self._announce(f"Fitting the {part}", f"{len(pending)} tiles left")

    def _keeps_fitting(self, group: WorkerGroup) -> bool:
        has_grown = len(self.pool.ready_workers()) >= 1.2 * len(group.available)
        return not (has_grown or self.interrupts.wants_stop)

    def _announce(self, stage: str, step: str) -> None:
        for callback in self.callbacks:
            callback.on_stage(stage, step)

    def _solve_mean(self) -> None:
        target = mean_target(self.store.target)
        steps: list[float] = []
        update = target.prior.solve(target)
        with self._group(target, 1) as group:
            group.load(self.store, 0)
            state = first_state(target, 0)
            while not update.is_done(steps):
                self.interrupts.abandon_if_asked()
                self._announce(f"Solving for {update.goal}", f"pass {len(steps) + 1}")
                [[(state, row)]] = group.sweep([state], 1)
                steps.append(row["step"])
                logger.debug("Sweep %d moved the mean by %.3g.", len(steps), steps[-1])
            confirm_lock(self.store.root)
            self.store.begin_reference(target.tiling)
            group.on_each("save_mean", tasks.save_reference)
            found = target.tiling, steps, any(group.on_each("holes", tasks.has_holes))
        subchains = choose_subchains(self.store.target, self.settings.chains, *found)
        self.store.commit_reference(subchains)
        self.has_advanced = True

    def _load(self, group: WorkerGroup) -> Position:
        """Load the newest checkpoint that is sound, or else the start."""
        for record in committed(self.store.root):
            folder = checkpoint_path(self.store.root, record["sweeps"])
            try:
                position = checkpoints.read_position(self.store, record)
                group.load(self.store, position.sweeps)
                break
            except DamagedFile as damage:
                if not damage.path.is_relative_to(folder):
                    raise
                logger.warning("%s is missing or damaged. Going back a checkpoint.", damage.path)
        else:
            chains = range(self.settings.chains)
            position = Position([first_state(group.target, chain) for chain in chains], {})
            group.load(self.store, 0)
        self._note_checkpoint(position.sweeps)
        return position

    def _note_checkpoint(self, sweeps: int) -> None:
        self.saved, burn_in = sweeps, self.settings.burn_in
        for callback in self.callbacks:
            callback.on_checkpoint(sweeps, max(sweeps - burn_in, 0), self.total_sweeps - burn_in)

    def _sample(self, group: WorkerGroup, position: Position) -> None:
        """Sweep until done, asked to stop, or offered more workers. Ends on a checkpoint."""
        settings = self.settings
        schedule = Schedule(group.round_tasks, group.pace, settings.checkpoint_every)
        is_leaving = self.interrupts.wants_stop
        while position.sweeps < self.total_sweeps and not is_leaving:
            started = time.monotonic()
            count = schedule.batch(position.sweeps, self._next_decision(position))
            position = _extended(position, group.sweep(position.states, count))
            seconds = time.monotonic() - started
            self.interrupts.batch_seconds = seconds
            confirm_lock(self.store.root)
            draws = position.sweeps - settings.burn_in
            if stopping.has_mixed(settings, position.traces, draws):
                logger.info("R-hat is below %g after %d draws.", settings.until_rhat, draws)
                self.total_sweeps = position.sweeps
            is_leaving = self.interrupts.wants_stop or self._can_grow(group)
            is_last = is_leaving or position.sweeps == self.total_sweeps
            is_due = self.pool.is_about_to_shrink() or schedule.wants_checkpoint(position.sweeps)
            if is_due and not is_last:
                schedule.note_checkpoint(self._checkpoint(group, position))
            schedule.note_sweeps(count, time.monotonic() - started)
            now = Snapshot(
                position.sweeps, self.total_sweeps, settings.burn_in, schedule.seconds_per_sweep
            )
            if is_last:
                self._checkpoint(group, position)
            for callback in self.callbacks:
                callback.on_batch(Batch(now, seconds / count, position.traces, group))

    def _next_decision(self, position: Position) -> int:
        if self.settings.until_rhat is None:
            return self.total_sweeps
        check = stopping.next_check(position.sweeps - self.settings.burn_in)
        return min(self.settings.burn_in + check, self.total_sweeps)

    def _can_grow(self, group: WorkerGroup) -> bool:
        """Whether enough workers have come to be worth moving the blocks for."""
        useful = useful_workers(group.target.tiling, self.settings.chains)
        return min(len(self.pool.ready_workers()), useful) >= 1.2 * len(group.workers)

    def _checkpoint(self, group: WorkerGroup, position: Position) -> float:
        """Returns the seconds that it took."""
        started, samples = time.monotonic(), self.total_sweeps - self.settings.burn_in
        confirm_lock(self.store.root)
        checkpoints.begin(self.store, group.target, position.sweeps, keep=self.saved)
        group.on_each("checkpoint", tasks.save_checkpoint)
        share = 1.0
        if self.settings.denoises_sd and position.sweeps > self.settings.burn_in + 1:
            share = float(np.median(np.hstack(group.on_each("sd_error", tasks.sd_error_shares))))
        facts = stopping.checkpoint_facts(self.settings, position.traces, share)
        confirm_lock(self.store.root)
        checkpoints.commit(self.store, position, samples_target=samples, **facts)
        self.losses, self.has_advanced = 0, True
        self._note_checkpoint(position.sweeps)
        self.interrupts.checkpoint_seconds = time.monotonic() - started
        return self.interrupts.checkpoint_seconds

    def _publish(self, group: WorkerGroup) -> None:
        if self.saved > self.settings.burn_in:
            results.begin_publishing(self.store)
            group.on_each("results", tasks.publish)
            results.finish_publishing(self.store)
            self._review(group)

    def _review(self, group: WorkerGroup) -> None:
        """Judge the fit once, so that ``status`` need only read the verdict."""

        def on_workers(examine: Examine) -> list[Evidence]:
            found = group.on_each("review", partial(tasks.examine_tiles, examine))
            return list(itertools.chain(*found))

        warnings = review(self.store, on_workers).warnings
        confirm_lock(self.store.root)
        update_control(self.store.root, fit_warnings=warnings)


def _extended(position: Position, chains: list[list[Outcome]]) -> Position:
    traces = {}
    for name in sorted(chains[0][0][1]):
        new = np.array([[row[name] for _, row in outcomes] for outcomes in chains])
        traces[name] = np.hstack([position.traces[name], new]) if position.traces else new
    return Position([outcomes[-1][0] for outcomes in chains], traces)
