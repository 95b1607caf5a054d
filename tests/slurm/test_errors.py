"""What can never work ends by itself, with SLURM's or the worker's own words."""

import getpass
import subprocess

import pytest
from runs import COMMAND, command, wait_for
from slurm.campaigns import SHORT, assert_queue_empties, succeed
from slurm.sandbox import queue, slurm

pytestmark = pytest.mark.slurm

BROKEN = {"job-script-prologue": ["echo 'no module named site/2031' >&2", "exit 3"]}


@pytest.mark.parametrize(
    ("verb", "changes", "words"),
    [
        ("run", {"queue": "nowhere"}, "invalid partition specified: nowhere"),
        ("submit", {"queue": "nowhere", "driver": {"queue": "main"}}, "invalid partition"),
        ("submit", {"queue": "short"}, "PartitionTimeLimit"),
        ("run", {"queue": "short"}, "PartitionTimeLimit"),
        ("submit", {"queue": "lean"}, "MaxMemPerLimit"),
        ("run", {"queue": "lean"}, "MaxMemPerLimit"),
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


def test_a_run_ends_when_its_workers_reservation_does(campaign):
    slurm(
        *("scontrol", "create", "reservation", "ReservationName=brief", "Nodes=ALL"),
        *("StartTime=now", "Duration=120", f"Users={getpass.getuser()}"),
    )
    directives = {"job-extra-directives": ["--reservation=brief", "--begin=now+600"]}
    words = [*COMMAND, "run", *map(str, campaign.arguments(SHORT, **directives))]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as run:
        try:
            wait_for(lambda: len(queue()) == 2)
            slurm("scontrol", "update", "ReservationName=brief", "EndTime=now")
            said = run.communicate(timeout=120)[1]
        finally:
            run.kill()
    assert "RESV_DEL_HOLD" in said.partition("Error: ")[2]
    assert not queue()


def test_status_says_how_to_free_a_held_driver(campaign):
    job = campaign.submit(SHORT, **{"job-script-prologue": ["sleep 600"]})
    wait_for(lambda: queue("--states=RUNNING"))
    slurm("scontrol", "requeuehold", job)
    wait_for(lambda: not queue("--states=COMPLETING"))
    assert f"held. Free it with `scontrol release {job}`" in campaign.status["waiting_for"]
    assert "stopped" in succeed("stop", campaign.root)
    assert not queue()


def test_neither_a_token_nor_dask_s_settings_go_astray(campaign, monkeypatch):
    """The driver saves the end of its workers' log, which here shows the token."""
    monkeypatch.setenv("DASK_JOBQUEUE__SLURM__QUEUE", "nowhere")
    monkeypatch.setenv("MADE_UP", "sesame")
    prologue = {"job-script-prologue": ["set -x", "export SLURM_JWT=$MADE_UP", "exit 3"]}
    campaign.submit(SHORT, driver={"job-script-prologue": []}, **prologue)
    assert "SLURM_JWT=[token]" in campaign.wait_for_state("failed")["error"]
    files = [path for path in campaign.root.rglob("*") if path.is_file()]
    assert not any(b"sesame" in path.read_bytes() for path in files)
