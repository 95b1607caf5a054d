"""Handing a run to SLURM, with the driver itself as a batch job."""

import shutil
from contextlib import suppress
from pathlib import Path

from hpcdeblur.api.create import create_store, plan_run
from hpcdeblur.api.sample import target_after_checks
from hpcdeblur.api.stack import create_stack, frame_stores, one_frame
from hpcdeblur.api.stack_inputs import InputWatch
from hpcdeblur.campaign.pools import check_room
from hpcdeblur.campaign.slurm import commands
from hpcdeblur.campaign.slurm.config import Cluster
from hpcdeblur.campaign.slurm.network import check_host
from hpcdeblur.campaign.slurm.scripts import Scripts
from hpcdeblur.campaign.slurm.successor import Successor
from hpcdeblur.checks import check_count
from hpcdeblur.errors import ClusterError
from hpcdeblur.options import RunOptions, Source
from hpcdeblur.store.controller import attempts
from hpcdeblur.store.job import Job, look_up
from hpcdeblur.store.layout import Store
from hpcdeblur.store.lock import writer_lock
from hpcdeblur.store.records import writing
from hpcdeblur.store.stack import StackStore, is_stack
from hpcdeblur.store.status import update_control

_REASON_SECONDS = 15


def submit_new(
    image: Source, psf: Source, root: Path, options: RunOptions, cluster: Cluster, dry_run: bool
) -> list[str]:
    """Make the store here, so that a mistake shows now and not after a day in the queue.

    Returns the job scripts.
    """
    scripts = Scripts(cluster, root.resolve())
    frames = frame_stores(image, root, options)
    # A stack's first frame may be its one bad one, which `create_stack` allows for.
    plan = None if frames and not dry_run else plan_run(image, psf, root, one_frame(options))
    if not dry_run:
        vet(scripts)
        store = create_store(plan) if plan else create_stack(image, psf, root, options, frames)
        try:
            _check_memory(store, cluster)
            with writer_lock(root):
                _queue(scripts, store.settings.samples)
        except BaseException:
            for path in root, *frames:
                shutil.rmtree(path, ignore_errors=True)
            raise
    return _texts(scripts)


def submit_again(root: Path, samples: int | None, cluster: Cluster, dry_run: bool) -> list[str]:
    """Continue a run, or extend it to ``samples`` draws. Returns the job scripts."""
    check_count(samples=samples)
    runs = [root]
    if is_stack(root):
        stack = StackStore(root)
        InputWatch(stack).check()
        runs = [path for frame, path in enumerate(stack.frames) if not stack.stranger(frame)]
    scripts = Scripts(cluster, root.resolve())
    if begun := next(filter(Path.exists, runs), None):
        _check_memory(Store(begun), cluster)
    if dry_run:
        target_after_checks(root, samples)
    else:
        vet(scripts)
        with writer_lock(root):
            _queue(scripts, target_after_checks(root, samples))
    return _texts(scripts)


def vet(scripts: Scripts) -> None:
    """Raise what can be known to be wrong before anything is queued."""
    for text in _texts(scripts):
        commands.rehearse(text)
    check_host(scripts.cluster)


def _texts(scripts: Scripts) -> list[str]:
    if scripts.cluster.layout == "one-allocation":
        return [scripts.driver()]
    # The driver picks the real token when it starts.
    mark = f"{commands.run_mark(scripts.root, 'worker')}TOKEN"
    order = scripts.key_folder / f".keys{mark}" / "order.json"
    return [scripts.driver(), scripts.worker(scripts.cluster.name + mark, order)]


def _check_memory(store: Store, cluster: Cluster) -> None:
    workers = cluster.jobs * cluster.workers_per_job
    check_room(store.target, store.settings.chains, workers, cluster.worker_memory)


def _check_startable(job: Job) -> None:
    # At first SLURM gives only this vague reason, for faults that pass and those that do not.
    for _ in attempts(_REASON_SECONDS):
        if not (seen := look_up(job)) or seen.reason != "PartitionConfig":
            break
    if seen:
        commands.check_prospects(seen)


def _queue(scripts: Scripts, samples: int) -> None:
    """The caller holds the lock, for which a job that starts at once will wait."""
    with writing(scripts.logs):
        scripts.logs.mkdir(parents=True, exist_ok=True)
    job = Successor(scripts.driver(), scripts.cluster.name, scripts.logs).queue(scripts.root)
    try:
        _check_startable(job)
        update_control(
            scripts.root, state="queued", samples_target=samples, job=job, was_idle=False
        )
    except BaseException:
        with suppress(ClusterError):
            commands.cancel(job["name"], [job["id"]], job["cluster"])
        raise
