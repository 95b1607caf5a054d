"""From a cluster file to a pool of workers, of which nothing outlives the driver."""

import json
import math
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from hpcdeblur.campaign.pools import Pool
from hpcdeblur.campaign.scheduler import own_scheduler
from hpcdeblur.campaign.slurm import commands
from hpcdeblur.campaign.slurm.jobs import JobPool
from hpcdeblur.campaign.slurm.network import check_host, scheduler_host
from hpcdeblur.campaign.slurm.scripts import Scripts
from hpcdeblur.campaign.slurm.step import StepPool
from hpcdeblur.campaign.slurm.successor import Successor
from hpcdeblur.errors import ClusterError, InputError
from hpcdeblur.store.controller import environment
from hpcdeblur.store.records import writing

# It waits for its input to close, which happens however the driver ends.
_SWEEPER = (
    'trap "" TERM HUP USR1; read -r _; rm -rf -- "$2"; '
    'scancel --user="$1" --name="$3" && scancel --user="$1" --name="$4"'
)


@contextmanager
def slurm_pool(scripts: Scripts, useful_workers: int) -> Iterator[Pool]:
    cluster, options = scripts.cluster, scripts.cluster.scheduler_options
    has_jobs = cluster.layout == "worker-jobs"
    if has_jobs:
        commands.rehearse(scripts.worker(cluster.name, Path("order")))
    elif "SLURM_JOB_ID" not in os.environ:
        raise InputError("The one-allocation layout runs inside a job. Use `hpcdeblur submit`.")
    check_host(cluster)
    with writing(scripts.logs):
        scripts.logs.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        client, order = stack.enter_context(
            own_scheduler(scheduler_host(cluster), options.port, options.dashboard_address)
        )
        order |= {
            "processes": cluster.workers_per_job,
            "interface": cluster.interface,
            "threads": cluster.cores // cluster.workers_per_job,
            "scratch": cluster.local_directory,
            # In one allocation the driver is warned too, and needs them for a last checkpoint.
            "outlasts_sigterm": not has_jobs,
        }
        pool: JobPool | StepPool
        if has_jobs:
            name = commands.new_name(cluster.name, scripts.root, "worker")
            path = stack.enter_context(_private_file(scripts, order))
            stack.enter_context(_swept_up(scripts, name, path.parent))
            jobs = min(cluster.jobs, math.ceil(useful_workers / cluster.workers_per_job))
            pool = JobPool(client, scripts, name, path, jobs)
        else:
            tasks = int(os.environ.get("SLURM_NTASKS", cluster.jobs))
            pool = StepPool(client, scripts, order, tasks)
        pool.successor = Successor(scripts.driver(), cluster.name, scripts.logs)
        yield stack.enter_context(closing(pool))


@contextmanager
def _private_file(scripts: Scripts, order: dict[str, Any]) -> Iterator[Path]:
    prefix = f".keys{commands.run_mark(scripts.root, 'worker')}"
    with writing(scripts.key_folder):
        scripts.key_folder.mkdir(parents=True, exist_ok=True)
        for stale in scripts.key_folder.glob(f"{prefix}*"):
            shutil.rmtree(stale, ignore_errors=True)
        folder = Path(tempfile.mkdtemp(prefix=prefix, dir=scripts.key_folder))
    try:
        if folder.stat().st_mode & 0o077:
            raise InputError(
                f"{scripts.key_folder} cannot keep the run's keys private. In the cluster file, "
                "set shared-temp-directory to a folder that can, such as one in your home."
            )
        path = folder / "order.json"
        with writing(path):
            path.touch(0o600)
            path.write_text(json.dumps(order))
        yield path
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _swept_up(scripts: Scripts, name: str, folder: Path) -> Iterator[None]:
    """Cancel the jobs of this name and delete the keys at the end, even after SIGKILL."""
    root, where = scripts.root, commands.cluster_for(scripts.worker(name, folder))
    # What an earlier driver has left.
    commands.cancel_marked([commands.run_mark(root, role) for role in ("worker", "tidy")], where)
    tidy = commands.tidy_name(name)
    sweeper = subprocess.Popen(
        ["sh", "-c", _SWEEPER, "hpcdeblur-sweeper", str(os.getuid()), str(folder), name, tidy],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=environment(cluster=where),
        start_new_session=True,
    )
    try:
        yield
    finally:
        sweeper.communicate()
        with suppress(ClusterError):
            commands.cancel_marked([name, tidy], where, wait=10)
