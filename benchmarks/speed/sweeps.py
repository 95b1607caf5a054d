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
from speed.measure import COMMAND, GIVEN, WORKERS, problem, table, timed_run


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


def options(folder, size):
    files = problem(folder, size)
    scattered, corners = folder / "scattered.npy", folder / "corners.npy"
    np.save(scattered, np.random.default_rng(0).random((size, size)) < 0.01)
    np.save(corners, np.hypot(*(np.indices((size, size)) - size / 2)) > size / 2)
    cases = {
        "Defaults": {},
        "`--infer-precisions`": {
            "infer_precisions": True,
            "noise_sd": None,
            "prior_precision": None,
        },
        "1% of pixels masked at random": {"mask": scattered, "samples": 8},
        "`--block-size 512`": {"block_size": 512},
        "A circular field of view": {"mask": corners, "samples": 2},
    }

    def rows():
        for name, case in cases.items():
            run = timed_run(files, **{"samples": 20, "keep_every": 5, **case})
            yield name, f"{run.sweep:.2f}", f"{run.cost:.1f}", _iterations(run)

    table(f"Options at {size}²", "Case|Seconds a sweep|P|Passes a block", rows())


def sizes(folder, size):
    """The two quick sizes run before and after the others, to show how the machine drifts."""
    quick = [(size // 2, 80), (size, 20)]

    def rows():
        for side, samples in *quick, (2 * size, 10), (size * 13000 // 4096, 6), *quick[::-1]:
            run = timed_run(problem(folder, side), samples=samples, keep_every=5)
            blocks = "×".join(map(str, hpcdeblur.open_run(run.store).settings["block_size"]))
            speed = f"{run.sweep:.2f}", f"{run.sweep / side**2 * 1e9:.0f}", f"{run.cost:.1f}"
            memory = (f"{n / 1e9:.2f}" for n in (run.driver_bytes, run.total_bytes))
            yield f"{side}²", blocks, *speed, *memory

    header = "Image|Blocks|Seconds a sweep|ns a pixel|P|Driver, GB|All processes, GB"
    table("Image size", header, rows())


def psfs(folder, size):
    streak, along = np.zeros((33, 33)), np.linspace(0, 1, 400)
    np.add.at(streak, ((3 + 26 * along).astype(int), (4 + 24 * along**2).astype(int)), 1)
    gaussian = np.exp(-((np.arange(-16, 17) / 5.3) ** 2) / 2)
    hard = {
        "Disc of radius 12": np.hypot(*np.mgrid[-12:13, -12:13]) <= 12,
        "Thin curved streak": ndimage.gaussian_filter(streak, 0.5),
    }
    cases = [(f"Reference shape, width {k}", reference_psf(k), 0.0025) for k in (33, 9, 65, 129)]
    cases += [
        ("Gaussian, σ = 5.3", np.outer(gaussian, gaussian), 0.0025),
        *((name, psf, 0.0025) for name, psf in hard.items()),
        *(("Reference shape, width 33", reference_psf(), ratio) for ratio in (1e-5, 1e-4, 0.05, 1)),
    ]

    def rows():
        for name, psf, ratio in cases:
            files = problem(folder, size // 2, psf / psf.sum())
            prior = ratio / GIVEN["noise_sd"] ** 2
            run = timed_run(
                files, samples=4 if name in hard else 12, keep_every=5, prior_precision=prior
            )
            yield name, f"{ratio:g}", f"{run.cost:.1f}", _iterations(run), f"{run.wall:.0f}"

    table(
        f"PSF and δ/λ at {size // 2}²",
        "PSF|δ/λ|P|Passes a block|Whole command, s",
        rows(),
    )


def _iterations(run):
    return f"{hpcdeblur.open_run(run.store).traces['iterations'].mean():.1f}"
