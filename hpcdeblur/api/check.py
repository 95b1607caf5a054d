"""Trying a cluster file in the real queue: a job that looks at a node, and then a tiny run."""

import json
import logging
import shlex
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcdeblur.api.stop import stop
from hpcdeblur.api.submit import submit_new, vet
from hpcdeblur.campaign.slurm import commands, probe
from hpcdeblur.campaign.slurm.config import Cluster
from hpcdeblur.campaign.slurm.scripts import Scripts
from hpcdeblur.errors import ClusterError, HpcdeblurError
from hpcdeblur.options import ChainOptions, ModelOptions, RunOptions
from hpcdeblur.store.controller import attempts
from hpcdeblur.store.job import ENDED, Job, last_words, look_up
from hpcdeblur.store.records import is_there, writing
from hpcdeblur.store.status import read_status

logger = logging.getLogger(__name__)

_SKEW_SECONDS = 60
_TINY = RunOptions(
    model=ModelOptions(prior="smooth", noise_sd=1.0, prior_precision=1.0),
    chain=ChainOptions(samples=4, block_size=16),
)


class Finding(NamedTuple):
    subject: str
    text: str


class _Fault(ClusterError):
    def __init__(self, subject: str, text: str) -> None:
        super().__init__(f"{subject}: {text}")


def check_cluster(cluster: Cluster, folder: Path, wait: float) -> Iterator[Finding]:
    """Yields what is found as it goes, and raises the first fault. Nothing is left behind."""
    with writing(folder):
        scratch = Path(tempfile.mkdtemp(prefix="hpcdeblur-check-", dir=folder)).resolve()
    small = cluster.model_copy(update={"jobs": min(cluster.jobs, 2)})
    try:
        vet(Scripts(cluster, scratch / "run.zarr"))
        yield Finding("SLURM", "accepts the job scripts.")
        scripts = Scripts(small, scratch / "run.zarr")
        yield from _judge(_probe(scripts, scratch / "node.json", wait), scratch)
        _tiny_run(scripts, wait)
        yield Finding("Network", "workers reached their driver, and a tiny run is complete.")
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _probe(scripts: Scripts, answer: Path, wait: float) -> dict[str, Any]:
    name = commands.new_name(scripts.cluster.name, scripts.root, "check")
    line = shlex.join([scripts.python, "-P", "-m", probe.__name__, str(answer)])
    with writing(scripts.logs):
        scripts.logs.mkdir(parents=True, exist_ok=True)
    job = commands.submit(scripts.as_worker(name, line), name, scripts.root)
    logger.info("Waiting for job %s, which looks at a node.", job["id"])
    try:
        _await(job, answer, wait)
        if is_there(answer):
            facts = json.loads(answer.read_text())
            return facts | {"skew": facts["time"] - time.time()}
    finally:
        with suppress(ClusterError):
            commands.cancel_marked([name], job["cluster"], wait=10)
    log = scripts.log("worker", job["id"])
    has_log, said = is_there(log), last_words(log)
    if not has_log or "cannot write to the folder" in said:
        raise _Fault("Shared folder", f"Job {job['id']} cannot write here. {said}")
    raise _Fault(
        "Python",
        f"{scripts.python} cannot run hpcdeblur on a node. "
        f"Check `python` and `job-script-prologue` in the cluster file. {said}",
    )


def _await(job: Job, answer: Path, wait: float) -> None:
    reason = "no answer"
    for _ in attempts(wait):
        if is_there(answer):
            return
        if seen := look_up(job):
            if seen.state in ENDED:
                return
            commands.check_prospects(seen)
            reason = seen.reason
    raise _too_slow(wait, reason)


def _judge(node: dict[str, Any], scratch: Path) -> Iterator[Finding]:
    name, ours = node["node"], probe.versions()
    yield Finding("Shared folder", f"{name} can write to {scratch.parent}.")
    if others := [
        f"{x} {v} there, {ours[x]} here" for x, v in node["versions"].items() if v != ours.get(x)
    ]:
        raise _Fault(
            "Python",
            f"{name} has other versions: {'; '.join(others)}. "
            "Set `python` in the cluster file to this one's path.",
        )
    yield Finding("Python", f"{name} has the same hpcdeblur and libraries.")
    (scratch / "now").touch()
    skews = {name: node["skew"], "the file server": (scratch / "now").stat().st_mtime - time.time()}
    wrong = [
        f"{who} is about {abs(skew):.0f} s {'ahead' if skew > 0 else 'behind'}"
        for who, skew in skews.items()
        if abs(skew) > _SKEW_SECONDS
    ]
    advice = "Runs do not mind, but SLURM may. Tell the site's administrators."
    agreement = f"{name} and the file server agree with this machine to a minute."
    yield Finding("Clocks", f"{', and '.join(wrong)}. {advice}" if wrong else agreement)


def _tiny_run(scripts: Scripts, wait: float) -> None:
    root, image = scripts.root, np.random.default_rng(0).normal(size=(32, 64))
    submit_new(image, "gaussian:1", root, _TINY, scripts.cluster, dry_run=False)
    logger.info("Waiting for a tiny run.")
    try:
        for _ in attempts(wait):
            if (status := read_status(root))["state"] == "complete":
                return
            if status["state"] in ("failed", "stopped"):
                error = status["error"] or "Its job was cancelled."
                is_network = any(x in error for x in ("cannot join", "connect", "interface"))
                raise _Fault("Network" if is_network else "The tiny run failed", error)
        raise _too_slow(wait, status["waiting_for"])
    finally:
        with suppress(HpcdeblurError):
            stop(root)


def _too_slow(wait: float, reason: str | None) -> ClusterError:
    why = "" if reason in (None, "None") else f" (waiting for: {reason})"
    return _Fault("Queue", f"Nothing came back in {wait:g} s{why}. Try a longer --wait.")
