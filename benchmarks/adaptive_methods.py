"""Margins of RHEA, COWPATH and DEPA over Tikhonov, in about a minute.

python benchmarks/adaptive_methods.py [--aero aero.npz] [--size 512]
"""

import argparse
from functools import partial

import numpy as np
from evaluation.quality import asnr, psnr
from scipy import signal
from skimage import color, data

from hpcdeblur.model.scenes import calibration_target
from hpcdeblur.restoration.cowpath import cowpath
from hpcdeblur.restoration.depa import depa
from hpcdeblur.restoration.problem import in_user_units, make_problem
from hpcdeblur.restoration.rhea import rhea
from hpcdeblur.restoration.solve import solve_scene
from hpcdeblur.restoration.tikhonov import tikhonov
from hpcdeblur.restoration.wavelets.subbands import subbands

METHODS = {
    "rhea": rhea,
    "rhea, Gaussian": partial(rhea, rule="gaussian"),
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
    best = bands.synthesise(rough, gains)
    return in_user_units(problem, best, {}, np.zeros_like(best))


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--aero", help="PyWavelets' aero.npz")
    parser.add_argument("--size", type=int, default=512, help="crop the scenes to this side")
    options = parser.parse_args()
    margins(options.aero, options.size)
