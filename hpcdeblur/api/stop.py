"""Stopping a run from outside, wherever its driver is."""

import logging
import shutil
import time
from contextlib import suppress
from pathlib import Path

from hpcdeblur.campaign.slurm import commands
from hpcdeblur.errors import ClusterError
from hpcdeblur.store.job import ENDED, Job, look_up
from hpcdeblur.store.lock import InUse, is_locked, writer_lock
from hpcdeblur.store.status import (
    clear_stop,
    driver_job,
    read_control,
    read_status,
    request_stop,
    update_control,
)

logger = logging.getLogger(__name__)

_EXIT_SECONDS = 10
_RELEASE_SECONDS = 45


def stop(root: Path) -> None:
    """Returns once the driver has saved a checkpoint and every job of the run is released."""
    if read_status(root)["state"] == "running":
        logger.info("Waiting for the driver to save a checkpoint.")
    while True:
        while is_locked(root):
            # Asked again and again, since a driver that is starting discards old requests.
            request_stop(root)
            time.sleep(0.2)
        with suppress(InUse), writer_lock(root):
            _release(root)
            return


def _release(root: Path) -> None:
    """Under the lock, so that a job that starts just now cannot take up the run."""
    control = read_control(root)
    if job := driver_job(root, control):
        _end_job(job, is_due=control.get("state") == "queued")
    if control.get("state") in ("queued", "running"):
        update_control(root, state="stopped")
    clear_stop(root)
    if shutil.which("squeue"):
        with suppress(ClusterError):
            commands.cancel_marked(commands.run_mark(root), wait=_RELEASE_SECONDS)


def _end_job(job: Job, is_due: bool) -> None:
    seen = look_up(job)
    if seen is None and is_due:
        raise ClusterError(
            f"The run is queued as job {job['id']}, and SLURM does not answer here. "
            "Stop it from a login node."
        )
    started = time.monotonic()
    while seen and seen.state not in ENDED and time.monotonic() < started + _RELEASE_SECONDS:
        # A job whose driver has just let go is about to end by itself.
        if is_due or seen.state != "RUNNING" or time.monotonic() > started + _EXIT_SECONDS:
            commands.call("scancel", "--quiet", job["id"])
        time.sleep(0.5)
        seen = look_up(job)
