"""A new job that takes over a run, at sites where the driver's own job cannot be requeued."""

import os
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

from hpcdeblur.campaign.slurm import commands
from hpcdeblur.store.controller import REQUEUE_VARIABLE, call
from hpcdeblur.store.job import Job

# The options of sbatch, and the fields of squeue that tell what a job was given.
_GIVEN = {"partition": "%P", "account": "%a", "qos": "%q", "time": "%l", "cpus-per-task": "%C"}
_MEMORY = {"mem": "SLURM_MEM_PER_NODE", "mem-per-cpu": "SLURM_MEM_PER_CPU"}


class Successor(NamedTuple):
    script: str
    #: How its name begins, and the folder in which it writes driver-ID.log.
    prefix: str
    logs: Path

    def queue(self, root: Path, *options: str) -> Job:
        name = commands.new_name(self.prefix, root, "driver")
        job = commands.submit(self.script, name, root, *options)
        job["log"] = str(self.logs / f"driver-{job['id']}.log")
        return job


def like(job: Job) -> Successor:
    """For a user's own script: a job of the same size, which resumes the run on its own cores."""
    words = "squeue", "--noheader", f"--jobs={job['id']}", f"--format={'|'.join(_GIVEN.values())}"
    line = call(*words, cluster=job.get("cluster")).strip().rpartition("\n")[2]
    given = dict(zip(_GIVEN, line.split("|"), strict=False))
    given |= {option: os.environ.get(variable, "") for option, variable in _MEMORY.items()}
    resume = [sys.executable, "-P", "-m", "hpcdeblur", "resume", job["store"]]
    given = {name: value for name, value in given.items() if value not in ("", "(null)")}
    lines = [
        "#!/bin/sh",
        *(f"#SBATCH --{name}={value}" for name, value in given.items()),
        "#SBATCH --ntasks=1 --output=driver-%j.log --open-mode=append",
        f"export {REQUEUE_VARIABLE}=1",
        f'exec {shlex.join(resume)} --workers "$SLURM_CPUS_PER_TASK"',
    ]
    return Successor("\n".join([*lines, ""]), "hpcdeblur", Path.cwd())
