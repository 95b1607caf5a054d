"""Processes that fill one empty cache of kernels at the same moment."""

import functools
import gc
import multiprocessing
import os
import random
import tempfile
import time
from unittest import mock

import numba
import numpy as np

DTYPES = np.float32, np.int32, np.float64, np.int64


def _first(values):
    return values[0]


def _is_right(decorate, dtype):
    """A new dispatcher has nothing in memory, like a process that has just started."""
    function = type(_first)(_first.__code__, globals())
    compiled = decorate(function)
    try:
        return compiled(np.full(1, 7, dtype)) == 7, bool(compiled.stats.cache_hits)
    except TypeError:
        return False, True


def _racer(decorate, number, barrier, results):
    gc.disable()  # A collection would copy every page that the fork shares.
    replace, has_waited = os.replace, False

    def replace_together(*paths):
        # Nobody's file appears until all have found the cache empty. Then the order is random.
        nonlocal has_waited
        if not has_waited:
            has_waited = True
            barrier.wait()
        time.sleep(random.Random().uniform(0, 0.02))
        replace(*paths)

    dtype = DTYPES[number % len(DTYPES)]
    with mock.patch.object(os, "replace", replace_together):
        was_right, _ = _is_right(decorate, dtype)
    barrier.wait()
    is_right, was_loaded = _is_right(decorate, dtype)
    results.put((was_right and is_right, was_loaded))


@functools.cache
def _warm_up():
    """Numba's first compilation for a type is slow, so it is done before the forks."""
    for dtype in DTYPES:
        _is_right(numba.njit, dtype)


def race(decorate, processes):
    """How many processes got a wrong kernel, and how many found theirs in the cache afterwards."""
    _warm_up()
    context = multiprocessing.get_context("fork")
    barrier, results = context.Barrier(processes, timeout=300), context.Queue()
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(numba.config, "CACHE_DIR", folder),
    ):
        racers = [
            context.Process(target=_racer, args=(decorate, number, barrier, results))
            for number in range(processes)
        ]
        for racer in racers:
            racer.start()
        right, loaded = np.sum([results.get(timeout=300) for _ in racers], axis=0)
        for racer in racers:
            racer.join()
    return processes - int(right), int(loaded)
