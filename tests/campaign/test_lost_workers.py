import json
import logging
import os
import socket
import subprocess
import threading

import brake
import numpy as np
import psutil
import pytest
from chains import small_problem
from distributed.comm import CommClosedError
from runs import COMMAND, assert_same_bits, wait_for

import hpcdeblur
from hpcdeblur.api.stop import stop
from hpcdeblur.campaign import pools, tasks, worker
from hpcdeblur.campaign.group import WorkerGroup
from hpcdeblur.errors import ClusterError, InputError
from hpcdeblur.sampling.state import first_state
from hpcdeblur.store.layout import Store
from hpcdeblur.store.status import read_status

DATA, PSF = small_problem((23, 47))
OPTIONS = {"block_size": 12, "keep_every": 1, "checkpoint_every": 1}


def test_killed_local_workers_are_replaced_and_stop_ends_them(tmp_path, client):
    root = tmp_path / "run.zarr"
    np.save(tmp_path / "image.npy", DATA)
    np.save(tmp_path / "psf.npy", PSF)
    (tmp_path / "slow").touch()
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()]
    words = ["run", "image.npy", "--psf=psf.npy", "-o", root, "--workers=2", *flags]

    def wait_for_progress():
        before = read_status(root)["samples_done"]
        wait_for(lambda: read_status(root)["samples_done"] > before + 1)

    environment = os.environ | brake.ENVIRONMENT
    with subprocess.Popen([*COMMAND, *words], cwd=tmp_path, env=environment) as driver:
        try:
            wait_for(root.exists)
            wait_for_progress()
            [parent] = psutil.Process(driver.pid).children()
            for victim in parent.children()[0], parent:
                victim.kill()
                wait_for_progress()
            family = psutil.Process(driver.pid).children(recursive=True)
            stop(root)
            assert driver.wait(120) == 0
        finally:
            driver.kill()
    assert not any(process.is_running() for process in family)
    status = read_status(root)
    assert status["state"] == "stopped"
    whole = hpcdeblur.sample(DATA, PSF, client=client, samples=status["samples_done"], **OPTIONS)
    assert_same_bits(root, whole.path)


@pytest.mark.parametrize("cause", [CommClosedError("gone"), TimeoutError("gone"), KeyError("bug")])
@pytest.mark.parametrize("is_wrapped", [False, True])
def test_a_worker_logs_a_lost_peer_in_one_line(cause, is_wrapped):
    error = cause
    if is_wrapped:
        error = RuntimeError("Worker failed to start.")
        error.__cause__ = cause
    facts = type(error), error, None
    record = worker._brief_record("distributed", logging.ERROR, "", 0, "No %s.", ("beat",), facts)
    text = logging.Formatter().format(record)
    assert text.startswith("No beat.")
    assert str(cause) in text
    assert ("\n" in text) == isinstance(cause, KeyError)


def test_abandoned_sweeps_are_forgotten_and_the_client_stays_connected(client, monkeypatch):
    run = hpcdeblur.sample(DATA, PSF, client=client, samples=1, **OPTIONS)
    store, gate, advance = Store(run.path), threading.Event(), tasks.advance_all
    monkeypatch.setattr(tasks, "advance_all", lambda *given: gate.wait(120) and advance(*given))
    scheduler, connection = client.cluster.scheduler, client.scheduler_comm

    def give_up():
        if gate_is_shut:
            raise tasks.StateLost

    def knows_the_group(node):
        return any(group._name in str(key) for key in list(node.tasks))

    gate_is_shut = False
    with WorkerGroup(client, sorted(client.nthreads()), store.target, 1, give_up) as group:
        group.load(store, 0)
        gate_is_shut = True
        try:
            with pytest.raises(tasks.StateLost):
                group.sweep([first_state(store.target, 0)], 3)
            wait_for(lambda: not knows_the_group(scheduler))
        finally:
            gate.set()
        wait_for(lambda: not any(knows_the_group(w.state) for w in client.cluster.workers.values()))
    assert client.submit(abs, -1).result() == 1
    assert client.scheduler_comm is connection


def test_a_running_scheduler_is_joined_by_address_or_file(client, tmp_path):
    address, file = client.scheduler.address, tmp_path / "scheduler.json"
    file.write_text(json.dumps({"address": address}))
    run = hpcdeblur.sample(DATA, PSF, scheduler=address, samples=1, **OPTIONS)
    hpcdeblur.resume(run.path, scheduler=str(file), samples=2)
    whole = hpcdeblur.sample(DATA, PSF, client=client, samples=2, **OPTIONS)
    assert_same_bits(run.path, whole.path)


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:{}", "tls://127.0.0.1:{}", "no://127.0.0.1"])
def test_a_scheduler_that_is_not_there_is_named(address, tmp_path, monkeypatch):
    monkeypatch.setattr(pools, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = address.format(deaf.getsockname()[1])
        with pytest.raises(ClusterError, match=f"Cannot join a scheduler at {address}"):
            hpcdeblur.sample(DATA, PSF, store=tmp_path / "run.zarr", scheduler=address)
    assert not list(tmp_path.iterdir())


def test_workers_come_from_one_place():
    with pytest.raises(InputError, match="either workers or cluster"):
        hpcdeblur.sample(DATA, PSF, workers=2, cluster="site.yaml")
