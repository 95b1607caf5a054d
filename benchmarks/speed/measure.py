"""The unit of cost, and a timed run of the command line."""

import math
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from scipy import fft

import hpcdeblur
from hpcdeblur.model.scenes import (
    REFERENCE_NOISE_SD,
    radiograph,
    reference_psf,
)

WORKERS = 2
RELEASE = "6b89c34"
COMMAND = [sys.executable, "-P", "-m", "hpcdeblur"]
#: The precisions of Adams (2019).
GIVEN = {"noise_sd": REFERENCE_NOISE_SD, "prior_precision": 22.5}


def unit() -> float:
    """P: the median time of a 576×576 float32 FFT pair, with one process a worker at it."""
    with multiprocessing.get_context("fork").Pool(WORKERS) as pool:
        return float(np.median(np.concatenate(pool.map(_time_pairs, range(WORKERS)))))


def _time_pairs(seed):
    # Freeing a large array first stops the allocator from faulting in fresh pages each time.
    np.ones(2 << 20).sum()
    image = np.random.default_rng(seed).random((576, 576), np.float32)
    times, end = [], time.perf_counter() + 1.2
    while (start := time.perf_counter()) < end:
        fft.irfft2(fft.rfft2(image))
        times.append(time.perf_counter() - start)
    return times


@dataclass
class Timing:
    store: Path
    size: float
    unit: float
    sweep: float
    wall: float
    driver_bytes: int
    total_bytes: int

    @property
    def cost(self) -> float:
        """FFT pairs for each 512×512 pixels of a sweep."""
        return self.in_pairs(self.sweep)

    def in_pairs(self, seconds: float) -> float:
        return seconds * WORKERS / (self.size / 512) ** 2 / self.unit


def problem(folder: Path, size: int, psf=None) -> tuple[Path, Path]:
    """Files of the calibration target under this PSF, or the reference one."""
    psf = reference_psf() if psf is None else psf
    paths = folder / "image.npy", folder / "psf.npy"
    np.save(paths[0], radiograph(size, psf, REFERENCE_NOISE_SD)[0])
    np.save(paths[1], psf)
    return paths


def release(folder: Path) -> Path:
    """A folder that holds the package as it was first released. Needs a clone with its history."""
    source, clone = folder / "release", Path(__file__).parents[2]
    if not source.exists():
        archive = [
            "git",
            "-C",
            clone,
            "archive",
            "-o",
            folder / "release.tar",
            RELEASE,
            "hpcdeblur",
        ]
        subprocess.run(archive, check=True)
        shutil.unpack_archive(folder / "release.tar", source, filter="data")
    return source


def timed(words: list, source: Path | None = None) -> tuple[float, float, int, int]:
    """P around a command, its seconds, and the peak bytes of its first process and of all."""
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    before, start, driver, total = unit(), time.perf_counter(), 0, 0
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen([*COMMAND, *words], stdout=log, stderr=log, env=environment)
        while process.returncode is None:
            with suppress(psutil.Error):
                sizes = [p.memory_info().rss for p in (process, *process.children(recursive=True))]
                driver, total = max(driver, sizes[0]), max(total, sum(sizes))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.5)
        wall = time.perf_counter() - start
        log.seek(0)
        if process.returncode:
            raise RuntimeError(log.read())
    return (before + unit()) / 2, wall, driver, total


def timed_run(files: tuple, source: Path | None = None, store: Path | None = None, **options):
    """`hpcdeblur run`, with the precisions of the reference problem unless they are set to None."""
    store = store or files[0].with_name("run.zarr")
    shutil.rmtree(store, ignore_errors=True)
    words = ["run", files[0], "--psf", files[1], "-o", store]
    for name, value in {**GIVEN, **options}.items():
        if value is not None:
            words += [f"--{name.replace('_', '-')}", *([] if value is True else [str(value)])]
    pair, wall, driver, total = timed(words, source)
    run = hpcdeblur.open_run(store)
    size = math.sqrt(math.prod(run.settings["shape"]))
    return Timing(store, size, pair, run.status["seconds_per_sweep"], wall, driver, total)


def table(title: str, header: str, rows) -> None:
    """Print Markdown, a row as soon as it is measured."""
    columns = header.split("|")
    print(f"\n## {title}\n\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
