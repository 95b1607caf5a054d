"""Handing a run to SLURM, with the driver itself as a batch job."""

import shutil
import time
from contextlib import suppress
from pathlib import Path

from hpcdeblur.api.create import create_store, plan_run
from hpcdeblur.api.sample import target_after_checks
from hpcdeblur.campaign.pools import check_room
from hpcdeblur.campaign.slurm import commands
from hpcdeblur.campaign.slurm.config import Cluster
from hpcdeblur.campaign.slurm.scripts import Scripts
from hpcdeblur.checks import check_count
from hpcdeblur.errors import ClusterError
from hpcdeblur.options import RunOptions, Source
from hpcdeblur.store.job import Job, look_up
from hpcdeblur.store.layout import Store
from hpcdeblur.store.lock import writer_lock
from hpcdeblur.store.records import writing
from hpcdeblur.store.status import update_control

_REASON_SECONDS = 15


def submit_new(
    image: Source, psf: Source, root: Path, options: RunOptions, cluster: Cluster, dry_run: bool
) -> list[str]:
    """Make the store here, so that a mistake shows now and not after a day in the queue.

    Returns the job scripts.
    """
    scripts = Scripts(cluster, root.resolve())
    plan = plan_run(image, psf, root, options)
    texts = _texts(scripts)
    if not dry_run:
        _rehearse(texts)
        store = create_store(plan)
        try:
            _check_memory(store, cluster)
            with writer_lock(store.root):
                _queue(scripts, plan.samples)
        except BaseException:
            shutil.rmtree(store.root)
            raise
    return texts


def submit_again(root: Path, samples: int | None, cluster: Cluster, dry_run: bool) -> list[str]:
    """Continue a run, or extend it to ``samples`` draws. Returns the job scripts."""
    check_count(samples=samples)
    store, scripts = Store(root), Scripts(cluster, root.resolve())
    _check_memory(store, cluster)
    texts = _texts(scripts)
    if dry_run:
        target_after_checks(store.root, samples)
        return texts
    _rehearse(texts)
    with writer_lock(store.root):
        _queue(scripts, target_after_checks(store.root, samples))
    return texts


def _texts(scripts: Scripts) -> list[str]:
    if scripts.cluster.layout == "one-allocation":
        return [scripts.driver()]
    # The driver picks the real token when it starts.
    mark = f"{commands.run_mark(scripts.root)}TOKEN"
    order = scripts.key_folder / f".keys{mark}" / "order.json"
    return [scripts.driver(), scripts.worker(scripts.cluster.name + mark, order)]


def _rehearse(texts: list[str]) -> None:
    for text in texts:
        commands.rehearse(text)


def _check_memory(store: Store, cluster: Cluster) -> None:
    workers = cluster.jobs * cluster.workers_per_job
    check_room(store.target, store.settings.chains, workers, cluster.worker_memory)


def _check_startable(job: Job) -> None:
    # At first SLURM gives only this vague reason, for faults that pass and those that do not.
    deadline = time.monotonic() + _REASON_SECONDS
    while (seen := look_up(job)) and seen.reason == "PartitionConfig":
        if time.monotonic() > deadline:
            return
        time.sleep(1)
    if seen:
        commands.check_reason(seen.reason)


def _queue(scripts: Scripts, samples: int) -> None:
    """The caller holds the lock, for which a job that starts at once will wait."""
    with writing(scripts.logs):
        scripts.logs.mkdir(parents=True, exist_ok=True)
    number = commands.submit(scripts.driver())
    log = str(scripts.log("driver", number))
    job = Job(id=number, name=scripts.driver_name, store=str(scripts.root), restarts=0, log=log)
    try:
        _check_startable(job)
        update_control(
            scripts.root, state="queued", samples_target=samples, job=job, was_idle=False
        )
    except BaseException:
        with suppress(ClusterError):
            commands.call("scancel", number)
        raise
