"""A driver's term on a store, from ``running`` to the state in which it leaves the run."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from hpcdeblur.campaign.callbacks import StatusRecord
from hpcdeblur.campaign.dashboard.feed import Feed, Page
from hpcdeblur.campaign.driver import Driver
from hpcdeblur.campaign.interrupts import Abandoned, Interrupts, deferred_interrupts
from hpcdeblur.campaign.notebook import in_notebook
from hpcdeblur.campaign.pools import Pool
from hpcdeblur.campaign.progress import NotebookDisplay, ProgressDisplay
from hpcdeblur.campaign.slurm.requeue import NeedsNewJob, hand_over, mark_for_requeue
from hpcdeblur.errors import HpcdeblurError, StoreError
from hpcdeblur.store.layout import Store
from hpcdeblur.store.lock import confirm_lock
from hpcdeblur.store.status import update_control


class Work(Protocol):
    """The driver of one run, or of all the frames of a stack."""

    #: Whether it has saved anything.
    has_advanced: bool

    def run(self) -> bool:
        """Returns whether the work is complete."""


def drive(store: Store, pool: Pool, samples: int) -> None:
    """Run until each chain has ``samples`` draws, or until asked to stop.

    The caller holds the store's lock.
    """
    root = store.root
    display = NotebookDisplay() if in_notebook() else ProgressDisplay()
    with deferred_interrupts(root) as interrupts, closing(display):
        page = Page(pool.client, root.name)
        callbacks = [StatusRecord(root), display, Feed(page, store.settings)]
        serve(Driver(store, pool, samples, interrupts, callbacks), pool, samples, interrupts, page)


def serve(work: Work, pool: Pool, samples: int, interrupts: Interrupts, page: Page) -> None:
    """Do the work, and if the batch job ends first, see to it that another follows."""
    root, clock = interrupts.root, interrupts.clock
    with recorded(root, samples, page, job=clock and clock.job):
        state, cause = "stopped", ""
        try:
            state = "complete" if work.run() else "stopped"
        except Abandoned:
            pass
        except NeedsNewJob as error:
            if clock is None:
                raise
            cause = str(error)
        confirm_lock(root)
        if state == "stopped" and clock and (cause or interrupts.wants_requeue):
            mark_for_requeue(root, clock, work.has_advanced, cause)
            # Before the workers are released, since time may be short.
            hand_over(root, clock.job, pool.successor)
            sys.exit(0)
        update_control(root, state=state)
    page.post(stage=state.capitalize())


@contextmanager
def recorded(root: Path, samples: int, page: Page, **facts: Any) -> Iterator[None]:
    """Mark a run as running, and as stopped or failed if that is how the block ends."""
    update_control(
        root,
        state="running",
        samples_target=samples,
        error=None,
        seconds_left=None,
        waiting_for=None,
        dashboard=page.link,
        tunnel=page.tunnel,
        **facts,
    )
    try:
        yield
    except KeyboardInterrupt:
        update_control(root, state="stopped")
        raise
    except Exception as error:
        with suppress(StoreError):
            confirm_lock(root)
            update_control(root, state="failed", error=describe(error))
        raise


def describe(error: BaseException) -> str:
    return str(error) if isinstance(error, HpcdeblurError) else repr(error)
