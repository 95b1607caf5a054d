import numpy as np
import pytest
from dense import DensePosterior, lopsided_psf
from scipy import signal

from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.kernel import Kernel, transfer
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.restoration.geman_yang import Potential, TorusData, sweep
from hpcdeblur.restoration.mcmcml import gaussian_approximation, mcmcml
from hpcdeblur.restoration.problem import make_problem

STRENGTH = 0.15


def phi(increments):
    return 2 * np.sqrt(1 + increments**2) - 2


def increments(scene):
    return np.array(Laplacian(BOUNDARIES["periodic"]).increments(scene))


@pytest.fixture(scope="module")
def scene():
    """A draw from the prior with threshold 1, by Metropolis steps on alternate pixels."""
    rng, size = np.random.default_rng(1), 128
    frequencies = 4 * np.sin(np.pi * np.fft.fftfreq(size)) ** 2
    eigenvalues = 0.085 * np.add.outer(frequencies, frequencies)
    eigenvalues[0, 0] = np.inf
    # Metropolis steps are slow at long wavelengths, which are Gaussian: start from those.
    x = np.fft.ifft2(np.fft.fft2(rng.normal(size=(size, size))) / np.sqrt(eigenvalues)).real
    black = np.indices(x.shape).sum(axis=0) % 2 == 0
    for step in range(400):
        active = black == step % 2
        around = np.array([np.roll(x, n, axis)[active] for n in (1, -1) for axis in (0, 1)])
        old = x[active]
        new = old + rng.normal(0, 4, old.size)
        rise = STRENGTH * (phi(new - around) - phi(old - around)).sum(axis=0)
        x[active] = np.where(rise < rng.exponential(size=old.size), new, old)
    return x


def test_the_prior_chain_agrees_with_metropolis_and_with_equipartition(scene):
    rng, potential = np.random.default_rng(2), Potential(STRENGTH, 1.0)
    state, draws = np.zeros((64, 64, 1)), []
    for _ in range(200):
        state = sweep(state, potential, rng.normal(size=(3, *state.shape)))
        draws.append(increments(state))
    found = np.array(draws[50:])
    # The reference is one draw with 128² degrees of freedom, so it is good to about 1%.
    assert phi(found).mean() == pytest.approx(phi(increments(scene)).mean(), rel=0.03)
    # For any density exp(−U), the mean of x · ∇U is the number of degrees of freedom.
    virial = 2 * STRENGTH * found**2 / np.sqrt(1 + found**2)
    assert 2 * virial.mean() == pytest.approx(1, abs=0.02)


def test_the_posterior_chain_is_exact_where_phi_is_quadratic():
    rng, psf, chains = np.random.default_rng(3), lopsided_psf((3, 2)), 1500
    data, weights = rng.normal(size=(4, 5)), rng.uniform(0.3, 1, (4, 5))
    exact = DensePosterior(data, psf, (3 * weights) ** -0.5, 0.8, "periodic")
    response = transfer(Kernel(psf), data.shape, data.dtype, (1, 1))
    tori = TorusData(data[..., None], weights[..., None], 3.0, response)
    state = np.zeros((*data.shape, chains))
    for _ in range(15):
        state = sweep(state, Potential(0.4e8, 1e4), rng.normal(size=(3, *state.shape)), tori)
    white = exact.whiten(np.moveaxis(state, -1, 0))
    assert np.abs(white.mean(axis=0)).max() < 4 / np.sqrt(chains)
    assert np.abs(np.cov(white.T) - np.eye(data.size)).max() < 4 * np.sqrt(2 / chains)


def test_the_gaussian_approximation_matches_the_variance_of_the_increments(scene):
    ratio = 1 / (2 * np.mean(increments(scene) ** 2))
    assert gaussian_approximation(ratio, 1.0).strength == pytest.approx(STRENGTH, rel=0.03)


@pytest.mark.parametrize(("guess", "patchy"), [(0.4, False), (2.5, True)])
def test_mcmcml_recovers_the_strength_of_a_scene_from_its_prior(scene, guess, patchy):
    rng, psf = np.random.default_rng(4), lopsided_psf((3, 3))
    data = signal.convolve2d(scene, psf, "valid")
    noise = 0.2 * (rng.uniform(0.7, 2, data.shape) if patchy else np.ones_like(data))
    data += rng.normal(0, noise)
    if patchy:
        data[30:50, 40:70] = np.nan
    problem = make_problem(data, psf, noise_sd=0.2, noise_map=noise if patchy else None)
    found = mcmcml(problem, Potential(guess * STRENGTH, 1 / 0.2))
    # The estimate's standard error is about 1.5%.
    assert found.strength == pytest.approx(STRENGTH, rel=0.05)
