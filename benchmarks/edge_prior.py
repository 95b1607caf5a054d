"""The figures of docs/methods/priors.md.

    python benchmarks/edge_prior.py quality|adaptive|positions|routes|speed [--quick]

Each takes up to three minutes. The photographs are those that come with scikit-image.
"""

import argparse
import logging
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from evaluation.phantoms import shapes, shepp_logan
from evaluation.quality import psnr
from scipy import ndimage, signal
from skimage import color, data, transform
from speed.measure import GIVEN, WORKERS, problem, table, timed_run

import hpcdeblur
from hpcdeblur.calibration.precisions import estimate_precisions
from hpcdeblur.campaign.pools import local_pool
from hpcdeblur.diagnostics.averages import Line
from hpcdeblur.diagnostics.edge_position import fit_steps
from hpcdeblur.diagnostics.intervals import estimate
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.regions import whole
from hpcdeblur.model.scenes import calibration_target, reference_psf
from hpcdeblur.model.shapes import gaussian
from hpcdeblur.priors import edge_update
from hpcdeblur.priors.mixture import Mixture
from hpcdeblur.sampling.gaussian import draw_window
from hpcdeblur.sampling.target import Patch

SIDE, MARGIN, NOISE_SD = 192, 8, 0.01
PSF = gaussian(2.0) / gaussian(2.0).sum()
PHOTOGRAPHS = "camera", "astronaut", "coins", "coffee", "moon", "chelsea"


def discs(seed):
    """Nine discs whose rims part-fill their pixels, and the centre, radius and step of each."""
    rng, fine = np.random.default_rng(seed), 4
    axis = (np.arange((SIDE + 2 * MARGIN) * fine) + 0.5) / fine - 0.5 - MARGIN
    scene, found = np.full((len(axis),) * 2, 0.5), []
    for cell, step in zip(np.ndindex(3, 3), rng.permutation([0.05, 0.15, 0.45] * 3), strict=True):
        centre, radius = np.multiply(cell, 64) + rng.uniform(30, 34, 2), rng.uniform(16, 19)
        inside = np.hypot(axis[:, None] - centre[0], axis - centre[1]) < radius
        scene += rng.choice([-step, step]) * inside
        found.append((centre, radius, step))
    return transform.downscale_local_mean(scene, fine), found


def scenes(quick):
    size = SIDE + 2 * MARGIN
    yield "Shepp–Logan", shepp_logan(size)
    if not quick:
        yield from ((f"Random shapes {seed}", shapes(size, seed)) for seed in (1, 2))
        yield "Discs", discs(0)[0]
        yield "Calibration target", calibration_target(size)
    for name in PHOTOGRAPHS[: 1 if quick else None]:
        image = getattr(data, name)()
        grey = color.rgb2gray(image) if image.ndim == 3 else image / 255
        square = grey[: min(grey.shape), : min(grey.shape)]
        yield f"Photograph: {name}", transform.resize(square, (size, size), anti_aliasing=True)


def observe(scene, seed=0):
    noise = np.random.default_rng(seed).normal(0, NOISE_SD, (SIDE, SIDE))
    return signal.fftconvolve(scene, PSF, "valid") + noise, scene[MARGIN:-MARGIN, MARGIN:-MARGIN]


def edge_pixels(truth):
    """Those where the truth spans more than 0.05 with its four neighbours."""
    cross = ndimage.generate_binary_structure(2, 1)
    return ndimage.morphological_gradient(truth, footprint=cross) > 0.05


def scores(run, truth, smooth_mean):
    """The gain over the smooth prior, the coverage of 90% intervals, and the ratio of SDs."""
    mean, sd, edges = run.mean, run.sd, edge_pixels(truth)
    interval = estimate(run.samples[:], 0.9, None if run.settings["prior"] == "edge" else mean)
    covered = (interval.lower < truth) & (truth < interval.upper)
    flat = ~ndimage.binary_dilation(edges, iterations=3)
    return (
        f"{psnr(mean, truth, 1) - psnr(smooth_mean, truth, 1):.1f}",
        f"{covered.mean():.0%}, {covered[edges].mean():.0%}",
        f"{sd[edges].mean() / sd[flat].mean():.1f}",
    )


def quality(sample, quick):
    def rows():
        for name, scene in scenes(quick):
            image, truth = observe(scene)
            smooth = sample(image, PSF, prior="smooth", samples=20)
            run = sample(image, PSF, prior="edge", samples=80 if quick else 800, keep_every=3)
            yield name, scores(smooth, truth, smooth.mean)[1], *scores(run, truth, smooth.mean)

    table("The edge prior", "Scene|smooth covers|Gain, dB|edge covers|SD ratio", rows())


def adaptive(sample, quick):
    def rows():
        for name, scene in list(scenes(quick))[:: 1 if quick else 5][:2]:
            image, truth = observe(scene)
            smooth_mean = sample(image, PSF, prior="smooth", samples=1).mean
            for edges in "depa", "tv":
                run = sample(image, PSF, prior="adaptive", edges=edges, samples=10)
                iterations = f"{run.traces['iterations'].mean():.0f}"
                yield name, edges, *scores(run, truth, smooth_mean), iterations

    table("The adaptive prior", "Scene|Edges|Gain, dB|Covers|SD ratio|Iterations", rows())


def positions(sample, quick):
    """Lines 20 pixels long across the discs' rims, at angles 45° apart."""
    results = {}
    for seed in range(1 if quick else 4):
        scene, found = discs(seed)
        image, _ = observe(scene, seed)
        for prior, samples in ("smooth", 100), ("edge", 100 if quick else 800):
            draws = sample(image, PSF, prior=prior, samples=samples).samples[:]
            rng = np.random.default_rng(seed)
            for centre, radius, step in found:
                for angle in (np.arange(8) + rng.random()) * np.pi / 4:
                    direction, rim = np.array([np.sin(angle), np.cos(angle)]), rng.uniform(9, 11)
                    start = centre + (radius - rim) * direction
                    for width in 1, 5:
                        line = Line(tuple(start), tuple(start + 20 * direction), width, (SIDE,) * 2)
                        profiles = [line.average(draw.__getitem__) for draw in draws]
                        at = estimate(fit_steps(profiles).positions, 0.9)
                        # The rim curves, so the sides of a wide line meet it sooner.
                        truth = rim - (width**2 - 1) / (24 * radius)
                        outcome = at.lower < truth < at.upper, at.upper - at.lower, at.mean - truth
                        results.setdefault((step, width), {}).setdefault(prior, []).append(outcome)

    def summary(outcomes):
        covered, lengths, errors = np.transpose(outcomes)
        return f"{covered.mean():.0%}", f"{np.median(lengths):.2f}", f"{np.median(abs(errors)):.2f}"

    rows = (
        (f"{step / NOISE_SD:.0f}", width, *summary(by["smooth"]), *summary(by["edge"]))
        for (step, width), by in sorted(results.items())
    )
    header = "Step, noise SDs|Width|smooth covers|Length|Error|edge covers|Length|Error"
    table("90% intervals of an edge's position", header, rows)


def sweeps_a_draw(series, batches=8):
    """The mean autocorrelation time of draws × pixels, from the scatter of batch means."""
    means = series.reshape(batches, -1, series.shape[1]).mean(axis=1)
    return np.mean(means.var(axis=0, ddof=1) / series.var(axis=0, ddof=1)) * len(series) / batches


def routes(_, quick):
    """Three samplers of one density. On a torus, no border adds to the cost of a small image."""
    truth = shepp_logan(128) / NOISE_SD
    blur, prior = (
        Blur(Kernel(PSF), truth.shape, BOUNDARIES["periodic"]),
        Laplacian(BOUNDARIES["periodic"]),
    )
    rng, window = np.random.default_rng(0), whole(truth.shape)
    image = np.float32(blur.forward(truth) + rng.normal(size=truth.shape))
    mixture = Mixture(estimate_precisions(image, blur, noise_sd=1)[1], 3)
    operator = PrecisionOperator(blur, prior, 1.0, mixture.core_precision)
    patch = Patch(
        replace(operator, prior=replace(prior, offsets=[np.zeros_like(image)] * 2)), image
    )
    momenta, edges = np.zeros((2, *truth.shape), np.float32), edge_pixels(truth * NOISE_SD)

    def offsets(scene):
        edge_update.draw_edges(rng, mixture, patch, scene, momenta, window)

    def plain_offsets(scene):
        with mock.patch.multiple(edge_update, SCENE_RELAXATION=0.0, OFFSET_RELAXATION=0.0):
            offsets(scene)

    def weights(scene):
        bounds = np.cumsum(mixture.terms(np.square(prior.increments(scene)).sum(axis=0)), axis=0)
        chosen = np.sum(rng.random(scene.shape) * (bounds[-1] + 1) > bounds, axis=0)
        shares = np.float32(mixture.widths[0] / mixture.widths)[chosen] ** 2
        weighted = replace(operator, prior=Laplacian(BOUNDARIES["periodic"], [shares] * 2))
        draw_window(rng, weighted, scene, window, image, mixture.core_precision)

    def rows():
        scene = image.copy()
        for _ in range(200):
            offsets(scene)
        for step, sweeps in (offsets, 1600), (plain_offsets, 4000), (weights, 400):
            draws, start = [], time.process_time()
            for _ in range(sweeps // 10 if quick else sweeps):
                step(scene)
                draws.append(scene.copy())
            cost = (time.process_time() - start) / len(draws) * 1e3
            slowness = sweeps_a_draw(np.array(draws)[:, edges])
            figures = psnr(np.mean(draws, axis=0), truth, 1 / NOISE_SD), cost, slowness
            yield step.__name__, *(f"{figure:.1f}" for figure in figures), f"{cost * slowness:.0f}"

    header = "Route|PSNR, dB|ms a sweep|Sweeps an effective draw|ms an effective draw"
    table("Offsets or weights", header, rows())


def speed(sample, quick):
    """Mixing is local, so a long run on one corner of the L measures it."""
    size = 1024 if quick else 4096
    with tempfile.TemporaryDirectory() as folder:
        files = problem(Path(folder), size)
        corner = tuple(slice(int(at * size) - 96, int(at * size) + 96) for at in (0.44, 0.58))
        image = np.load(files[0])[corner]
        options = {"samples": 3 if quick else 12, "keep_every": 5, "burn_in": 0}
        smooth, run = (timed_run(files, prior=name, **options) for name in ("smooth", "edge"))
    draws = sample(
        image, reference_psf(), prior="edge", samples=160 if quick else 1600, keep_every=1, **GIVEN
    ).samples
    slowness = sweeps_a_draw(draws[:][:, edge_pixels(calibration_target(size, corner))])
    rows = [
        ("A sweep of `smooth`", f"{smooth.sweep:.2f} s"),
        ("A sweep of `edge`", f"{run.sweep:.2f} s, {run.sweep / smooth.sweep:.1f} times as much"),
        (
            "The rest of the command, with the start",
            f"{run.wall - options['samples'] * run.sweep:.0f} s",
        ),
        ("Sweeps an effective draw at edge pixels", f"{slowness:.0f}"),
        ("ESS a second at edge pixels", f"{1 / (slowness * run.sweep):.3f}"),
    ]
    table(f"The edge prior at {size}² on {WORKERS} workers", "Measure|Figure", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quality, adaptive, positions, routes, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    with local_pool(1) as pool:
        parts[arguments.part](partial(hpcdeblur.sample, client=pool.client), arguments.quick)
