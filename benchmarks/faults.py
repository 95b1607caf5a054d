"""How often each fault is named, and how often a clean frame is warned of.

python benchmarks/faults.py [FIRST_SEED] [CLEAN_FRAMES] [FRAMES_PER_FAULT]
"""

import logging
import sys
from logging.handlers import BufferingHandler

import numpy as np
from evaluation.frames import draw_frame, with_hot_pixels

from hpcdeblur.faults import screen
from hpcdeblur.io import Observation
from hpcdeblur.model.blur import Blur
from hpcdeblur.options import InputOptions

NOISY = "camera", "counts", "emccd", "8-bit", "correlated"


def warnings_of(data, psf, noise_map=None):
    said, logger = BufferingHandler(100), logging.getLogger("hpcdeblur")
    logger.addHandler(said)
    inputs = InputOptions(noise_map=noise_map)
    screen(Observation(data, noise_map, {}), Blur.of(psf, data.shape), inputs, None)
    logger.removeHandler(said)
    return " ".join(record.getMessage() for record in said.buffer)


def any_noisy(seed):
    return draw_frame(seed, detector=NOISY[seed % len(NOISY)])


def clipped(seed):
    frame = any_noisy(seed)
    level = np.quantile(frame.data, 0.99, method="lower")
    return "saturated" in warnings_of(np.minimum(frame.data, level), frame.kernel())


def labelled(seed):
    frame = any_noisy(seed)
    frame.data[20:23, 100:140] = frame.data.max() + np.ptp(frame.data) / 10
    return "overlay" in warnings_of(frame.data, frame.kernel())


def misjudged(times):
    def is_named(seed):
        frame = any_noisy(seed)
        return "--noise-map" in warnings_of(frame.data, frame.kernel(), times * frame.noise_sd)

    return is_named


def widened(scene, psf, times, hot=0.0):
    def is_named(seed):
        frame = draw_frame(seed, scene, psf, "camera")
        return "too wide" in warnings_of(with_hot_pixels(frame.data, hot), frame.kernel(times))

    return is_named


FAULTS = {
    "The brightest 1% clipped": clipped,
    "A scale bar": labelled,
    "A noise map 5 times too small": misjudged(0.2),
    "A noise map 5 times too large": misjudged(5),
} | {
    f"{scene}, {psf} × {times}, {hot:.0%} hot": widened(scene, psf, times, hot)
    for scene in ("stars", "objects")
    for psf, times, hot in (
        ("gaussian", 2, 0),
        ("gaussian", 2, 0.05),
        ("gaussian", 1.5, 0),
        ("moffat", 2, 0),
    )
}


def main(first=20_000, clean=400, each=20):
    warned = 0
    for seed in range(first, first + clean):
        frame = draw_frame(seed)
        # Every other frame comes with its true noise map.
        if said := warnings_of(frame.data, frame.kernel(), frame.noise_sd if seed % 2 else None):
            warned += 1
            print(seed, *frame[2:5], said, flush=True)
    print(f"Clean frames with a warning: {warned} of {clean}", flush=True)
    for name, is_named in FAULTS.items():
        print(f"{name}: {sum(map(is_named, range(first, first + each)))} of {each}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
