"""SLURM at its worst, played by a stand-in for its commands."""

import itertools
import os
import socket
import subprocess
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest
from cryptography import x509
from runs import wait_for

from hpcdeblur.campaign import scheduler
from hpcdeblur.campaign.slurm import commands, jobs, network, requeue
from hpcdeblur.campaign.slurm.config import Cluster
from hpcdeblur.campaign.slurm.scripts import Scripts
from hpcdeblur.errors import ClusterError, InputError
from hpcdeblur.store import controller, records
from hpcdeblur.store.job import Job, Sighting, last_words, look_up
from hpcdeblur.store.status import read_control

SITE = Cluster.model_validate({"cores": 1, "memory": "1GB", "jobs": 2})
TIMED_OUT = "error: Socket timed out on send/recv operation"
#: The controller's clock, which is five minutes behind ours.
THEN = int(time.time()) - 300


class StandIn:
    def __init__(self):
        self.queue, self.calls, self.scripts, self.nodes = {}, [], [], ""
        #: For each command, what its next calls say, and whether they are obeyed.
        self.faults = {}

    def __call__(self, words, input, env, **_):
        self.calls.append((words[0], env.get("SLURM_CLUSTERS")))
        said, is_obeyed = next(self.faults.get(words[0], iter(())), ("", True))
        options = dict(word[2:].split("=", 1) for word in words if "=" in word)
        out = getattr(self, words[0])(words, options, input, env) if is_obeyed else ""
        return subprocess.CompletedProcess(words, int(bool(said)), "" if said else out, said)

    def sbatch(self, words, options, script, env):
        number = str(len(self.queue) + 1)
        name = options.get("job-name") or script.split("-J ")[1].split()[0]
        self.queue[number] = Sighting("PENDING", submitted=THEN, reason="None", name=name)
        self.scripts.append((words, script))
        return number + (";far" if "SLURM_CLUSTERS" in env else "")

    def squeue(self, words, options, script, env):
        if "format" in options:
            return "short|(null)|normal|2:00|3\n"
        lines = ["CLUSTER: far"] * ("SLURM_CLUSTERS" in env)
        for number, seen in self.queue.copy().items():
            if options.get("jobs", number) == number:
                lines.append("".join(f"{field}|" for field in (number, *seen)))
        return "\n".join(lines)

    def scancel(self, words, *_):
        for number in filter(str.isdigit, words):
            self.change(number, state="COMPLETING")

    def scontrol(self, words, *_):
        self.change(words[2], state="PENDING", restarts=self.queue[words[2]].restarts + 1)

    def sinfo(self, *_):
        return self.nodes

    def change(self, number, **fields):
        self.queue[number] = self.queue[number]._replace(**fields)

    def count(self, command):
        return sum(name == command for name, _ in self.calls)


@pytest.fixture
def slurm(monkeypatch):
    stand_in = StandIn()
    stand_ins = SimpleNamespace(run=stand_in, TimeoutExpired=subprocess.TimeoutExpired)
    monkeypatch.setattr(controller, "subprocess", stand_ins)
    monkeypatch.setattr(controller, "FIRST_PAUSE", 0.001)
    monkeypatch.setattr(jobs, "_TICK_SECONDS", 0.005)
    monkeypatch.setattr(requeue.signal, "signal", lambda *_: None)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    return stand_in


@pytest.fixture
def pool(slurm, tmp_path):
    """Call it to start one. Its client's `workers` are those that have connected."""
    client = SimpleNamespace(workers={})
    client.scheduler_info = lambda **_: {"workers": client.workers.copy()}
    started = []

    def start():
        started.append(jobs.JobPool(client, Scripts(SITE, tmp_path / "r"), "mine", Path("o"), 2))
        return started[0]

    yield start
    started[0].close()


@pytest.fixture
def job(slurm, tmp_path):
    slurm.queue["1"] = Sighting("RUNNING", 0, THEN, THEN, THEN + 36000, name="driver")
    return Job(id="1", name="driver", store=str(tmp_path), restarts=0, log=None)


def connect(slurm, pool, number, seconds=3600):
    wait_for(lambda: number in slurm.queue)
    slurm.change(number, state="RUNNING", start=THEN, end=THEN + seconds)
    pool.client.workers[f"tls://{number}"] = {"name": f"{number}-node-1"}
    settle(slurm)


def settle(slurm):
    """Until the pool has acted on the queue as it is now."""
    looks = slurm.count("squeue")
    wait_for(lambda: slurm.count("squeue") > looks + 1)


def test_silence_is_retried_and_a_refusal_is_not(slurm):
    slurm.faults["sinfo"] = iter([(TIMED_OUT, False)] * 3 + [("Invalid partition", False)])
    with pytest.raises(ClusterError, match="refused: Invalid partition"):
        controller.call("sinfo")
    assert slurm.count("sinfo") == 4


def test_a_token_reaches_slurm_and_no_message(slurm, tmp_path, monkeypatch):
    given = {"SLURM_JWT": "made-up", "SLURM_SACK_SOCKET": str(tmp_path / "sack")}
    for name, value in given.items():
        monkeypatch.setenv(name, value)
    slurm.sinfo = lambda words, options, script, env: {name: env[name] for name in given}
    assert controller.call("sinfo") == given

    slurm.faults["sinfo"] = iter([("Protocol authentication error: made-up", False)])
    with pytest.raises(ClusterError, match=r"error: \[token\]\)\. Renew SLURM_JWT"):
        controller.call("sinfo", patience=0)
    log = tmp_path / "log"
    log.write_text(f"+ export SLURM_JWT={'x' * 3000}\nbad eyJhbGc.eyJleHA.c2ln\n")
    assert last_words(log).split()[2:] == ["+", "export", "SLURM_JWT=[token]", "bad", "[token]"]


@pytest.mark.parametrize("is_obeyed", [True, False])
def test_a_submission_whose_answer_was_lost_is_made_once(slurm, tmp_path, is_obeyed):
    slurm.faults = {name: iter([(TIMED_OUT, is_obeyed)]) for name in ("sbatch", "squeue")}
    assert commands.submit("", "mine", tmp_path)["id"] == "1"
    assert list(slurm.queue) == ["1"]


def test_a_pool_finds_the_jobs_whose_answers_were_lost(slurm, pool):
    slurm.faults["sbatch"] = itertools.repeat((TIMED_OUT, True))
    slurm.faults["squeue"] = iter([(TIMED_OUT, False)] * 3)
    workers = pool()
    connect(slurm, workers, "2")
    assert (workers.ready_workers(), list(slurm.queue)) == (["tls://2"], ["1", "2"])


@pytest.mark.parametrize(
    ("reason", "is_hopeless"),
    [
        *(("PartitionNodeLimit", False), ("InvalidAccount", False), ("InvalidQOS", False)),
        *(("BadConstraints", True), ("QOSMinGRES", True), ("QOSMaxCpuPerNode", True)),
        *(("MaxMemPerLimit", True), ("DependencyNeverSatisfied", True), ("JobHeldAdmin", False)),
    ],
)
def test_a_pending_job_ends_a_run_only_if_hopeless_and_alone(slurm, pool, reason, is_hopeless):
    workers = pool()
    connect(slurm, workers, "1")
    slurm.change("2", reason=reason)
    settle(slurm)
    assert workers.ready_workers() == ["tls://1"]

    slurm.change("1", state="PENDING", reason=reason)
    workers.client.workers.clear()
    settle(slurm)
    if is_hopeless:
        with pytest.raises(ClusterError, match=reason):
            workers.ready_workers()
    else:
        assert workers.ready_workers() == []


@pytest.mark.parametrize(
    ("state", "reason"),
    [
        ("RESV_DEL_HOLD", "ReservationDeleted"),
        ("REQUEUE_HOLD", "job requeued in held state"),
        ("SPECIAL_EXIT", "JobHeldUser"),
        ("PENDING", "launch failed requeued held"),
    ],
)
def test_a_job_that_slurm_holds_is_replaced_but_not_for_ever(slurm, pool, state, reason):
    workers = pool()
    wait_for(lambda: "2" in slurm.queue)
    slurm.change("1", state=state, reason=reason)
    settle(slurm)
    assert [seen.state for seen in slurm.queue.values()] == ["COMPLETING", "PENDING", "PENDING"]
    assert workers.ready_workers() == []

    slurm.change("3", state=state, reason=reason)
    settle(slurm)
    with pytest.raises(ClusterError, match=f"holds one worker job after another.*{reason}"):
        workers.ready_workers()


def test_a_job_that_hangs_in_completing_is_replaced(slurm, pool):
    connect(slurm, pool(), "1")
    slurm.change("1", state="COMPLETING")
    settle(slurm)
    assert list(slurm.queue) == ["1", "2", "3"]


def test_a_workers_walltime_is_told_on_our_own_clock(slurm, pool):
    workers = pool()
    connect(slurm, workers, "1")
    assert not workers.is_about_to_shrink()
    connect(slurm, workers, "2", seconds=60)
    assert [workers.is_about_to_shrink() for _ in range(2)] == [True, False]


def test_waiting_for_jobs_to_leave_takes_few_calls(slurm, job, monkeypatch):
    slept = []
    clock = SimpleNamespace(sleep=slept.append, monotonic=lambda: sum(slept))
    monkeypatch.setattr(controller, "time", clock)
    monkeypatch.setattr(controller, "FIRST_PAUSE", 0.5)
    commands.cancel_marked(["driver"], None, wait=10)
    assert slurm.count("scancel") == 1
    assert slurm.count("squeue") <= 7


def test_a_job_is_looked_for_on_the_cluster_that_took_it(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_CLUSTERS", "near,far")
    job = commands.submit("", "mine", tmp_path)
    monkeypatch.setenv("SLURM_CLUSTERS", "other")
    assert look_up(job).state == "PENDING"
    assert slurm.calls == [("sbatch", "near,far"), ("squeue", "far")]
    assert commands.cluster_for("#!/bin/sh\n#SBATCH --clusters=own") == "own"


def test_a_job_that_was_only_suspended_stays(slurm, job, monkeypatch):
    monkeypatch.setattr(requeue, "_job_age", lambda: 100)
    ahead = SimpleNamespace(monotonic=time.monotonic, time=lambda: THEN + 400)
    monkeypatch.setattr(requeue, "time", ahead)
    clock = requeue.Clock(job)
    clock.look()
    slurm.change("1", preempted=THEN + 50, end=THEN + 37000)
    clock.look()
    assert not clock.is_running_out(1)
    assert not clock.was_evicted()
    slurm.change("1", preempted=THEN + 90, end=THEN + 150)
    clock.look()
    assert clock.is_running_out(1)


@pytest.mark.parametrize("is_obeyed", [True, False])
def test_a_requeue_whose_answer_was_lost_is_made_once(slurm, job, tmp_path, is_obeyed):
    slurm.faults["scontrol"] = iter([(TIMED_OUT, is_obeyed)])
    requeue.hand_over(tmp_path, job, None)
    assert [(seen.state, seen.restarts) for seen in slurm.queue.values()] == [("PENDING", 1)]


def test_a_job_that_cannot_be_requeued_queues_its_like(slurm, job, tmp_path):
    slurm.faults["scontrol"] = iter([("Requested operation is presently disabled", False)])
    requeue.hand_over(tmp_path, job, None)
    assert read_control(tmp_path)["job"]["id"] == "2"
    [(words, script)] = slurm.scripts
    assert "--dependency=afterany:1" in words
    assert {"--partition=short", "--time=2:00", "--cpus-per-task=3", "resume"} < {*script.split()}
    assert "account" not in script


def test_a_loopback_name_with_no_way_round_is_refused(slurm, monkeypatch):
    monkeypatch.setattr(network, "_resolve", {socket.gethostname(): "127.0.1.1", "far": ""}.get)
    slurm.nodes = f"main*|{socket.gethostname()}\nother|far\n"
    assert network.scheduler_host(SITE) == "127.0.0.1"
    with pytest.raises(InputError, match="set `interface`"):
        network.scheduler_host(SITE.model_copy(update={"queue": "other"}))


def test_the_keys_are_valid_on_a_clock_that_is_a_year_out():
    certificate = x509.load_pem_x509_certificate(scheduler._new_keys().tls_ca_file.encode())
    now, year = datetime.now(UTC), timedelta(366)
    assert certificate.not_valid_before_utc < now - year
    assert certificate.not_valid_after_utc > now + year


def test_a_record_that_is_remembered_as_absent_is_waited_for(tmp_path, monkeypatch):
    """As on NFS, the folder lists the file before its name can be looked up."""
    records.write_record(tmp_path, {"sweeps": 4})
    path, hidden = tmp_path / records.METADATA, tmp_path / "hidden"
    path.rename(hidden)
    monkeypatch.setattr(records.os, "listdir", lambda _: [path.name])
    clock = SimpleNamespace(monotonic=time.monotonic, sleep=lambda _: hidden.rename(path))
    monkeypatch.setattr(records, "time", clock)
    assert records.read_record(tmp_path) == {"sweeps": 4}
    assert not records.is_there(tmp_path / "absent")
