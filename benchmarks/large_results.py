"""Measure the time and memory that it takes to export, measure and report a large run.

    python benchmarks/large_results.py --size 4096     under a minute
    python benchmarks/large_results.py --size 13000    about five minutes, 14 GB of scratch space

Nothing is sampled: the store has the layout of a real run, filled with the calibration target and
with noise, since reading costs the same whatever the values. Each command has a process of its own.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from hpcdeblur.api.create import create_store, plan_run
from hpcdeblur.io.lazy import LazyArray
from hpcdeblur.model.regions import extent, within
from hpcdeblur.model.scenes import calibration_target, reference_psf
from hpcdeblur.options import ChainOptions, ModelOptions, RunOptions
from hpcdeblur.sampling.state import ChainState
from hpcdeblur.store import checkpoints
from hpcdeblur.store.arrays import StoredArray
from hpcdeblur.store.history import checkpoint_path

DRAWS = 10


def fill_store(root, size):
    rng = np.random.default_rng(0)

    def noisy(region, sd=0.01):
        return calibration_target(size, region) + sd * rng.standard_normal(extent(region))

    options = RunOptions(
        model=ModelOptions(noise_sd=0.01, prior_precision=20),
        chain=ChainOptions(samples=DRAWS, keep_every=1),
    )
    image = LazyArray((size, size), np.float32, noisy)
    store = create_store(plan_run(image, reference_psf(), root, options))
    tiling = store.target.tiling
    store.begin_reference(tiling)
    store.array("samples").resize(DRAWS)
    checkpoints.begin(store, store.target, DRAWS, keep=0)
    for index in tiling.blocks:
        patch = within(tiling.patch(index), tiling.blur.frame)
        store.reference.write(index, calibration_target(size, patch))
        pixels = tiling.pixels(index)
        draws = rng.standard_normal((DRAWS, *extent(pixels)), np.float32)
        store.array("samples").write((slice(None), *pixels), noisy(pixels) + 0.01 * draws)
        for name, values in ("total", draws), ("squares", draws**2):
            StoredArray(checkpoint_path(root, DRAWS) / name).write((0, *pixels), values.sum(axis=0))
    store.commit_reference(1)
    traces = {"misfit": rng.normal(1, 0.001, (1, DRAWS))}
    checkpoints.commit(store, checkpoints.Position([ChainState(DRAWS, 1.0, 1.0)], traces))


def measure(folder, command):
    name, *words = command.split()
    arguments = [sys.executable, "-m", "hpcdeblur", name, "run.zarr", *words]
    process = subprocess.Popen(arguments, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    seconds, peak = usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6
    print(f"{command:40}{seconds:7.1f} s {peak:6.0f} MB", flush=True)
    for output in Path(folder).glob("out.*"):
        output.unlink()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=4096)
    size = parser.parse_args().size
    with tempfile.TemporaryDirectory() as scratch:
        # A child's peak memory starts at its parent's, so the parent must stay small.
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            fresh.apply(fill_store, (Path(scratch, "run.zarr"), size))
        for field in "mean", "upper", "residual", "median":
            measure(scratch, f"export {field} out.tif")
        measure(scratch, f"measure --line 0,0:{size - 1},{size - 1}")
        measure(scratch, "report -o out.html")
