"""From a cluster file to a pool of workers, of which nothing outlives the driver."""

import json
import math
import os
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from distributed.utils import get_ip_interface

from hpcdeblur.campaign.pools import Pool
from hpcdeblur.campaign.scheduler import own_scheduler
from hpcdeblur.campaign.slurm import commands
from hpcdeblur.campaign.slurm.config import Cluster
from hpcdeblur.campaign.slurm.jobs import JobPool
from hpcdeblur.campaign.slurm.scripts import Scripts
from hpcdeblur.campaign.slurm.step import StepPool
from hpcdeblur.errors import ClusterError, InputError
from hpcdeblur.store.records import writing

# It waits for its input to close, which happens however the driver ends.
_SWEEPER = 'trap "" TERM HUP USR1; read -r _; scancel --user="$1" --name="$2"; rm -rf -- "$3"'


@contextmanager
def slurm_pool(scripts: Scripts, useful_workers: int) -> Iterator[Pool]:
    cluster, options = scripts.cluster, scripts.cluster.scheduler_options
    has_jobs = cluster.layout == "worker-jobs"
    if has_jobs:
        commands.rehearse(scripts.worker(cluster.name, Path("order")))
        commands.cancel_marked(commands.run_mark(scripts.root))
    elif "SLURM_JOB_ID" not in os.environ:
        raise InputError("The one-allocation layout runs inside a job. Use `hpcdeblur submit`.")
    with (
        own_scheduler(_host(cluster), options.port, options.dashboard_address) as (client, order),
        _private_folder(scripts) as folder,
    ):
        order |= {
            "processes": cluster.workers_per_job,
            "interface": cluster.interface,
            "threads": cluster.cores // cluster.workers_per_job,
            "scratch": cluster.local_directory,
            # In one allocation the driver is warned too, and needs them for a last checkpoint.
            "outlasts_sigterm": not has_jobs,
        }
        path = folder / "order.json"
        with writing(path):
            path.touch(0o600)
            path.write_text(json.dumps(order))
        name = cluster.name + folder.name.removeprefix(".keys")
        with _swept_up(name, folder):
            if has_jobs:
                jobs = min(cluster.jobs, math.ceil(useful_workers / cluster.workers_per_job))
                yield JobPool(client, scripts, name, path, jobs)
            else:
                tasks = int(os.environ.get("SLURM_NTASKS", cluster.jobs))
                with closing(StepPool(client, scripts, path, tasks)) as pool:
                    yield pool


def _host(cluster: Cluster) -> str:
    """Always named: left to itself, Dask would listen everywhere and probe an outside address."""
    options = cluster.scheduler_options
    interface = options.interface or cluster.interface
    if options.host or not interface:
        return options.host or socket.gethostname()
    try:
        return get_ip_interface(interface)
    except ValueError as error:
        raise InputError(f"The cluster file's interface will not do here: {error}") from error


@contextmanager
def _private_folder(scripts: Scripts) -> Iterator[Path]:
    prefix = f".keys{commands.run_mark(scripts.root)}"
    with writing(scripts.logs):
        scripts.logs.mkdir(parents=True, exist_ok=True)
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
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _swept_up(name: str, folder: Path) -> Iterator[None]:
    """Cancel the jobs of this name and delete the keys at the end, even after SIGKILL."""
    sweeper = subprocess.Popen(
        ["sh", "-c", _SWEEPER, "hpcdeblur-sweeper", str(os.getuid()), name, str(folder)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=commands.environment(),
        start_new_session=True,
    )
    try:
        yield
    finally:
        sweeper.communicate()
        with suppress(ClusterError):
            commands.cancel_marked(name, wait=10)
