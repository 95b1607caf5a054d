import numpy as np
import pytest
from scipy import fft, ndimage

from hpcdeblur.diagnostics.residual import ResidualSums, check_residual
from hpcdeblur.model.kernel import Kernel

SIDE, RATIO = 256, 0.02
PSF = np.outer([1, 4, 1], [1, 4, 1]) / 36
NOISE = np.random.default_rng(0).normal(size=(SIDE, SIDE))


def judge(noise, with_draws=True):
    """Deblur a scene from the prior on a torus, where the fit takes over half of the noise."""
    line = 4 * np.sin(np.pi * np.arange(SIDE) / SIDE) ** 2
    stiffness, gain = RATIO * (line[:, None] + line), np.abs(fft.fft2(PSF, noise.shape)) ** 2
    white = fft.fft2(np.random.default_rng(1).normal(size=noise.shape))
    data = white * np.sqrt(gain / np.maximum(stiffness, 1e-9)) + fft.fft2(noise)
    fitted = gain / (gain + stiffness)
    residual = fft.ifft2((1 - fitted) * data).real
    sums = ResidualSums()
    sums.add(residual[:100])
    sums.add(residual[100:], (100, 0))
    misfit = np.mean(residual**2) + fitted.mean() if with_draws else None
    return check_residual(sums, Kernel(PSF), RATIO, misfit), fitted.mean()


@pytest.mark.parametrize("with_draws", [True, False])
def test_the_assumed_noise_passes_although_the_fit_takes_most_of_it(with_draws):
    check, share = judge(NOISE, with_draws)
    assert share > 0.5
    assert check.fitted_share == pytest.approx(share, abs=1e-3)
    assert check.size == pytest.approx(check.expected_size, rel=0.02)
    assert check.correlation == pytest.approx(check.expected_correlation, abs=0.015)
    assert check.warnings == ()


def test_each_fault_is_named():
    hot = NOISE.copy()
    hot[130, 40] = 200
    faults = {
        "larger than": 3 * NOISE,
        "--noise-map": NOISE * np.linspace(0.1, 6, SIDE),
        "row 130, column 40": hot,
        "correlation": 60 * ndimage.gaussian_filter(NOISE, 1, mode="wrap"),
    }
    for words, noise in faults.items():
        assert words in " ".join(judge(noise)[0].warnings)


def test_pixels_without_data_do_not_count():
    sums = ResidualSums()
    sums.add(np.full((3, 3), np.nan))
    sums.add(np.array([[1, np.nan], [2, -3]]), (10, 20))
    assert (sums.count, sums.squares, sums.pairs, sums.products) == (3, 14, 2, -4)
    assert sums.largest_at == (11, 21)


def test_a_pilot_may_take_less_of_the_noise_than_a_linear_fit_but_may_not_add_to_it():
    def warnings(residual, **options):
        sums = ResidualSums()
        sums.add(residual)
        misfit = np.mean(residual**2) + 0.3
        return " ".join(check_residual(sums, Kernel(PSF), RATIO, misfit, **options).warnings)

    assert "larger than" in warnings(NOISE)
    assert "correlation" in warnings(NOISE)
    assert not warnings(NOISE, follows_pilot=True)
    assert "larger than" in warnings(1.15 * NOISE, follows_pilot=True)
    assert "smaller than" in warnings(0.6 * NOISE, follows_pilot=True)
    smoothed = ndimage.gaussian_filter(NOISE, 0.45)
    assert "correlation" in warnings(smoothed / smoothed.std(), follows_pilot=True)
