"""Time per draw of the same posterior, beside Adams's method, CUQIpy and scikit-image."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg
from skimage.restoration import unsupervised_wiener

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.regions import extent, within
from hpcdeblur.model.scenes import reference_psf
from hpcdeblur.sampling.tiling import plan_tiling
from hpcdeblur.solvers.cg import inner
from hpcdeblur.solvers.solve import solve
from speed.measure import GIVEN, WORKERS, problem, table, timed_run

PRECISIONS = GIVEN["noise_sd"] ** -2, GIVEN["prior_precision"]
ENVIRONMENT = Path(__file__).parents[1] / ".peers"


def peers(folder, size):
    def row(name, side, theirs, ours, note):
        return name, f"{side}²", f"{theirs:.3g}", f"{ours:.3g}", f"{theirs / ours:.1f}", note

    def rows():
        ours = timed_run(problem(folder, size), samples=20, keep_every=5).sweep
        seconds, note = adams(size)
        yield row("Adams", size, seconds, ours, note)

        files = problem(folder, size // 8)
        ours = timed_run(files, samples=200, keep_every=5).sweep
        for tolerance in 1e-4, 1e-6:
            seconds, note = cuqipy(files, tolerance)
            yield row("CUQIpy `LinearRTO`", size // 8, seconds, ours, note)

        for side, draws in (size // 8, 400), (size // 2, 40):
            files = problem(folder, side)
            options = {"boundary": "periodic", "infer_precisions": True, "burn_in": 0}
            ours = timed_run(files, samples=draws, keep_every=0, **options).sweep
            yield row("`unsupervised_wiener`", side, wiener(files, draws // 2), ours, "periodic")

    table("Peers", "Peer|Image|Its seconds a draw|Ours|Ratio|Note", rows())


def adams(size):
    """Plain CG to 1e-10 in float64 on blocks of 512, with FFTs on every core.

    One block of each kind is timed, and counted as often as it occurs.
    """
    tiling = plan_tiling(Blur(Kernel(reference_psf()), (size, size)), size // 8, 0)
    inside = tiling.counts[0] - 2
    seconds, counts = 0.0, []
    for index, number in ((1, 1), inside**2), ((0, 1), 4 * inside), ((0, 0), 4):
        operator = PrecisionOperator(tiling.patch_blur(index), Laplacian(), *PRECISIONS)
        start = time.perf_counter()
        with fft.set_workers(WORKERS):
            counts.append(_plain_cg(operator, within(tiling.window(index), tiling.patch(index))))
        seconds += number * (time.perf_counter() - start)
    return seconds, "interior, edge and corner blocks take {}, {} and {} iterations".format(*counts)


def _plain_cg(operator, window):
    rng, scene, steps = np.random.default_rng(0), np.zeros(operator.blur.shape), []

    def apply(values):
        scene[window] = values.reshape(extent(window))
        return operator.apply(scene)[window].ravel()

    image = rng.normal(0, PRECISIONS[0] ** -0.5, operator.blur.data_shape)
    increments = [rng.normal(0, PRECISIONS[1] ** -0.5, s) for s in Laplacian().shapes(scene.shape)]
    rhs = operator.prior.add_weighted(increments, PRECISIONS[1], operator.pull_back(image))[
        window
    ].ravel()
    matrix = LinearOperator((rhs.size, rhs.size), apply, dtype=float)
    cg(matrix, rhs, rtol=1e-10, callback=lambda _: steps.append(1))
    return len(steps)


def cuqipy(files, tolerance):
    """CUQIpy pins NumPy, so it runs in an environment of its own."""
    python = ENVIRONMENT / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "cuqipy==1.5.*"], check=True)
    output, script = files[0].with_name("cuqipy.npz"), Path(__file__).with_name("cuqipy_draw.py")
    arguments = map(str, (*files, *PRECISIONS, tolerance, WORKERS, output))
    subprocess.run([python, "-P", script, *arguments], check=True)
    result = np.load(output)
    operator = PrecisionOperator(
        Blur(Kernel(np.load(files[1])), np.load(files[0]).shape), Laplacian(), *PRECISIONS
    )
    residual = result["residual"].reshape(operator.blur.shape)
    error, _ = solve(operator, residual, tolerance=0, relative=1e-3)
    size = (inner(error, residual) / residual.size) ** 0.5
    return float(result["seconds"]), f"tolerance {tolerance:g} leaves an error of {size:.1g}"


def wiener(files, draws):
    image, psf = np.load(files[0]), np.load(files[1]).astype(np.float32)

    def seconds(count):
        settings = {"burnin": 0, "min_num_iter": count, "max_num_iter": count, "threshold": 0}
        start = time.perf_counter()
        unsupervised_wiener(image, psf, user_params=settings, rng=0)
        return time.perf_counter() - start

    seconds(4)
    return (seconds(draws + 4) - seconds(4)) / draws
