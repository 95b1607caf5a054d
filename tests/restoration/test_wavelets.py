import numpy as np
import pytest
from scipy import signal, stats

from hpcdeblur.restoration.wavelets import packets
from hpcdeblur.restoration.wavelets.filters import hilbert_pair


def uniform_tree(depth):
    bands = [packets.ROOT]
    for _ in range(depth):
        bands = [child for band in bands for child in packets.children(band)]
    return bands


def random_tree(rng, depth):
    bands = packets.children(packets.ROOT)
    for _ in range(depth - 1):
        bands = [b for a in bands for b in (packets.children(a) if rng.random() < 0.6 else [a])]
    return bands


def is_oriented(band):
    """A band that reaches frequency 0 or ½ on an axis has no one-sided atom there."""
    return all(any(path[1:]) for path in band)


def energies(values):
    return np.sum(np.abs(values) ** 2, axis=(1, 2))


@pytest.mark.parametrize(("moments", "order"), [(2, 2), (3, 3), (6, 2)])
def test_filters_are_orthonormal_with_vanishing_moments_and_half_a_sample_apart(moments, order):
    pair = hilbert_pair(moments, order)
    index = np.arange(2 * (moments + order))
    for taps in pair:
        even_lags = np.correlate(taps, taps, "full")[len(taps) - 1 :: 2]
        np.testing.assert_allclose(even_lags, np.eye(len(even_lags))[0], atol=1e-13)
        for power in range(moments):
            assert abs(np.sum((-1.0) ** index * index**power * taps)) < 1e-10
    frequencies = np.linspace(0, 1, 20)
    first, second = (signal.freqz(taps, worN=frequencies)[1] for taps in pair)
    np.testing.assert_allclose(second / first, np.exp(-0.5j * frequencies), atol=3e-3)


@pytest.mark.parametrize("seed", range(6))
def test_any_tree_keeps_energy_and_reconstructs_to_rounding_error(seed):
    rng = np.random.default_rng(seed)
    image = rng.normal(size=8 * rng.integers(1, 6, 2))
    coefficients = packets.analyse(image, random_tree(rng, 3))
    total = sum(energies(values).sum() for values in coefficients.values())
    assert total == pytest.approx(4 * np.sum(image**2), rel=1e-12)
    np.testing.assert_allclose(packets.synthesise(coefficients), image, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("depth", "limit"), [(1, 1e-12), (2, 0.04), (3, 0.2)])
def test_the_energy_of_a_band_hardly_depends_on_where_a_point_lies(depth, limit):
    bands, both_trees, one_tree = uniform_tree(depth), [], []
    for shift in np.ndindex(2**depth, 2**depth):
        point = np.zeros((32, 32))
        point[shift] = 1
        found = packets.analyse(point, bands)
        both_trees.append([energies(found[band]).sum() for band in bands])
        one_tree.append([np.sum(found[band].sum(axis=0).real ** 2) for band in bands])
    assert stats.variation(both_trees).max() < limit
    assert stats.variation(both_trees).mean() < stats.variation(one_tree).mean() / 5


@pytest.mark.parametrize("cycles", [(10, 10), (19, 14), (22, 21), (10, 19)])
def test_the_two_diagonals_fall_in_different_subbands(cycles):
    rows, columns = np.indices((64, 64)) * (2 * np.pi / 64)
    winners = []
    for sign in 1, -1:
        wave = np.cos(cycles[0] * rows + sign * cycles[1] * columns)
        found = {b: energies(v) for b, v in packets.analyse(wave, uniform_tree(3)).items()}
        band = max(found, key=lambda band: found[band].sum())
        assert is_oriented(band)
        assert found[band].min() < 1e-3 * found[band].max()
        winners.append((band, found[band].argmax()))
    assert winners[0][0] == winners[1][0]
    assert winners[0][1] != winners[1][1]


def test_band_variance_is_exactly_that_of_filtered_white_noise():
    """The variance is the summed energy of the responses to an impulse at every pixel."""
    rng = np.random.default_rng(0)
    kernel = np.pad(rng.normal(size=(3, 4)), [(0, 13), (0, 12)])
    bands = random_tree(rng, 3)
    exact = dict.fromkeys(bands, 0.0)
    for shift in np.ndindex(8, 8):
        for band, values in packets.analyse(np.roll(kernel, shift, (0, 1)), bands).items():
            exact[band] += 4 * energies(values) / values[0].size
    power = np.abs(np.fft.rfft2(kernel)) ** 2
    for band in bands:
        np.testing.assert_allclose(packets.band_variance(band, power), exact[band], rtol=1e-9)
