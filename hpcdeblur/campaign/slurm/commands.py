"""SLURM's commands, and the environment in which they do what a script says."""

import hashlib
import os
import re
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

from hpcdeblur.errors import ClusterError
from hpcdeblur.store.job import ENDED

#: Set by a job script whose job may be requeued to go on with its run.
REQUEUE_VARIABLE = "HPCDEBLUR_REQUEUE"
# These would override a script's directives, filter the queue, or describe the wrong job.
_MISLEADING = "SLURM_", "SBATCH_", "SRUN_", "SQUEUE_", "SCANCEL_", REQUEUE_VARIABLE
_NEEDED = "SLURM_CONF", "SLURM_CONF_SERVER"
# A site's or user's defaults, which stand unless the script has a directive of its own.
_DEFAULTS = {
    "SBATCH_ACCOUNT": "-A|--account",
    "SBATCH_PARTITION": "-p|--partition",
    "SBATCH_QOS": "-q|--qos",
    "SBATCH_RESERVATION": "--reservation",
}
# Reasons for waiting that time will not mend.
_HOPELESS = "PartitionTimeLimit", "PartitionNodeLimit", "InvalidQOS", "InvalidAccount", "PerJob"


class Entry(NamedTuple):
    """A line of the queue."""

    state: str
    #: When it will be ended, in seconds since 1970.
    end: int | None
    reason: str
    name: str


def environment(script: str = "") -> dict[str, str]:
    kept = [
        variable
        for variable, flags in _DEFAULTS.items()
        if not re.search(rf"^#SBATCH\s+({flags})", script, re.MULTILINE)
    ]
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_MISLEADING) or name in (*_NEEDED, *kept)
    }


def call(*words: str, script: str = "", **variables: str) -> str:
    """Returns what the command printed. If it fails, the error holds SLURM's own message."""
    try:
        answer = subprocess.run(
            words,
            input=script,
            capture_output=True,
            errors="surrogateescape",
            env=environment(script) | variables,
            timeout=45,
            # Out of the reach of Ctrl-C, which would leave a job that nobody knows of.
            start_new_session=True,
            check=False,
        )
    except OSError as error:
        raise ClusterError(
            f"Cannot run {words[0]}: {error.strerror}. "
            "Go to a SLURM login node, or leave out --cluster to use this machine."
        ) from error
    except subprocess.TimeoutExpired as error:
        raise ClusterError(f"SLURM did not answer {words[0]}. Try again later.") from error
    if answer.returncode:
        raise ClusterError(f"SLURM refused: {' / '.join(answer.stderr.strip().splitlines())}")
    return answer.stdout


def submit(script: str) -> str:
    """Returns the job's id."""
    answer = call("sbatch", "--parsable", script=script)
    # Some sites' sbatch prints a notice too.
    if found := re.search(r"^(\d+)(;\S+)?$", answer, re.MULTILINE):
        return found[1]
    raise ClusterError(f"sbatch gave no job id, but said: {answer.strip()}")


def rehearse(script: str) -> None:
    """Raise what SLURM has against a script, without queueing it."""
    call("sbatch", "--test-only", script=script)


def check_reason(reason: str) -> None:
    """SLURM accepts some jobs that it will never start, and only the queue says so."""
    if any(part in reason for part in _HOPELESS):
        raise ClusterError(f"SLURM would never start the job: {reason}. Mend the cluster file.")


def own_jobs() -> dict[str, Entry]:
    """This user's jobs by id, with those that ended in the last few minutes."""
    options = "--noheader", "--all", "--states=all", f"--user={os.getuid()}"
    lines = call("squeue", *options, "--format=%i|%T|%e|%r|%j", SLURM_TIME_FORMAT="%s")
    rows = [line.split("|", 4) for line in lines.splitlines() if line.count("|") >= 4]
    return {
        job: Entry(state, int(end) if end.isdigit() else None, reason, name)
        for job, state, end, reason, name in rows
    }


def run_mark(root: Path) -> str:
    """In the name of each of a run's worker jobs, so that they can be found after a crash."""
    return f"-worker-{hashlib.sha256(os.fsencode(root.resolve())).hexdigest()[:8]}-"


def cancel_marked(mark: str, wait: float = 0.0) -> None:
    """Cancel this user's jobs whose names hold ``mark``, and wait for them to go."""
    deadline = time.monotonic() + wait
    while jobs := [j for j, e in own_jobs().items() if mark in e.name and e.state not in ENDED]:
        call("scancel", "--quiet", *jobs)
        if time.monotonic() >= deadline:
            return
        time.sleep(0.5)
