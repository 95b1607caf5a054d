"""Each restoration method's time and peak memory on a small and a large image.

    python benchmarks/restoration_scaling.py [--size 4096] [--methods tv depa]

The scene is random shapes, equally dense at both sizes, with a Gaussian PSF of SD 2 and noise of
SD 0.01. Each run has a process of its own, and includes the choice of parameters. All but local
take about six minutes on two cores.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from evaluation.phantoms import shapes
from evaluation.quality import psnr
from restoration import METHODS, gaussian, observe

import hpcdeblur

SMALL = 512


def measure(method, size):
    psf = gaussian(2, 17)
    data, truth = observe(np.pad(shapes(SMALL + 16), (0, size - SMALL), "symmetric"), psf, 0.01)
    data, truth, restore = data.astype(np.float32), truth.astype(np.float32), hpcdeblur.restore
    wall, cpu = time.perf_counter(), time.process_time()
    image = restore(data, psf, method=method).image
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return wall, cpu, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), psnr(image, truth)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4096)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments = parser.parse_args()
    size, growth = arguments.size, (arguments.size / SMALL) ** 2
    print(f"| Method | {SMALL}² | {size}² | Cost per pixel, wall / CPU | Peak memory | PSNR, dB |")
    print("|" + " --- |" * 6)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for method in arguments.methods:
            small, large = (pool.submit(measure, method, n).result() for n in (SMALL, size))
            wall, cpu = (large[index] / small[index] / growth for index in (0, 1))
            print(
                f"| `{method}` | {small[0]:.1f} s | {large[0]:.0f} s | {wall:.2f} / {cpu:.2f} "
                f"| {large[2]:.1f} GB | {small[3]:.1f}, {large[3]:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
