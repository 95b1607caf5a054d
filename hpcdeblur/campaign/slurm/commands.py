"""Queueing, finding and cancelling a run's jobs, each of which carries the run's mark."""

import hashlib
import os
import re
import secrets
from collections.abc import Collection
from pathlib import Path

from hpcdeblur.errors import ClusterError
from hpcdeblur.store.controller import Unanswered, attempts, call, without_tokens
from hpcdeblur.store.job import ENDED, Job, Sighting, read_queue


def cluster_for(script: str = "") -> str | None:
    """Where a script is to go, if not to the default cluster. A job's own jobs stay with it."""
    if named := re.findall(r"^#SBATCH\s(?:.*\s)?(?:-M|--clusters?)[=\s]*([\w.,-]+)", script, re.M):
        return named[-1]
    return None if "SLURM_JOB_ID" in os.environ else os.environ.get("SLURM_CLUSTERS")


def run_mark(root: Path, role: str) -> str:
    """In the name of each of a run's jobs, so that they can be found after a crash."""
    return f"-{role}-{hashlib.sha256(os.fsencode(root.resolve())).hexdigest()[:8]}-"


def new_name(prefix: str, root: Path, role: str) -> str:
    return prefix + run_mark(root, role) + secrets.token_hex(4)


def tidy_name(workers: str) -> str:
    """That of the job which tidies up after the worker jobs of this name."""
    return "-tidy-".join(workers.rsplit("-worker-", 1))


def try_submit(script: str, *options: str) -> tuple[str, str | None]:
    """Returns the job's id and cluster. After `Unanswered` the job may be queued all the same."""
    cluster = cluster_for(script)
    answer = call("sbatch", "--parsable", *options, script=script, cluster=cluster, patience=0)
    # Some sites' sbatch prints a notice too.
    if found := re.search(r"^(\d+)(?:;(\S+))?$", answer, re.MULTILINE):
        # Asking for the default cluster by name would need SLURM's database.
        return found[1], cluster and (found[2] or cluster)
    raise ClusterError(f"sbatch gave no job id, but said: {without_tokens(answer).strip()}")


def submit(script: str, name: str, root: Path, *options: str) -> Job:
    """Queue one job, under a name of its own by which it is found if sbatch's answer is lost."""
    cluster, number, silence = cluster_for(script), None, None
    for _ in attempts():
        if silence and _named(name, cluster):
            break
        try:
            number, cluster = try_submit(script, f"--job-name={name}", *options)
            break
        except Unanswered as error:
            silence = error
    if silence:
        # A request that was given up may also have been served after the next was sent.
        found = _named(name, cluster)
        number = number or next(iter(found), None)
        if twins := [other for other in found if other != number]:
            cancel(name, twins, cluster)
    if number is None:
        raise Unanswered(str(silence))
    return Job(id=number, name=name, store=str(root), restarts=0, log=None, cluster=cluster)


def _named(name: str, cluster: str | None) -> list[str]:
    return sorted((n for n, seen in read_queue(cluster).items() if seen.name == name), key=int)


def rehearse(script: str) -> None:
    """Raise what SLURM has against a script, without queueing it."""
    call("sbatch", "--test-only", script=script, cluster=cluster_for(script))


def check_prospects(seen: Sighting) -> None:
    if seen.is_hopeless or seen.is_stranded:
        raise ClusterError(f"SLURM would never start the job: {seen.cause}. Mend the cluster file.")


def cancel(
    name: str, numbers: Collection[str], cluster: str | None, patience: float | None = None
) -> None:
    """The name guards against another cluster's job of the same id."""
    try:
        call("scancel", "--quiet", f"--name={name}", *numbers, cluster=cluster, patience=patience)
    except Unanswered:
        raise
    except ClusterError as error:
        if not re.search(r"Invalid job id|already complet", str(error)):
            raise


def cancel_marked(
    marks: Collection[str], cluster: str | None, wait: float = 0.0, patience: float | None = None
) -> None:
    """Cancel this user's jobs whose names hold one of ``marks``, and wait for them to go."""
    for _ in attempts(wait):
        jobs = {
            number: seen
            for number, seen in read_queue(cluster, patience).items()
            if seen.state not in ENDED and any(mark in seen.name for mark in marks)
        }
        if not jobs:
            return
        for name in {seen.name for seen in jobs.values() if seen.state != "COMPLETING"}:
            cancel(name, [n for n, seen in jobs.items() if seen.name == name], cluster)
