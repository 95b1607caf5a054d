"""What a sweep costs: on the reference problem, and as the image, PSF and options change."""

import logging
import shutil
import subprocess
import time

import numpy as np
from scipy import ndimage

import hpcdeblur
from hpcdeblur.campaign.pools import local_pool
from hpcdeblur.model.fourier import laplacian_response
from hpcdeblur.model.scenes import reference_psf
from hpcdeblur.model.shapes import gaussian
from speed.measure import COMMAND, GIVEN, WORKERS, problem, release, table, timed, timed_run


def reference(folder, size):
    files = problem(folder, size)
    run = timed_run(files, samples=100)
    result = hpcdeblur.open_run(run.store)
    variance, (block, _) = (
        result.sd.astype(float)[64:-64, 64:-64] ** 2,
        result.settings["block_size"],
    )
    power = np.abs(np.fft.rfft2(reference_psf(), (1024, 1024))) ** 2
    eigenvalues = power / GIVEN["noise_sd"] ** 2 + GIVEN["prior_precision"] * laplacian_response(
        (1024, 1024)
    )
    exact = np.sqrt(np.fft.irfft2(1 / eigenvalues)[0, 0])
    # A seam would be a row or column whose mean variance stands out from the others'.
    lines = np.sqrt([variance.mean(axis=0), variance.mean(axis=1)]) / exact - 1
    distance = (np.arange(64, size - 64) + block // 2) % block - block // 2
    seams, elsewhere = lines[:, abs(distance) <= 48], lines[:, abs(distance) > 48]
    startup = _startup(files, folder / "startup.zarr") - run.sweep
    rows = [
        ("P", f"{run.unit * 1e3:.2f} ms"),
        ("A sweep", f"{run.sweep:.3f} s, {run.cost:.1f} P"),
        ("The whole command, 100 draws", f"{run.wall:.0f} s"),
        (
            "Start-up: reading, factors, the mean",
            f"{startup:.1f} s, {startup / run.sweep:.1f} sweeps",
        ),
        ("Mean interior SD, and the exact one", f"{np.sqrt(variance).mean():.5f}, {exact:.5f}"),
        ("Root mean interior variance", f"{np.sqrt(variance.mean()):.5f}"),
        (
            "SD of rows and columns by seams: mean error, scatter",
            f"{seams.mean():.3%}, {seams.std():.3%}",
        ),
        ("The same elsewhere", f"{elsewhere.mean():.3%}, {elsewhere.std():.3%}"),
        ("`--help`", f"{_command_time('--help'):.2f} s"),
        ("`status`", f"{_command_time('status', run.store):.2f} s"),
    ]
    table(f"The reference problem at {size}²", "Measure|Figure", rows)


def _startup(files, store):
    """Seconds from the call to the first draw, on workers that are up but have built nothing."""
    moments, logger = [], logging.getLogger("hpcdeblur.campaign.progress")
    logger.setLevel(logging.INFO)
    logger.addFilter(lambda _: moments.append(time.perf_counter()))
    sample = hpcdeblur.sample
    with local_pool(WORKERS) as pool:
        while not pool.ready_workers():
            time.sleep(0.05)
        start = time.perf_counter()
        sample(*files, store=store, samples=1, keep_every=0, client=pool.client, **GIVEN)
    shutil.rmtree(store)
    return moments[0] - start


def _command_time(*words):
    times = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run([*COMMAND, *words], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return np.median(times)


def beside_release(folder, size):
    """The same posteriors, by today's code and by the first release's."""
    scattered, corners = folder / "scattered.npy", folder / "corners.npy"
    np.save(scattered, np.random.default_rng(0).random((size, size)) < 0.01)
    np.save(corners, np.hypot(*(np.indices((size, size)) - size / 2)) > size / 2)
    streak, along = np.zeros((33, 33)), np.linspace(0, 1, 400)
    np.add.at(streak, ((3 + 26 * along).astype(int), (4 + 24 * along**2).astype(int)), 1)
    cases = [
        ("The reference problem", size, reference_psf(), {"samples": 20}),
        ("1% of pixels masked at random", size, reference_psf(), {"mask": scattered, "samples": 6}),
        ("A circular field of view", size, reference_psf(), {"mask": corners, "samples": 3}),
        ("A disc of radius 12", size // 2, np.hypot(*np.mgrid[-12:13, -12:13]) <= 12, {}),
        ("A thin curved streak", size // 2, ndimage.gaussian_filter(streak, 0.5), {}),
    ]

    def rows():
        for name, side, psf, options in cases:
            files, options = problem(folder, side, psf / psf.sum()), {"samples": 4} | options
            old, new = (
                timed_run(files, source, keep_every=5, **options)
                for source in (release(folder), None)
            )
            costs = (f"{run.sweep:.2f} s, {run.cost:.1f} P" for run in (old, new))
            yield name, f"{side}²", *costs, f"{old.sweep / new.sweep:.1f}", _iterations(new)

    table("A sweep", "Case|Image|The release|Today|Ratio|Passes a block", rows())

    def restorations():
        for name, psf in (
            ("Reference shape", reference_psf(129)),
            ("Gaussian", gaussian(16)[:129, :129]),
        ):
            image, psf = problem(folder, size // 8, psf / psf.sum())
            words = ["restore", image, "--psf", psf, "--method", "tikhonov", "--overwrite"]
            words += ["-o", folder / "sharp.npy"]
            old, new = (timed(words, source)[1] for source in (release(folder), None))
            yield name, f"{old:.1f}", f"{new:.1f}", f"{old / new:.1f}"

    table(
        "`tikhonov` with a PSF 129 wide, in seconds", "PSF|The release|Today|Ratio", restorations()
    )


def sizes(folder, size):
    def rows():
        for side, samples in (size // 2, 40), (size, 12), (size * 13000 // 4096, 4):
            run = timed_run(problem(folder, side), samples=samples, keep_every=5)
            speed = f"{run.sweep:.2f}", f"{run.cost:.1f}"
            memory = (f"{n / 1e9:.2f}" for n in (run.driver_bytes, run.total_bytes))
            yield f"{side}²", *speed, *memory

    table("Image size", "Image|Seconds a sweep|P|Driver, GB|All processes, GB", rows())


def options(folder, size):
    estimated = dict.fromkeys(GIVEN)
    cases = [
        ("`--infer-precisions`", 33, {"infer_precisions": True, "burn_in": 4} | estimated),
        *((f"A PSF {width} wide", width, {}) for width in (9, 65, 129)),
        *(
            (f"δ/λ = {ratio:g}", 33, {"prior_precision": ratio / GIVEN["noise_sd"] ** 2})
            for ratio in (1e-5, 1)
        ),
    ]

    def rows():
        for name, width, case in cases:
            files = problem(folder, size // 2, reference_psf(width))
            run = timed_run(files, samples=12, keep_every=5, **case)
            yield name, f"{run.cost:.1f}", _iterations(run)

    table(f"Changes to the reference problem, at {size // 2}²", "Change|P|Passes a block", rows())


def adaptive(folder, size):
    run = timed_run(problem(folder, size), prior="adaptive", samples=1, **dict.fromkeys(GIVEN))
    row = f"{run.wall:.0f}", *(f"{n / 1e9:.2f}" for n in (run.driver_bytes, run.total_bytes))
    table("`--prior adaptive`, with one draw", "Seconds|Driver, GB|All processes, GB", [row])


def _iterations(run):
    return f"{hpcdeblur.open_run(run.store).traces['iterations'].mean():.1f}"
