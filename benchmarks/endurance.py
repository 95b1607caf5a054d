"""Whether a long run stays as fast and as small as it began.

    python benchmarks/endurance.py [--sweeps 2000] [--picture docs/images/dashboard.png]

It watches `hpcdeblur run` on two local workers from outside, and prints a row for each tenth of
the sweeps. The scheduler lives in the driver's process. The full run takes about two minutes.
With --picture it instead photographs the dashboard of a run, in headless Chromium.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil
from PIL import Image

from hpcdeblur.store.status import read_status

COMMAND = [sys.executable, "-m", "hpcdeblur"]


@contextmanager
def running(folder, size, *options):
    simulate = [*COMMAND, "simulate", "-o", folder, f"--size={size}"]
    subprocess.run(simulate, check=True, capture_output=True)
    files = folder / "blurred.tif", "--psf", folder / "psf.tif", "-o", folder / "run.zarr"
    with subprocess.Popen(
        [*COMMAND, "run", *files, "--prior=smooth", "--workers=2", *options], stdout=sys.stderr
    ) as driver:
        try:
            yield psutil.Process(driver.pid)
        finally:
            driver.terminate()


def reach(driver, root, draws):
    """Returns the status once the run has so many draws."""
    while not root.exists() or (status := read_status(root))["samples_drawn"] < draws:
        if driver.status() == psutil.STATUS_ZOMBIE:
            sys.exit("The run ended early.")
        time.sleep(0.1)
    return status


def endure(folder, sweeps):
    # Never reached: the last row must be read while the workers are still there.
    options = f"--samples={2 * sweeps}", "--block-size=22", "--keep-every=0", "--psf=gaussian:1"
    print("sweeps  ms a sweep  CPU ms a sweep  driver and scheduler MB  largest worker MB")
    last = None
    with running(folder, 64, *options) as driver:
        for tenth in range(11):
            drawn = reach(driver, folder / "run.zarr", max(sweeps * tenth // 10, 2))[
                "samples_drawn"
            ]
            family = [driver, *driver.children()[0].children()]
            now = np.array([drawn, time.monotonic(), sum(sum(p.cpu_times()[:2]) for p in family)])
            if last is not None and drawn > last[0]:
                wall, cpu = 1e3 * (now - last)[1:] / (drawn - last[0])
                own, *workers = (process.memory_info().rss / 1e6 for process in family)
                row = f"{drawn:6d}  {wall:10.1f}  {cpu:14.1f}  {own:23.1f}  {max(workers):17.1f}"
                print(row, flush=True)
            last = now


def photograph(folder, picture):
    options = "--samples=400", "--block-size=128", "--infer-precisions", "--chains=2"
    with running(folder, 256, *options, "--burn-in=20", "--checkpoint-every=20") as driver:
        for draws in 30, 45:
            link = reach(driver, folder / "run.zarr", draws)["dashboard"]
            # Thumbnails are kept fresh only for a viewer.
            build_opener(ProxyHandler({})).open(link).close()
        words = [
            *("chromium", "--headless", "--disable-gpu", "--hide-scrollbars"),
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
            *("--disable-background-networking", "--no-proxy-server", "--window-size=1280,835"),
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            *(f"--user-data-dir={folder}/browser", f"--screenshot={picture.absolute()}", link),
        ]
        subprocess.run(words, check=True, capture_output=True)
    Image.open(picture).convert("RGB").quantize(256).save(picture, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sweeps", type=int, default=2000)
    parser.add_argument("--picture", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.picture:
            photograph(Path(scratch), arguments.picture)
        else:
            endure(Path(scratch), arguments.sweeps)
