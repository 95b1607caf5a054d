"""The frames of a stack on one pool: each has a driver in a thread, and a share of the workers."""

import logging
import queue
import shutil
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from hpcdeblur.campaign.callbacks import Callback, StatusRecord
from hpcdeblur.campaign.dashboard.feed import Feed, Page
from hpcdeblur.campaign.driver import Driver
from hpcdeblur.campaign.interrupts import Abandoned, Interrupts, deferred_interrupts
from hpcdeblur.campaign.lifecycle import describe, recorded, serve
from hpcdeblur.campaign.notebook import NotebookBar
from hpcdeblur.campaign.pools import Pool
from hpcdeblur.errors import HpcdeblurError, InputError
from hpcdeblur.store.layout import Store
from hpcdeblur.store.lock import confirm_lock, writer_lock
from hpcdeblur.store.manifest import read_root
from hpcdeblur.store.provenance import Processor, note_processors, processors
from hpcdeblur.store.stack import StackStore
from hpcdeblur.store.status import frame_is_complete, update_control

logger = logging.getLogger(__name__)

#: Makes a frame's store, given the stack's and the frame's number. It runs on a worker.
Maker = Callable[[Path, int], None]
_MOST_AT_ONCE = 64
_POLL_SECONDS, _LEAVING_SECONDS = 0.25, 30


class FramesFailed(HpcdeblurError):
    """Every frame of a stack has had its turn, and some have no result."""


def drive_stack(
    stack: StackStore, make: Maker, check: Callable[[], None], pool: Pool, samples: int
) -> None:
    """As `drive`, for every frame that has fewer than ``samples`` draws.

    ``check`` raises if the files from which frames are made have changed.
    """
    with deferred_interrupts(stack.root) as interrupts, closing(NotebookBar()) as bar:
        page = Page(pool.client, stack.root.name)
        work = StackDriver(stack, make, check, pool, samples, interrupts, page, bar)
        serve(work, pool, samples, interrupts, page)


class Lease(Pool):
    """The workers that one frame has for now."""

    def __init__(self, pool: Pool, most: int) -> None:
        super().__init__(pool.client)
        self.promised, self.worker_memory = min(pool.promised, most), pool.worker_memory
        self.workers: list[str] = []
        self.will_shrink = False

    def ready_workers(self) -> list[str]:
        alive = self.client.nthreads()
        return [worker for worker in self.workers if worker in alive]

    def is_about_to_shrink(self) -> bool:
        answer, self.will_shrink = self.will_shrink, False
        return answer


class StackDriver:
    def __init__(
        self,
        stack: StackStore,
        make: Maker,
        check: Callable[[], None],
        pool: Pool,
        samples: int,
        interrupts: Interrupts,
        page: Page,
        bar: NotebookBar,
    ) -> None:
        self._stack, self._make, self._pool, self._samples = stack, make, pool, samples
        self._interrupts, self._page, self.has_advanced = interrupts, page, False
        self._states = [
            "complete" if frame_is_complete(root, samples) and not stack.stranger(n) else "waiting"
            for n, root in enumerate(stack.frames)
        ]
        self._waiting = deque(n for n, state in enumerate(self._states) if state == "waiting")
        self._leases: dict[int, Lease] = {}
        self._failures: dict[int, str] = {}
        self._ended: queue.SimpleQueue[tuple[int, str]] = queue.SimpleQueue()
        #: The frame whose traces the page shows.
        self._shown: int | None = None
        self._to_do, self._began = len(self._waiting), time.monotonic()
        self._posted: list[str] = []
        self._kinds: list[Processor] = []
        self._bar, self._check = bar, check

    def run(self) -> bool:
        """Returns whether every frame is complete. Those that fail are named at the end."""
        try:
            while self._leases or (self._waiting and not self._interrupts.wants_stop):
                confirm_lock(self._stack.root)
                if not self._interrupts.wants_stop:
                    self._share_out()
                self._report()
                with suppress(queue.Empty):
                    self._note_end(*self._ended.get(timeout=_POLL_SECONDS))
        except Exception:
            self._interrupts.is_given_up = True
            with suppress(queue.Empty):
                while self._leases:
                    self._note_end(*self._ended.get(timeout=_LEAVING_SECONDS))
            raise
        self._report()
        if "waiting" in self._states:
            return False
        if self._failures:
            first, count = min(self._failures), len(self._failures)
            raise FramesFailed(
                f"{count} of {len(self._states)} frames failed, and the rest are complete. "
                f"`hpcdeblur resume` tries them again.\nFrame {first}: {self._failures[first]}"
            )
        return True

    def _share_out(self) -> None:
        """Frames that have begun are served first."""
        if self._pool.is_about_to_shrink():
            for lease in self._leases.values():
                lease.will_shrink = True
        if not (ready := self._pool.ready_workers()):
            return
        most, alive = self._stack.frame_workers, set(ready)
        taken = {worker for lease in self._leases.values() for worker in lease.workers}
        free = [worker for worker in ready if worker not in taken]
        for lease in self._leases.values():
            kept = [worker for worker in lease.workers if worker in alive]
            lease.workers, free = kept + free[: most - len(kept)], free[most - len(kept) :]
        while free and self._waiting and len(self._leases) < _MOST_AT_ONCE:
            frame, lease = self._waiting.popleft(), Lease(self._pool, most)
            lease.workers, free = free[:most], free[most:]
            self._leases[frame], self._states[frame] = lease, "running"
            self._shown = frame if self._shown not in self._leases else self._shown
            threading.Thread(target=self._attend, args=(frame, lease), daemon=True).start()

    def _attend(self, frame: int, lease: Lease) -> None:
        state = "waiting"
        try:
            with suppress(Abandoned):
                self._create(frame, lease)
                self._stack.check_frame(frame)
                state = "complete" if self._drive(frame, lease) else "waiting"
        except Exception as error:
            state, self._failures[frame] = "failed", describe(error)
        finally:
            self._ended.put((frame, state))

    def _create(self, frame: int, lease: Lease) -> None:
        if self._stack.has(frame):
            return
        self._check()
        where = {"workers": lease.workers, "allow_other_workers": True}
        made = lease.client.submit(self._make, self._stack.root, frame, pure=False, **where)
        has_ended = threading.Event()
        made.add_done_callback(lambda _: has_ended.set())
        while not has_ended.wait(_POLL_SECONDS):
            self._interrupts.abandon_if_asked()
        made.result()
        self._stack.has(frame)  # Waits until this node sees it too.
        try:
            self._check()
        except InputError:
            # It may have been read from the new file.
            if not self._stack.stranger(frame):
                shutil.rmtree(self._stack.frames[frame], ignore_errors=True)
            raise
        self.has_advanced = True

    def _drive(self, frame: int, lease: Lease) -> bool:
        store, clock = Store(self._stack.frames[frame]), self._interrupts.clock
        callbacks: list[Callback] = [StatusRecord(store.root)]
        if frame == self._shown:
            self._page.post(shown=frame, now=None, plots={}, pictures={})
            callbacks.append(Feed(self._page, store.settings))
        with writer_lock(store.root, job=clock.job if clock else None):
            samples = max(self._samples, self._stack.draws(frame))
            driver = Driver(store, lease, samples, self._interrupts, callbacks)
            with recorded(store.root, samples, self._page, job=None, samples_asked=samples):
                is_complete = False
                with suppress(Abandoned):
                    is_complete = driver.run()
                self.has_advanced |= driver.has_advanced
                confirm_lock(store.root)
                update_control(store.root, state="complete" if is_complete else "stopped")
        return is_complete

    def _note_end(self, frame: int, state: str) -> None:
        del self._leases[frame]
        self._states[frame] = state
        if state == "failed":
            logger.warning("Frame %d failed. %s", frame, self._failures[frame])
        elif state == "complete":
            done = self._states.count("complete")
            logger.info("Frame %d is complete: %d of %d.", frame, done, len(self._states))
            root = self._stack.frames[frame]
            self._kinds += [x for x in processors(root, read_root(root)) if x not in self._kinds]
            note_processors(self._stack.root, self._stack.manifest, self._kinds)

    def _report(self) -> None:
        """To a notebook's bar and, if anything has changed, to the control record and the page."""
        done, count = self._states.count("complete"), len(self._states)
        share = (done + len(self._failures)) / count
        self._bar.show(f"{done} of {count} frames complete", share)
        if self._states == self._posted:
            return
        self._posted, failures = self._states.copy(), self._failures.copy()
        left = len(self._waiting) + len(self._leases)
        pace = (time.monotonic() - self._began) / max(self._to_do - left, 1)
        update_control(
            self._stack.root,
            failures={str(frame): error for frame, error in failures.items()},
            seconds_left=pace * left if left < self._to_do else None,
            waiting_for=None if self._leases or not left else "workers",
        )
        self._page.post(frames=self._states, failures=failures)
