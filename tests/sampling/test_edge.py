"""The edge sampler against Hamiltonian Monte Carlo on the density of docs/methods/priors.md."""

from functools import cache

import numpy as np
import pytest
from chains import FALSE_ALARM, NOISE_SD, make_target, run_chain, start
from dense import DensePosterior, difference_matrix, lopsided_psf
from scipy import special, stats

from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.priors.edge import Edge
from hpcdeblur.priors.edge_update import SMOOTH_SWEEPS
from hpcdeblur.priors.mixture import Mixture
from hpcdeblur.sampling.mean import mean_target
from hpcdeblur.sampling.serial import run_sweeps
from hpcdeblur.sampling.state import first_state

PSF, SHAPE, PRECISION = lopsided_psf((3, 2)), (8, 7), 12.0
# Few and long, since a batch must outlast the slowest correlation.
BATCHES = 12


def pairing(shape, boundary):
    """A matrix that sums over the increments that start from each pixel."""
    rows, columns = shape
    extra = {"extended": -1, "reflect": -1, "periodic": 0, "zero": 1}[boundary]
    first = -1 if boundary == "zero" else 0
    starts = [(i + first, j) for i, j in np.ndindex(rows + extra, columns)]
    starts += [(i, j + first) for i, j in np.ndindex(rows, columns + extra)]
    return np.array([[start == pixel for start in starts] for pixel in sorted(set(starts))], float)


class Density:
    """A step seen through a lopsided PSF, with a masked pixel and a noise map if ``uneven``."""

    def __init__(self, boundary="extended", uneven=False, tail=1.5):
        rng = np.random.default_rng(0)
        self.noise_map = NOISE_SD * rng.uniform(0.7, 2, SHAPE) if uneven else None
        sd = self.noise_map if uneven else NOISE_SD
        self.smooth = DensePosterior(np.zeros(SHAPE), PSF, sd, PRECISION, boundary)
        self.blur, shape = self.smooth.blur, self.smooth.shape
        truth = 1.0 * (np.indices(shape).sum(axis=0) > 6)
        self.data = (self.blur @ truth.ravel()).reshape(SHAPE) + rng.normal(0, sd, SHAPE)
        if uneven:
            self.data[4, 2] = np.nan
        self.noise = np.where(np.isnan(self.data), 0, sd**-2.0).ravel()
        self.differences, self.pairs = difference_matrix(shape, boundary), pairing(shape, boundary)
        self.widths, self.tail = np.array([0.25, 1, 4])[:, None, None] / PRECISION**0.5, tail
        self.truth = truth

    def __call__(self, scenes):
        """Minus the log density of each row, and its gradient."""
        misfit = scenes @ self.blur.T - np.nan_to_num(self.data).ravel()
        increments = scenes @ self.differences.T
        terms = self.widths**-self.tail * np.exp(
            -(increments**2 @ self.pairs.T) / 2 / self.widths**2
        )
        total = terms.sum(axis=0)
        stiffness = (terms / self.widths**2).sum(axis=0) / total @ self.pairs
        return (
            misfit**2 @ self.noise / 2 - np.log(total).sum(axis=1),
            (misfit * self.noise) @ self.blur + (stiffness * increments) @ self.differences,
        )


@cache
def hamiltonian_draws(*problem):
    """Chains × draws × the frame's pixels."""
    density, rng, draws = Density(*problem), np.random.default_rng(1), []
    scenes = np.tile(density.truth.ravel(), (BATCHES, 1))
    for _ in range(330):
        step, momenta = rng.uniform(0.01, 0.035), rng.normal(size=scenes.shape)
        (before, gradient), moved = density(scenes), scenes
        before += np.sum(momenta**2, axis=1) / 2
        for _ in range(15):
            momenta = momenta - step / 2 * gradient
            moved = moved + step * momenta
            after, gradient = density(moved)
            momenta = momenta - step / 2 * gradient
        accept = np.log(rng.random(BATCHES)) < before - after - np.sum(momenta**2, axis=1) / 2
        scenes = np.where(accept[:, None], moved, scenes)
        draws.append(scenes.reshape(-1, *density.smooth.shape)[:, *density.smooth.frame])
    return np.swapaxes(draws[30:], 0, 1)


@cache
def gibbs_draws(boundary, uneven, block_size=None, overlap=None):
    """Batches × draws × the frame's pixels."""
    density = Density(boundary, uneven)
    options = {"prior": Edge(PRECISION, 3), "burn_in": 100, "has_data_weights": uneven}
    target = make_target(density.data, PSF, block_size, overlap, boundary, **options)
    assert len(target.tiling.blocks) == (4 if block_size else 1)
    # Any reference must do, so this one is not even close.
    reference = 0.5 * density.truth[::-1]
    inputs = {"reference": reference, "noise_map": density.noise_map}
    return run_chain(target, density.data, BATCHES * 80, **inputs).draws.reshape(
        BATCHES, -1, *SHAPE
    )


def disagreement(first, second):
    """The largest gap between two samplers' statistics, as a share of what chance allows."""
    centre = np.mean([first.mean(axis=(0, 1)), second.mean(axis=(0, 1))], axis=0)

    def statistics(draws):
        slopes = np.hypot(np.diff(draws, axis=2)[..., :-1], np.diff(draws, axis=3)[..., :-1, :])
        local = [
            np.reshape(v, (*draws.shape[:2], -1)) for v in (draws, abs(draws - centre), slopes)
        ]
        overall = [v.mean(axis=2, keepdims=True) for v in (*local, local[2] < 0.1, local[2] > 0.8)]
        return np.concatenate([*local, *overall], axis=2).mean(axis=1)

    scores = stats.ttest_ind(statistics(first), statistics(second)).statistic
    return np.abs(scores).max() / stats.t.isf(FALSE_ALARM / 2 / len(scores), 2 * BATCHES - 2)


@pytest.mark.parametrize("problem", [("extended", False), ("zero", False), ("periodic", True)])
def test_it_agrees_with_an_independent_sampler(problem):
    assert disagreement(gibbs_draws(*problem), hamiltonian_draws(*problem)) < 1


@pytest.mark.parametrize("overlap", [0, 1])
def test_it_agrees_with_itself_across_block_sizes(overlap):
    blocks = gibbs_draws("extended", False, 4, overlap)
    assert disagreement(blocks, gibbs_draws("extended", False)) < 1
    assert disagreement(blocks, hamiltonian_draws("extended", False)) < 1


def test_the_check_notices_a_slightly_different_tail():
    assert (
        disagreement(gibbs_draws("extended", False), hamiltonian_draws("extended", False, 1.65)) > 1
    )


def test_the_start_descends_the_stated_density():
    density = Density("extended", True)
    options = {"prior": Edge(PRECISION, 3)}
    target = mean_target(make_target(density.data, PSF, **options))
    blocks = start(target, density.data, noise_map=density.noise_map)
    state, energies = first_state(target, 0), []
    while not target.update.is_done(energies):
        [(state, _)] = run_sweeps(blocks, state, 1)
        energies.append(density(NOISE_SD * blocks[0, 0].scene.reshape(1, -1))[0].item())
    assert np.all(np.diff(energies[SMOOTH_SWEEPS - 1 :]) < 1e-4)
    assert energies[-1] < energies[SMOOTH_SWEEPS - 1] - 10


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_increments_pair_up_by_their_first_pixel(boundary):
    prior, scene = Laplacian(BOUNDARIES[boundary]), np.random.default_rng(0).normal(size=(4, 3))
    pairs = prior.paired(prior.increments(scene))
    squares = np.square(pairs).sum(axis=0)
    increments = difference_matrix(scene.shape, boundary) @ scene.ravel()
    np.testing.assert_allclose(squares[squares > 0], pairing(scene.shape, boundary) @ increments**2)
    np.testing.assert_allclose(
        np.concatenate([v.ravel() for v in prior.unpaired(pairs)]), increments
    )


@pytest.mark.parametrize("components", [3, 6])
def test_the_mixture_holds_for_slopes_of_any_size(components):
    mixture, slopes = Mixture(9.0, components), np.geomspace(1e-6, 1e6, 50)
    widths = 4.0 ** np.arange(-1, components - 1)[:, None] / 3
    chances = special.softmax(-1.5 * np.log(widths) - slopes**2 / 2 / widths**2, axis=0)
    expected = np.sum(chances * (widths[0] / widths) ** 2, axis=0)
    np.testing.assert_allclose(mixture.weights(np.float32(slopes**2)), expected, rtol=1e-4)
