"""What can never work ends by itself, with SLURM's or the worker's own words."""

import pytest
from runs import command
from slurm.campaigns import SHORT, assert_queue_empties
from slurm.sandbox import queue

pytestmark = pytest.mark.slurm

BROKEN = {"job-script-prologue": ["echo 'no module named site/2031' >&2", "exit 3"]}


@pytest.mark.parametrize(
    ("verb", "changes", "words"),
    [
        ("run", {"queue": "nowhere"}, "invalid partition specified: nowhere"),
        ("submit", {"queue": "nowhere", "driver": {"queue": "main"}}, "invalid partition"),
        ("submit", {"queue": "short"}, "PartitionTimeLimit"),
        ("run", {"queue": "short"}, "PartitionTimeLimit"),
        ("run", BROKEN, "no module named site/2031"),
        ("run", {"job-script-prologue": ["sleep 600"], "death-timeout": 2}, "did not connect"),
    ],
)
def test_the_command_fails_and_leaves_nothing(campaign, verb, changes, words):
    done = command(verb, *campaign.arguments(SHORT, **changes))
    assert done.returncode == 1
    assert words in done.stderr.partition("Error: ")[2]
    assert "Traceback" not in done.stderr
    assert not campaign.root.exists()
    assert not queue("--states=RUNNING,PENDING")


def test_status_quotes_a_driver_that_fails_on_start(campaign):
    campaign.submit(SHORT, **BROKEN)
    assert "no module named site/2031" in campaign.wait_for_state("failed")["error"]


def test_status_quotes_workers_that_fail_under_srun(campaign):
    scratch = campaign.inputs / "image.npy" / "scratch"
    campaign.submit(SHORT, layout="one-allocation", **{"local-directory": str(scratch)})
    assert "Not a directory" in campaign.wait_for_state("failed")["error"]
    assert_queue_empties()
