"""A driver's term on a store, from ``running`` to the state in which it leaves the run."""

from contextlib import closing, suppress

from hpcdeblur.campaign.callbacks import StatusRecord
from hpcdeblur.campaign.dashboard.feed import Feed
from hpcdeblur.campaign.driver import Driver
from hpcdeblur.campaign.interrupts import Abandoned, deferred_interrupts
from hpcdeblur.campaign.pools import Pool
from hpcdeblur.campaign.progress import ProgressDisplay
from hpcdeblur.campaign.slurm.requeue import Requeue, mark_for_requeue, requeueing
from hpcdeblur.errors import HpcdeblurError, StoreError
from hpcdeblur.store.layout import Store
from hpcdeblur.store.lock import confirm_lock
from hpcdeblur.store.status import update_control


def drive(store: Store, pool: Pool, samples: int) -> None:
    """Run until each chain has ``samples`` draws, or until asked to stop.

    The caller holds the store's lock.
    """
    root = store.root
    with requeueing(), deferred_interrupts(root) as interrupts:
        feed, clock = Feed(pool.client, store), interrupts.clock
        update_control(
            root,
            state="running",
            samples_target=samples,
            error=None,
            seconds_left=None,
            waiting_for=None,
            dashboard=feed.link,
            tunnel=feed.tunnel,
            job=clock and clock.job,
        )
        display, state = ProgressDisplay(), "stopped"
        driver = Driver(store, pool, samples, interrupts, [StatusRecord(root), display, feed])
        try:
            with suppress(Abandoned), closing(display):
                state = "complete" if driver.run() else "stopped"
            confirm_lock(root)
            if state == "stopped" and clock and interrupts.wants_requeue:
                mark_for_requeue(root, clock, driver.has_advanced)
                state = "queued"
        except KeyboardInterrupt:
            update_control(root, state="stopped")
            raise
        except Exception as error:
            with suppress(StoreError):
                confirm_lock(root)
                message = str(error) if isinstance(error, HpcdeblurError) else repr(error)
                update_control(root, state="failed", error=message)
            raise
        update_control(root, state=state)
        if clock and state == "queued":
            raise Requeue(clock.job["id"])
        feed.announce(state.capitalize())
