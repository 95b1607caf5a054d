"""Margins of RHEA, COWPATH and DEPA over Tikhonov, and their time and memory.

python benchmarks/adaptive_methods.py margins [--aero aero.npz] [--size 512]   about 1 minute
python benchmarks/adaptive_methods.py speed [--sizes 512 4096]                 about 2 minutes
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import signal
from skimage import color, data

from hpcdeblur.model.scenes import calibration_target
from hpcdeblur.restoration.cowpath import cowpath
from hpcdeblur.restoration.depa import depa
from hpcdeblur.restoration.problem import make_problem
from hpcdeblur.restoration.quality import asnr, psnr
from hpcdeblur.restoration.rhea import rhea
from hpcdeblur.restoration.solve import solve_scene
from hpcdeblur.restoration.tikhonov import tikhonov
from hpcdeblur.restoration.wavelets.subbands import subbands

METHODS = {
    "rhea": rhea,
    "rhea, Gaussian": partial(rhea, estimator="gaussian"),
    "cowpath": cowpath,
    "depa": depa,
    "depa, 8": partial(depa, diagonals=True),
}
NOISE_SD = 1.35
PSF = np.outer(*[signal.windows.gaussian(11, 1.0)] * 2)
PSF /= PSF.sum()


def observe(scene):
    """The blurred scene without the rim that light from outside it would reach, and its truth."""
    blurred = signal.fftconvolve(scene, PSF, "valid")
    blurred += np.random.default_rng(0).normal(0, NOISE_SD, blurred.shape)
    return make_problem(blurred, PSF, noise_sd=NOISE_SD), scene[5:-5, 5:-5]


def scenes(aero):
    if aero:
        yield "aero", np.load(aero)["data"]
    yield "camera", data.camera()
    yield "astronaut", 255 * color.rgb2gray(data.astronaut())
    yield "brick", data.brick()
    yield "gravel", data.gravel()
    yield "Hubble deep field", 255 * color.rgb2gray(data.hubble_deep_field())
    yield "calibration target", 255 * calibration_target(512)


def one_sided_asnr(image, truth):
    """ASNR with the gradient taken from differences to the next pixel, which sees film grain."""
    down, across = np.diff(truth, axis=0)[:, :-1], np.diff(truth, axis=1)[:-1]
    weights = np.pad(1 / (1 + down**2 + across**2), (0, 1))
    return 10 * np.log10(np.sum(weights * truth**2) / np.sum(weights * (image - truth) ** 2))


def scores(image, truth):
    return np.array([measure(image, truth) for measure in (asnr, one_sided_asnr, psnr)])


def oracle(problem, scene):
    """Wiener's rule in COWPATH's packets, told the true size of every coefficient."""
    bands = subbands(problem, problem.ratio / 2, split=True)
    true = bands.analyse((scene - problem.offset) / problem.noise_sd)
    gains = {b: 1 - noise / (np.abs(true[b]) ** 2 + noise) for b, noise in bands.variances.items()}
    rough = bands.analyse(solve_scene(problem, problem.ratio / 2))
    return problem.result(bands.synthesise(rough, gains), {})


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def margins(aero, size):
    print("dB above tikhonov: ASNR / one-sided ASNR / PSNR")
    row("Scene", *METHODS, "Oracle")
    for name, scene in scenes(aero):
        crop = scene[:size, :size].astype(float)
        problem, truth = observe(crop)
        methods = *METHODS.values(), partial(oracle, scene=crop)
        base = scores(tikhonov(problem).image, truth)
        gains = (scores(method(problem).image, truth) - base for method in methods)
        row(name, *(" / ".join(f"{gain:.1f}" for gain in three) for three in gains))


def cost(name, size):
    """Every size shows the same photograph, repeated, so that a pixel is the same work in each."""
    problem, _ = observe(np.pad(data.camera(), (0, size), "symmetric")[: size + 10, : size + 10])
    wall, cpu = time.perf_counter(), time.process_time()
    METHODS[name](problem)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return time.perf_counter() - wall, time.process_time() - cpu, peak


def speed(sizes, names):
    row("Method", "Size", "Seconds", "CPU seconds", "CPU µs a pixel", "Peak GB")
    for name in names:
        for size in sizes:
            # A process for each run gives it its own peak memory and cold caches.
            with ProcessPoolExecutor(1) as pool:
                wall, cpu, peak = pool.submit(cost, name, size).result()
            figures = wall, cpu, cpu / size**2 * 1e6, peak
            row(name, f"{size}²", *(f"{figure:.1f}" for figure in figures))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=["margins", "speed"])
    parser.add_argument("--aero", help="PyWavelets' aero.npz")
    parser.add_argument("--size", type=int, default=512, help="crop the scenes to this side")
    parser.add_argument("--sizes", type=int, nargs="+", default=[512, 4096])
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=["rhea", "cowpath", "depa"]
    )
    options = parser.parse_args()
    if options.part == "margins":
        margins(options.aero, options.size)
    else:
        speed(options.sizes, options.methods)
