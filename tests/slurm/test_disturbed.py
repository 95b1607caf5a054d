"""Whatever happens to its jobs, a campaign ends with the bits of a local run."""

import json
import os
import re
import shutil
import signal
import stat
import subprocess

import pytest
from runs import COMMAND, command, wait_for
from slurm.campaigns import (
    LONG,
    SINGLE_NODE,
    assert_queue_empties,
    job_field,
    succeed,
    worker_jobs,
)
from slurm.sandbox import CPUS, queue, slurm

from hpcdeblur.store.history import checkpoint_folders, committed
from hpcdeblur.store.status import read_status

pytestmark = pytest.mark.slurm


def test_cancelled_workers_are_replaced_and_ctrl_c_releases_them(campaign):
    campaign.slow_down()
    words = [*COMMAND, "run", *map(str, campaign.arguments(LONG))]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True, process_group=0) as driver:
        try:
            campaign.wait_for_checkpoint()
            assert_keys_are_private(campaign)
            for count in 1, 2:
                victims = sorted(worker_jobs())[:count]
                slurm("scancel", *victims)
                wait_for(lambda gone=frozenset(victims): len(worker_jobs() - gone) == 2)
                campaign.wait_for_checkpoint()
        finally:
            os.killpg(driver.pid, signal.SIGINT)
            notes = driver.communicate(timeout=120)[1]
    assert driver.returncode == 130
    assert "Going back to the last checkpoint" in notes
    assert "Traceback" not in notes
    assert notes.count("Solving for the mean.") == 1
    assert campaign.status["state"] == "stopped"
    assert not worker_jobs("RUNNING,PENDING")

    (campaign.folder / "slow").unlink()
    succeed("resume", campaign.root, "--cluster", SINGLE_NODE)
    campaign.finish()
    assert_queue_empties()


def assert_keys_are_private(campaign):
    [order] = campaign.folder.glob("run.logs/.keys*/*")
    assert stat.S_IMODE(order.stat().st_mode) == 0o600
    assert stat.S_IMODE(order.parent.stat().st_mode) == 0o700
    assert json.loads(order.read_text())["scheduler"].startswith("tls://127.0.0.1:")
    for job in worker_jobs():
        assert "PRIVATE KEY" not in slurm("scontrol", "write", "batch_script", job, "-")


def test_requeue_then_sigkill_in_a_checkpoint_then_stop(campaign):
    job = campaign.submit(LONG)
    campaign.wait_for_checkpoint()
    assert "in use by another driver" in command("resume", campaign.root).stderr

    slurm("scontrol", "requeue", job)
    campaign.wait_for_state("queued")
    campaign.wait_for_checkpoint()
    assert job_field(job, "RestartCnt") == "1"

    # One worker job waits in the queue, where nothing but the driver knows of it.
    slurm("scontrol", "update", "PartitionName=main", "State=DOWN")
    slurm("scancel", min(worker_jobs()))
    wait_for(lambda: worker_jobs("PENDING"))
    (campaign.folder / "hold").touch()
    wait_for((campaign.folder / "holding").exists)
    os.kill(driver_process(campaign), signal.SIGKILL)
    assert_queue_empties()
    (campaign.folder / "hold").unlink()
    assert len(committed(campaign.root)) < len(checkpoint_folders(campaign.root))
    assert campaign.status["state"] == "failed"
    assert not list(campaign.folder.rglob(".keys*"))

    again = "submit", campaign.root, "--cluster", SINGLE_NODE
    assert "queued" in succeed(*again)
    assert "is queued as job" in command(*again).stderr
    copy = shutil.copytree(campaign.root, campaign.folder / "copy.zarr")
    assert read_status(copy)["state"] == "stopped"
    succeed("stop", copy)
    assert campaign.status["state"] == "queued"
    assert "stopped" in succeed("stop", campaign.root)
    assert not queue()

    slurm("scontrol", "update", "PartitionName=main", "State=UP")
    succeed(*again)
    drawn = campaign.wait_for_checkpoint()["samples_drawn"]
    assert "stopped" in succeed("stop", campaign.root)
    assert not queue()
    assert campaign.status["samples_done"] >= drawn

    succeed(*again)
    campaign.finish()
    assert_queue_empties()


def driver_process(campaign):
    [claim] = campaign.root.glob("control/writer-*")
    return json.loads(claim.read_text())["process"]


def test_the_walltime_runs_out_in_both_layouts(campaigns):
    both = {}
    for changes in {}, {"layout": "one-allocation"}:
        campaign = campaigns()
        both[campaign.submit(LONG, walltime="00:01:00", **changes)] = campaign
    for job, campaign in both.items():
        campaign.wait(lambda _, job=job: job_field(job, "RestartCnt") != "0")
        (campaign.folder / "slow").unlink()
    for campaign in both.values():
        campaign.finish()
        assert "will go on when job" in campaign.logs()
    assert_queue_empties()


def test_a_preempted_job_comes_back(campaign):
    """The sandbox cancels what it pre-empts, so the driver must requeue itself."""
    job = campaign.submit(LONG, layout="one-allocation")
    campaign.wait_for_checkpoint()
    slurm("sbatch", "--partition=urgent", f"--ntasks={CPUS}", "--output=/dev/null", "--wrap=true")
    campaign.wait(lambda _: job_field(job, "RestartCnt") == "1")
    campaign.finish()
    assert_queue_empties()


def test_a_driver_that_gets_nowhere_is_not_requeued_for_ever(campaign):
    job = campaign.submit(LONG, queue="closed", driver={"queue": "main"})
    for state in "queued", "failed":
        campaign.wait_for_state("running")
        slurm("scancel", "--batch", "--signal=USR1", job)
        status = campaign.wait_for_state(state)
    assert re.search("Two jobs in a row .* not requeued", status["error"])
    assert_queue_empties()
