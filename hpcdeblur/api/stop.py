"""Stopping a run from outside, wherever its driver is."""

import logging
import shutil
import time
from contextlib import suppress
from pathlib import Path

from hpcdeblur.campaign.slurm import commands
from hpcdeblur.errors import ClusterError
from hpcdeblur.store.controller import attempts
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
        # Asked again and again, since a driver that is starting discards old requests.
        request_stop(root)
        if not is_locked(root):
            with suppress(InUse), writer_lock(root):
                _release(root)
                return
        time.sleep(0.2)


def _release(root: Path) -> None:
    """Under the lock, so that a job that starts just now cannot take up the run."""
    control = read_control(root)
    if job := driver_job(root, control):
        _end_job(job, is_due=control.get("state") == "queued")
    if control.get("state") in ("queued", "running"):
        update_control(root, state="stopped")
    clear_stop(root)
    if shutil.which("squeue"):
        marks = [commands.run_mark(root, role) for role in ("driver", "worker", "tidy")]
        cluster = job.get("cluster") if job else commands.cluster_for()
        with suppress(ClusterError):
            # A run with no job of its own may have nothing to do with this machine's SLURM.
            commands.cancel_marked(marks, cluster, _RELEASE_SECONDS, None if job else 5)


def _end_job(job: Job, is_due: bool) -> None:
    started = time.monotonic()
    for _ in attempts(_RELEASE_SECONDS):
        seen = look_up(job, patience=None)
        if seen is None and is_due:
            raise ClusterError(
                f"The run is queued as job {job['id']}, and SLURM does not answer here. "
                "Stop it from a login node."
            )
        if seen is None or seen.state in ENDED:
            return
        # A job whose driver has just let go is about to end by itself.
        if is_due or seen.state != "RUNNING" or time.monotonic() > started + _EXIT_SECONDS:
            commands.cancel(job["name"], [job["id"]], job.get("cluster"))
