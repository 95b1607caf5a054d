"""Helpers for tests that run whole campaigns."""

import logging
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
from chains import NOISE_SD, PRIOR_PRECISION

import hpcdeblur

GIVEN = {"noise_sd": NOISE_SD, "prior_precision": PRIOR_PRECISION}
COMMAND = [sys.executable, "-m", "hpcdeblur"]
FIELDS = "mean", "sd", "best", "samples", "noise_sd", "prior_precision"


@contextmanager
def cluster_in_process(workers, threads):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            processes=False,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def command(*arguments, **options):
    """Run the command line in a process of its own."""
    words = [*COMMAND, *map(str, arguments)]
    return subprocess.run(
        words, capture_output=True, text=True, timeout=300, check=False, **options
    )


def fields(store):
    run = hpcdeblur.open_run(store)
    return {name: np.asarray(run.field(name)) for name in FIELDS}


def assert_same_bits(first, second):
    for (name, values), others in zip(fields(first).items(), fields(second).values(), strict=True):
        np.testing.assert_array_equal(values, others, err_msg=name)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result
