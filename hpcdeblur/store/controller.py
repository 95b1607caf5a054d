"""Calls to SLURM's controller, which may be busy or down. They lie here since `status` asks."""

import logging
import os
import random
import re
import subprocess
import time
from collections.abc import Iterator

from hpcdeblur.errors import ClusterError

logger = logging.getLogger(__name__)

#: Set by a job script whose job may be requeued to go on with its run.
REQUEUE_VARIABLE = "HPCDEBLUR_REQUEUE"
FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 15.0
_ANSWER_SECONDS = 45
# These would override a script's directives, filter the queue, or describe the wrong job.
_MISLEADING = "SLURM_", "SBATCH_", "SRUN_", "SQUEUE_", "SCANCEL_", "SINFO_", REQUEUE_VARIABLE
# How to find the controller, and how to prove who is calling.
_NEEDED = "SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT", "SLURM_SACK_SOCKET"
_TOKEN = re.compile(r"(?<=SLURM_JWT=)\S+|\beyJ[\w-]+\.[\w-]+\.[\w-]+")
# A site's or user's defaults, which stand unless the script has a directive of its own.
_DEFAULTS = {
    "SBATCH_ACCOUNT": "-A|--account",
    "SBATCH_PARTITION": "-p|--partition",
    "SBATCH_QOS": "-q|--qos",
    "SBATCH_RESERVATION": "--reservation",
}
#: How SLURM's commands say that the trouble is with the line, and not with the request.
SILENCE = re.compile(
    r"timed out|unable to contact|zero bytes|temporarily|try again|standby mode"
    r"|connection (refused|reset|failure)|transport endpoint|no route to|is unreachable"
    r"|(send|receive) failure|unexpected (message|missing socket)|authentication error",
    re.IGNORECASE,
)


class Unanswered(ClusterError):
    """The controller said neither yes nor no, and may have done what it was asked."""


def environment(script: str = "", cluster: str | None = None) -> dict[str, str]:
    """In it, every command does what ``script`` says, and talks to the same cluster."""
    kept = [
        variable
        for variable, flags in _DEFAULTS.items()
        if not re.search(rf"^#SBATCH\s+({flags})", script, re.MULTILINE)
    ]
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_MISLEADING) or name in (*_NEEDED, *kept)
    } | ({"SLURM_CLUSTERS": cluster} if cluster else {})


def without_tokens(text: str) -> str:
    """What SLURM or a job has said may become a run's error, which is saved in its store."""
    if own := os.environ.get("SLURM_JWT"):
        text = text.replace(own, "[token]")
    return _TOKEN.sub("[token]", text)


def attempts(seconds: float | None = None) -> Iterator[None]:
    """Yields at once, then after ever longer pauses. By default a job waits a day, a user less."""
    if seconds is None:
        seconds = 86400 if "SLURM_JOB_ID" in os.environ else 180
    deadline, pause = time.monotonic() + seconds, FIRST_PAUSE
    yield
    while (left := deadline - time.monotonic()) > 0:
        # Uneven, or all who met the same outage would come back together.
        time.sleep(min(pause * random.SystemRandom().uniform(0.8, 1.2), left))
        pause = min(2 * pause, _LONGEST_PAUSE)
        yield


def call(
    *words: str, script: str = "", cluster: str | None = None, patience: float | None = None
) -> str:
    """Returns what the command printed. If it fails, the error holds SLURM's own message.

    It is repeated for ``patience`` seconds while there is no answer, so give 0 for a command that
    must not be obeyed twice.
    """
    variables = environment(script, cluster)
    if words[0] == "squeue":
        variables["SLURM_TIME_FORMAT"] = "%s"
    for count, _ in enumerate(attempts(patience)):
        if count == 3:
            logger.info("SLURM does not answer %s. Still trying.", words[0])
        try:
            answer = subprocess.run(
                words,
                input=script,
                capture_output=True,
                errors="surrogateescape",
                env=variables,
                timeout=_ANSWER_SECONDS,
                # Out of the reach of Ctrl-C, which would leave a job that nobody knows of.
                start_new_session=True,
                check=False,
            )
        except OSError as error:
            raise ClusterError(
                f"Cannot run {words[0]}: {error.strerror}. "
                "Go to a SLURM login node, or leave out --cluster to use this machine."
            ) from error
        except subprocess.TimeoutExpired:
            said = f"nothing in {_ANSWER_SECONDS} s"
            continue
        if not answer.returncode:
            return answer.stdout
        said = " / ".join(without_tokens(answer.stderr).strip().splitlines())
        is_unconfigured = "configuration source" in said
        if is_unconfigured or (answer.returncode > 0 and not SILENCE.search(said)):
            raise ClusterError(f"SLURM refused: {said}")
    may_be_stale = "SLURM_JWT" in variables and "authentication" in said
    remedy = "Renew SLURM_JWT if it has expired" if may_be_stale else "Try again later"
    raise Unanswered(f"SLURM does not answer {words[0]} ({said}). {remedy}.")
