import numpy as np
import pytest
from scipy import signal

from hpcdeblur.diagnostics.places import chance_limit
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.matched import SCALES, count_significance, match_spots, significance
from hpcdeblur.model.psf_grid import PsfGrid

SHAPE = 20, 23
#: Lopsided, of even height, and with wide wings.
WINGED = (1 + np.hypot(*(np.indices((8, 9)) - np.array([3.2, 4.4])[:, None, None])) ** 2) ** -1.5
WINGED /= WINGED.sum()
ROUND = np.outer(*[signal.windows.gaussian(11, 1.4)] * 2)
ROUND /= ROUND.sum()


def spot(size, shape, centre):
    """Of unit flux, less whatever falls outside."""
    radius = int(3 * size + 0.5)
    line = signal.windows.gaussian(2 * radius + 1, size) if size else np.ones(1)
    scene = np.zeros(np.add(shape, 2 * radius))
    scene[centre[0] :, centre[1] :][: len(line), : len(line)] = np.outer(line, line)
    return scene[radius:, radius:][: shape[0], : shape[1]] / line.sum() ** 2


def residual_and_weights():
    rng = np.random.default_rng(0)
    weights = 10 ** rng.uniform(-3, 1, SHAPE)
    weights[6:11, 8:14] = 0
    return rng.normal(size=SHAPE), weights


GRID = PsfGrid(np.array([[WINGED, WINGED[::-1]], [WINGED[:, ::-1], WINGED]]), [2, 17], [3, 19])


@pytest.mark.parametrize("psf", [WINGED, GRID], ids=["uniform", "varying"])
def test_each_match_is_the_weighted_least_squares_flux_of_its_template(psf):
    blur, (residual, weights) = Blur.of(psf, SHAPE), residual_and_weights()
    matches = list(match_spots(blur, residual, weights))
    assert [match.size for match in matches] == [scale * blur.kernel.width for scale in SCALES]
    for match in matches:
        for centre in (0, 0), (5, 7), (12, 15), (26, 20):
            scene = spot(match.size, blur.shape, centre)
            image = signal.convolve2d(scene, psf, "valid") if psf is WINGED else blur.forward(scene)
            precision = np.sum(weights * image**2)
            assert match.precision[centre] == pytest.approx(precision, rel=1e-4)
            expected = np.sum(weights * image * residual) / np.sqrt(precision)
            assert match.significance[centre] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("boundary", ["reflect", "periodic", "zero"])
def test_a_boundary_rule_changes_nothing_inside_the_frame(boundary):
    blur, data = Blur.of(WINGED, SHAPE), residual_and_weights()
    found = significance(Blur.of(WINGED, SHAPE, BOUNDARIES[boundary]), *data)
    np.testing.assert_allclose(found, significance(blur, *data)[blur.frame], atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_pure_noise_gives_unit_variance_whatever_its_weights(dtype):
    rng, shape = np.random.default_rng(1), (512, 512)
    sd = rng.choice([0.5, 3], shape)
    weights = ((rng.random(shape) > 0.2) / sd**2).astype(dtype)
    blur, noise = Blur.of(WINGED, shape), (sd * rng.normal(size=shape)).astype(dtype)
    for match in match_spots(blur, noise, weights):
        assert match.significance.dtype == dtype
        # Four SDs of the variance of a smooth field.
        chance = 4 * np.sqrt(4 * np.pi) * np.hypot(match.size, blur.kernel.width) / 512
        assert match.significance.var() == pytest.approx(1, abs=chance)


@pytest.mark.parametrize("size", [0, 0.9, 2.1, 3.6, 8.3])
def test_a_spot_of_any_size_is_found_with_its_sign(size):
    blur = Blur.of(ROUND, (90, 90))
    image = signal.convolve2d(spot(size, blur.shape, (50, 47)), ROUND, "valid")
    found = significance(blur, -10 * image / np.linalg.norm(image))
    assert np.unravel_index(found.argmin(), found.shape) == (50, 47)
    assert 9.15 < -found.min() < 10 + 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_there_is_no_evidence_without_data(dtype):
    blur, weights = Blur.of(ROUND, (60, 120)), np.zeros((60, 120), dtype)
    residual = np.random.default_rng(2).normal(size=weights.shape).astype(dtype)
    assert not significance(blur, residual, weights).any()
    weights[:, :30] = 1
    assert np.abs(significance(blur, residual, weights)[:, 70:]).max() < 0.01


@pytest.mark.parametrize("level", [0.003, 0.1, 3])
def test_sparse_photons_stay_within_chance_and_a_source_does_not(level):
    rng, blur = np.random.default_rng(3), Blur.of(ROUND, (256, 256))
    exposure = np.tile(np.linspace(0.5, 1.5, 256), (256, 1))
    expected = level * exposure
    counts = rng.poisson(expected)
    found = count_significance(blur, counts - expected, expected, exposure)[blur.frame]
    assert 3 < np.abs(found).max() < chance_limit(counts.size)
    counts[95:106, 95:106] += rng.multinomial(15 + int(25 * level), ROUND.ravel()).reshape(11, 11)
    found = count_significance(blur, counts - expected, expected, exposure)[blur.frame]
    assert found[100, 100] > chance_limit(counts.size)


def test_many_photons_are_as_gaussian_data():
    rng, blur = np.random.default_rng(4), Blur.of(WINGED, SHAPE)
    expected, exposure = rng.uniform(1e8, 3e8, SHAPE), rng.uniform(0.5, 2, SHAPE)
    residual = rng.poisson(expected) - expected
    gaussian = significance(blur, residual / exposure, exposure**2 / expected)
    found = count_significance(blur, residual, expected, exposure)
    np.testing.assert_allclose(np.abs(found), np.abs(gaussian), atol=1e-3)
