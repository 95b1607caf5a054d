"""Every figure of docs/methods/poisson.md.

python benchmarks/poisson.py [PART ...] [--data DATA_DIR] [--fields 6] [--sides 1024 2048 …]

DATA_DIR holds counts/, with the counts and PSF of Chandra's observation 4683 from pylira, and the
counts, background and PSF of the Fermi-LAT 3FHL Galactic centre from gammapy-data.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from evaluation import photon_fields
from evaluation.positive_chains import (
    TINY_PRIOR,
    disagreement,
    likelihood_of,
    run_positive,
    tiny_problem,
)
from evaluation.positive_reference import draw_scene, reference_draws
from scipy import signal, stats
from speed.measure import unit
from threadpoolctl import threadpool_limits

import hpcdeblur
from hpcdeblur import io
from hpcdeblur.diagnostics.convergence import ess
from hpcdeblur.diagnostics.intervals import estimate
from hpcdeblur.model.regions import whole
from hpcdeblur.priors.positive import Positive
from hpcdeblur.sampling.block import start_block
from hpcdeblur.sampling.reach import overlap_for_draws
from hpcdeblur.sampling.serial import run_sweeps
from hpcdeblur.sampling.state import first_state
from hpcdeblur.sampling.target import Target, load_patch
from hpcdeblur.sampling.tiling import plan_tiling, widen


def exact(arguments):
    """Against a plain sampler, whole and in blocks."""
    problem = tiny_problem()
    chains = {"plain": reference_draws(0, TINY_PRIOR, *problem, 200_000, 20)[200:, :-1, 1:-1]}
    for name, tiles in ("1 block", (None, None)), ("4 blocks", (5, 0)):
        chains[name], _ = run_positive(TINY_PRIOR, likelihood_of(*problem), 4000, 100, tiles=tiles)
    for one, other in ("1 block", "plain"), ("4 blocks", "plain"), ("1 block", "4 blocks"):
        errors = disagreement(chains[one], chains[other])
        rms, most = np.sqrt(np.mean(errors**2)), np.abs(errors).max()
        print(f"{one} against {other}: RMS {rms:.2f}, largest {most:.1f} of {errors.size} errors")


def ranks(arguments):
    """Of the truth among 19 draws, for scenes from the prior. Chains start as a run's do."""
    prior, shape = Positive(4.0, 0.5, 0.5, (0.05, 1.0, 4.0), 0.8, 0.01, 10.0, 0.5, 1), (32, 32)
    psf = photon_fields.field_psf()[5:-5, 5:-5]
    regions = {"pixel": np.s_[9:10, 20:21], "corner": np.s_[:1, :1], "6 × 6": np.s_[13:19, 4:10]}
    regions |= {"image": whole(shape)}
    rng, found, psf = np.random.default_rng(0), [], psf / psf.sum()
    for seed in range(500):
        scene, _ = draw_scene(rng, prior, np.add(shape, psf.shape) - 1)
        counts = 1.0 * rng.poisson(signal.convolve2d(scene, psf, "valid") + 0.1)
        likelihood = likelihood_of(counts, psf, 1.0, 0.1)
        draws, truth = (
            run_positive(prior, likelihood, 95, 30, seed=seed)[0][4::5],
            scene[3:-3, 3:-3],
        )
        # The brightest pixel of the data is chosen without the truth, so its rank is uniform too.
        i, j = np.unravel_index(counts.argmax(), shape)
        regions["brightest"] = np.s_[max(i - 1, 0) : i + 2, max(j - 1, 0) : j + 2]
        gaps = [draws[:, *r].sum(axis=(1, 2)) - truth[r].sum() for r in regions.values()]
        # Dark pixels tie with the truth.
        found.append([np.sum(gap < 0) + rng.integers(np.sum(gap == 0) + 1) for gap in gaps])
    for name, values in zip(regions, np.transpose(found), strict=True):
        tally = np.bincount(values // 2, minlength=10)
        print(f"{name}: tenths {tally}, p = {stats.chisquare(tally).pvalue:.2f}")


def fields(arguments):
    """Default runs. In every other field the sources lie between pixels."""
    for level in 0.1, 1, 10:
        held, errors = {"sources": [], "empty": []}, []
        for seed in range(arguments.fields):
            field = photon_fields.simulate(level, 160, seed, between_pixels=bool(seed % 2))
            run = hpcdeblur.sample(field.counts, field.psf, workers=1)
            assert run.status["noise_model"] == "poisson"
            draws = np.asarray(run.samples)
            for name, hits in held.items():
                for region in getattr(field, name):
                    found = estimate(draws[:, *region].sum(axis=(1, 2)), 0.9)
                    hits.append(found.lower <= field.truth[region].sum() <= found.upper)
            error = np.sqrt(np.mean((run.mean - field.truth) ** 2))
            errors.append(error / photon_fields.best_richardson_lucy(field))
        shares = ", ".join(f"{name} {np.mean(h):.1%} of {len(h)}" for name, h in held.items())
        print(f"{level} counts: {shares}; error over Richardson–Lucy's {np.round(errors, 2)}")


def _real(folder):
    """Each image's counts, PSF and background."""
    chandra, fermi = "chandra-{}-obs-id-4683.fits.gz", "fermi-3fhl-gc-{}.fits.gz"
    for name in chandra, fermi:
        counts, psf, background = (
            folder / "counts" / name.format(part) for part in ("counts", "psf", "background")
        )
        known = io.read_array(background) if background.exists() else 0.0
        yield name.partition("-")[0], io.read_array(counts), psf, known


def halves(arguments):
    """Sample from half of the photons, and predict the other half's 4×4 bins."""
    rng = np.random.default_rng(0)
    for name, counts, psf, background in _real(arguments.data):
        half = rng.binomial(counts, 0.5)
        run = hpcdeblur.sample(half, psf, background=background / 2, workers=1)
        blur = run._store.likelihood.blur

        def binned(image):
            return image.reshape(len(image) // 4, 4, -1, 4).sum(axis=(1, 3))

        # Draws end at the frame, so their edge stands in for the scene beyond it.
        rates = (np.maximum(blur.forward(blur.extend(draw)), 0) for draw in run.samples[:])
        means, other = np.array([binned(r + background / 2) for r in rates]), binned(counts - half)
        below, upto = (stats.poisson.cdf(other - k, means).mean(axis=0) for k in (1, 0))
        # A count on an interval's end is inside it in part, so that the interval holds exactly 90%.
        inside = (np.clip(upto, 0.05, 0.95) - np.clip(below, 0.05, 0.95)) / (upto - below + 1e-300)
        bright = binned(half) >= np.quantile(binned(half), 0.95)
        print(
            f"{name}: {inside.mean():.1%} of {inside.size} bins, {inside[bright].mean():.1%} of "
            f"the brightest 5%, {np.mean((upto > 0.05) & (below < 0.95)):.1%} with whole ends"
        )


def chandra(arguments):
    """A default run with its own workers, as a user would start it."""
    _, counts, psf, _ = next(_real(arguments.data))
    pair, started = unit(), time.perf_counter()
    run = hpcdeblur.sample(counts, psf, workers=1)
    wall, size = time.perf_counter() - started, ess(run.traces["brightest source"])
    print(f"{size:.0f} effective draws in {wall:.0f} s = {wall / pair:,.0f} P (P = {pair:.2g} s)")


def cost(arguments):
    """Processor time of sweeps under the default tiling, on a mosaic of one field and its start."""
    field, pair, period = photon_fields.simulate(0.2, 256, 0), unit(), np.s_[136:392, 136:392]
    counts = 1.0 * np.tile(field.counts, (2, 2))
    prior, maps = Positive.fit(likelihood_of(counts, field.psf), 1.0, None)

    def sweeper(side):
        """A function that makes so many more sweeps, and returns their seconds a pixel."""
        likelihood = likelihood_of(np.tile(counts, (side // 512, side // 512)), field.psf)
        blur, wrapped = likelihood.blur, (np.arange(side + 16) - 136) % 256
        start = {name: values[period][np.ix_(wrapped, wrapped)] for name, values in maps.items()}
        tiling = plan_tiling(blur, None, None, prior.reach_under(blur), prior.block_side)
        tiling = widen(tiling, overlap_for_draws(blur.kernel, prior.stiffness))
        target = Target(tiling, 1.0, prior, side**2, burn_in=prior.least_burn_in)
        inputs = likelihood, start, np.zeros(blur.shape)
        blocks = {
            i: start_block(target, 0, i, load_patch(target, i, *inputs)) for i in tiling.blocks
        }
        states = [first_state(target, 0)]

        def sweep(count):
            started = time.process_time()
            states.append(run_sweeps(blocks, states[-1], count)[-1][0])
            return (time.process_time() - started) / count / side**2

        sweep(arguments.settle)
        return sweep

    # The machine's speed wanders, so each size takes turns with the smallest.
    small = sweeper(512)
    for side in arguments.sides:
        large = sweeper(side)
        times = np.array([(small(6), large(max(2**22 // side**2, 1))) for _ in range(3)])
        base, each = times.mean(axis=0)
        print(
            f"{side}: {1e9 * each:.0f} ns a pixel and sweep, or {each * 512**2 / pair:.0f} P for "
            f"512², and {each / base:.2f} times the cost at 512"
        )


PARTS = {part.__name__: part for part in (exact, ranks, fields, halves, chandra, cost)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, metavar="DATA_DIR")
    parser.add_argument("--fields", type=int, default=6, help="Simulated fields at each level.")
    parser.add_argument("--sides", type=int, nargs="+", default=[1024, 2048, 4096])
    parser.add_argument("--settle", type=int, default=5, help="Sweeps before any are timed.")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name in arguments.parts or PARTS:
            PARTS[name](arguments)
