"""Job scripts. dask-jobqueue writes the directives, and every word from a user is quoted."""

import math
import os
import shlex
import signal
import sys
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import yaml
from dask.utils import parse_bytes

from hpcdeblur.campaign.launcher import ENVIRONMENT, worker_command
from hpcdeblur.campaign.slurm.commands import tidy_name
from hpcdeblur.campaign.slurm.config import Cluster
from hpcdeblur.errors import InputError
from hpcdeblur.store.controller import REQUEUE_VARIABLE

# On import it would take over Ctrl-C, and off the main thread fail in the attempt.
with mock.patch.object(signal, "signal"):
    from dask_jobqueue.slurm import SLURMJob

# SLURMJob takes what it is not given from a section of Dask's configuration. The usual one may hold
# another project's queue or account, so ours is a copy of that which dask-jobqueue comes with.
_SECTION = "hpcdeblur"
_PACKAGED = yaml.safe_load((resources.files("dask_jobqueue") / "jobqueue.yaml").read_bytes())
dask.config.update_defaults({"jobqueue": {_SECTION: _PACKAGED["jobqueue"]["slurm"]}})


@dataclass(frozen=True)
class Scripts:
    cluster: Cluster
    #: The store, as an absolute path without links.
    root: Path

    def __post_init__(self) -> None:
        for path in self.root, self.logs, self.key_folder:
            # SLURM has no way to quote a backslash in the name of a log.
            if not str(path).isprintable() or "\\" in str(path):
                raise InputError(
                    f"{str(path)!r} holds a newline, a backslash or the like, which cannot go "
                    "into a job script. Choose another name."
                )
        if self.logs.is_relative_to(self.root) or self.key_folder.is_relative_to(self.root):
            raise InputError("log-directory and shared-temp-directory must lie outside the store.")

    @property
    def logs(self) -> Path:
        default = self.root.with_name(self.root.name.removesuffix(".zarr") + ".logs")
        return _folder(self.cluster.log_directory) or default

    @property
    def key_folder(self) -> Path:
        return _folder(self.cluster.shared_temp_directory) or self.logs

    @property
    def python(self) -> str:
        return os.path.expanduser(self.cluster.python or sys.executable)  # noqa: PTH111 (keeps ./)

    @property
    def driver_name(self) -> str:
        return f"{self.cluster.name}-driver"

    def log(self, role: str, job: str) -> Path:
        return self.logs / f"{role}-{job}.log"

    def worker(self, name: str, order: Path) -> str:
        return self.as_worker(
            name,
            f"{shlex.join([*worker_command(self.python), str(order)])} || exit",
            "# The driver has gone, so the jobs that still wait for it may go too.",
            f'scancel --user="$(id -u)" --state=PENDING --name={shlex.quote(name)}',
        )

    def as_worker(self, name: str, *lines: str) -> str:
        """A job that runs these lines where and as a worker would run."""
        cluster = self.cluster
        # The driver replaces a job that was pre-empted, so SLURM need not.
        own = [self._output("worker"), "--no-requeue"]
        return self._script(
            self._header(name, [*cluster.job_extra_directives, *own]),
            *cluster.job_script_prologue,
            *(f"export {variable}={value}" for variable, value in ENVIRONMENT.items()),
            *lines,
        )

    def driver(self) -> str:
        cluster, prologue = self.cluster, self.cluster.driver.job_script_prologue
        own = self._output("driver"), "--open-mode=append", "--requeue"
        resume = [self.python, "-P", "-m", "hpcdeblur", "resume", str(self.root)]
        return self._script(
            self._driver_header(self.driver_name, *own),
            *(cluster.job_script_prologue if prologue is None else prologue),
            f"export {REQUEUE_VARIABLE}=1 OMP_NUM_THREADS=1",
            "# The cluster file as it was submitted, so that later edits cannot upset the run.",
            f"exec {shlex.join(resume)} --cluster /dev/stdin <<'END_OF_CLUSTER'",
            f"{cluster.as_yaml()}END_OF_CLUSTER",
        )

    def tidy(self, workers: str, keys: Path) -> str:
        """A job that tidies up after a driver which could not: its workers' jobs and its keys."""
        return self._script(
            self._driver_header(tidy_name(workers), "--output=/dev/null", "--time=2"),
            shlex.join(["rm", "-rf", "--", str(keys)]),
            f'scancel --user="$(id -u)" --name={shlex.quote(workers)}',
        )

    def _driver_header(self, name: str, *own: str) -> str:
        cluster, job = self.cluster, self.cluster.driver
        extra = job.job_extra_directives
        directives = [*(cluster.job_extra_directives if extra is None else extra), *own]
        if cluster.layout == "one-allocation":
            return self._allocation_header(directives)
        given = job.model_dump(include={"queue", "account", "walltime"}, exclude_none=True)
        size = {"cores": job.cores, "memory": job.memory, "job_cpu": None, "job_mem": None}
        return self._header(name, directives, **given, **size)

    def _allocation_header(self, directives: list[str]) -> str:
        cluster = self.cluster
        # --mem is for a node, and several tasks may share one.
        per_cpu = math.ceil(
            parse_bytes(cluster.memory) / (cluster.job_cpu or cluster.cores) / 2**20
        )
        memory = f"--mem={cluster.job_mem}" if cluster.job_mem else f"--mem-per-cpu={per_cpu}M"
        skip = cluster.job_directives_skip
        size = [f"--ntasks={cluster.jobs}", memory]
        size = [line for line in size if not any(part in line for part in skip)]
        skip = [*skip, "#SBATCH -n 1", "#SBATCH --mem="]
        return self._header(self.driver_name, [*size, *directives], job_directives_skip=skip)

    def _header(self, name: str, directives: list[str], **changes: Any) -> str:
        shared = {"cores", "memory", "queue", "account", "walltime", "job_cpu", "job_mem"}
        options = self.cluster.model_dump(include={*shared, "job_directives_skip"}) | changes
        options |= {"job_name": name, "job_extra_directives": directives, "processes": 1}
        return SLURMJob(config_name=_SECTION, **options).job_header

    def _output(self, role: str) -> str:
        folder = str(self.logs).replace("%", "%%")
        return f"--output={shlex.quote(f'{folder}/{role}-%j.log')}"

    def _script(self, header: str, *lines: str) -> str:
        return "\n".join([self.cluster.shebang, header, "", *lines, ""])


def _folder(setting: str | None) -> Path | None:
    return Path(os.path.expandvars(setting)).expanduser().resolve() if setting else None
