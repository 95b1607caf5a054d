"""The experiments of Adams (2019) and of Bardsley, Howard and Nagy (2013), on our own scenes.

python benchmarks/published.py [autocorrelation] [block_sizes] [boundaries]
"""

import logging
import sys
import time

import numpy as np
from scipy import ndimage
from speed.measure import GIVEN, WORKERS, table
from threadpoolctl import threadpool_limits

import hpcdeblur
from hpcdeblur.campaign.pools import local_pool
from hpcdeblur.diagnostics.autocorrelation import iact
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.scenes import calibration_target, radiograph, reference_psf
from hpcdeblur.priors.smooth import Smooth
from hpcdeblur.sampling.block import start_block
from hpcdeblur.sampling.serial import run_sweeps
from hpcdeblur.sampling.state import first_state
from hpcdeblur.sampling.target import Target, load_patch
from hpcdeblur.sampling.tiling import plan_tiling


def deviations(side, block_size, overlap, count):
    """Draws less their mean, which do not depend on the data. Adams counts the extended side."""
    blur = Blur(Kernel(reference_psf()), (side - 32, side - 32))
    target = Target(
        plan_tiling(blur, block_size, overlap),
        GIVEN["noise_sd"],
        Smooth(GIVEN["prior_precision"]),
        (side - 32) ** 2,
    )
    assert target.tiling.counts == (side // block_size,) * 2
    inputs = Likelihood(np.zeros(blur.data_shape), blur, target.noise_sd), {}, np.zeros(blur.shape)
    draws = np.empty((count, *blur.data_shape), np.float32)

    def keep(block, number, values):
        draws[number][target.tiling.pixels(block.index)] = values

    blocks = {
        i: start_block(target, 0, i, load_patch(target, i, *inputs)) for i in target.tiling.blocks
    }
    for block in blocks.values():
        block.on_draw = keep
    run_sweeps(blocks, first_state(target, 0), count)
    return draws


def autocorrelation():
    def summary(draws):
        times = [iact(draws, window) for window in ("sokal", "wolff")]
        return [f"{t.mean():.3f}, {t.max():.1f}" for t in times]

    def rows():
        for side, count in (256, 1000), (512, 1000), (1024, 300), (2048, 200):
            for overlap in 0, 16:
                yield side, count, overlap, *summary(deviations(side, 128, overlap, count))
            white = np.random.default_rng(0).standard_normal((count, 224, 224), np.float32)
            yield side, count, "independent normals, 224²", *summary(white)

    table("2τ: mean and largest", "Side|Draws|Overlap|Sokal|Wolff", rows())


def block_sizes():
    def rows():
        image, psf = radiograph(1024, reference_psf(), GIVEN["noise_sd"])[0], reference_psf()
        with local_pool(WORKERS) as pool:
            for size in 128, 256, 512, 1024:
                cells = []
                for overlap in 0, 16:
                    options = {"block_size": size, "overlap": overlap, "client": pool.client}
                    run = hpcdeblur.sample(
                        image, psf, samples=3 + size // 128, keep_every=0, **options, **GIVEN
                    )
                    seconds = run.status["seconds_per_sweep"]
                    sweeps = slowness[overlap] if size < len(image) else 1
                    cells += [f"{seconds:.2f}", f"{seconds * sweeps:.2f}"]
                yield size, *cells

    # A draw is independent once its slowest pixels are, and those lie where four blocks meet.
    slowness = {n: iact(deviations(256, 128, n, 1000)[:, 110:114, 110:114]).mean() for n in (0, 16)}
    print(
        "2τ where four blocks meet: {:.2f} without overlap, {:.2f} with".format(*slowness.values())
    )
    header = "Block|No overlap: s a sweep|s a new draw|Overlap 16: s a sweep|s a new draw"
    table("Block size at 1024²", header, rows())


def boundaries():
    """The middle of a larger scene, so that neither boundary rule is true."""
    rng, profile = np.random.default_rng(0), np.exp(-((np.arange(-8, 9) / 2) ** 2) / 2)
    psf = np.outer(profile, profile) / profile.sum() ** 2
    clean = ndimage.convolve(100 * calibration_target(256), psf, mode="wrap")[64:192, 64:192]
    noise_sd = 0.02 * np.sqrt(np.mean(clean**2))
    images = clean + rng.normal(0, noise_sd, (8, *clean.shape))

    def rows():
        with local_pool(WORKERS) as pool:
            options = {"infer_precisions": True, "chains": 5, "burn_in": 0, "client": pool.client}
            hpcdeblur.sample(images[0], psf, boundary="reflect", samples=10, **options)
            for boundary in "reflect", "periodic":
                intervals, seconds = [], []
                for image in images:
                    start = time.perf_counter()
                    run = hpcdeblur.sample(image, psf, boundary=boundary, samples=400, **options)
                    seconds.append(time.perf_counter() - start)
                    intervals.append(np.quantile(run.traces["noise_sd"] ** -2, [0.025, 0.975]))
                low, high = np.transpose(intervals)
                held = np.sum((low < noise_sd**-2) & (noise_sd**-2 < high))
                typical = f"{np.median(low):.3f} to {np.median(high):.3f}"
                yield boundary, typical, f"{held} of 8", f"{np.median(seconds):.1f}"

    header = "Boundary|Median 95% interval for λ|Held the truth|Seconds, input to result"
    table(f"5 chains of 400, true λ = {noise_sd**-2:.3f}", header, rows())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (autocorrelation, block_sizes, boundaries)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
