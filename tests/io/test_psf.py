import logging
import re

import numpy as np
import pytest
from scipy import ndimage, signal

from hpcdeblur.errors import InputError
from hpcdeblur.io import load_psf


def radii(side, centre=None):
    rows, columns = np.indices((side, side)) - np.reshape(centre or (side // 2,) * 2, (2, 1, 1))
    return np.hypot(rows, columns)


def gaussian(side, sd, centre=None):
    return np.exp(-0.5 * (radii(side, centre) / sd) ** 2)


def winged(side, core):
    return (1 + (radii(side) / core) ** 2) ** -2.0


def blurred(psf):
    """A point blurred by the PSF, with the PSF's centre taken at index k // 2."""
    frame = np.zeros((401, 401))
    top, left = (200 - k // 2 for k in psf.shape)
    frame[top : top + psf.shape[0], left : left + psf.shape[1]] = psf / psf.sum()
    return frame


def distance(a, b):
    return np.abs(blurred(a) - blurred(b)).sum()


@pytest.mark.parametrize(
    "psf",
    [
        *(winged(side, 5.33 * (side - 1) / 32) for side in (33, 65, 129)),
        *(winged(side, 5.33) for side in (65, 129)),
        *(gaussian(side, sd) for side, sd in [(15, 20), (15, 4), (33, 1), (65, 2), (129, 16)]),
        np.ones((1, 1)),
        np.ones((1, 21)),
        np.ones((17, 17)),
        np.eye(41),
        1.0 * (radii(31) < 15),
        np.outer(*[np.sinc(np.arange(-20, 21) / 3)] * 2),
    ],
)
def test_a_small_clean_psf_is_only_scaled(psf):
    np.testing.assert_allclose(load_psf(7 * psf, (512, 512)), psf / psf.sum(), rtol=1e-12)


def test_a_random_lopsided_psf_is_only_scaled():
    random = np.random.default_rng(0)
    for _ in range(300):
        psf = random.random(random.integers(1, 66, 2)) ** random.choice([1, 2, 4, 12])
        np.testing.assert_allclose(load_psf(psf, (512, 512)), psf / psf.sum(), rtol=1e-12)


@pytest.mark.parametrize("side", [21, 64, 256])
@pytest.mark.parametrize("noise_sd", [0, 3])
@pytest.mark.parametrize(("scale", "background"), [(1, 100), (1e-6, 100), (1e6, -50), (1, 60000)])
def test_background_and_noise_are_removed(side, noise_sd, scale, background):
    truth = 3000 * gaussian(side, 2)
    noise = noise_sd * np.random.default_rng(side).normal(size=truth.shape)
    psf = load_psf(scale * (truth + background + noise), (512, 512))
    assert max(psf.shape) <= (21 if noise_sd or side > 64 else 64)
    assert distance(psf, truth) < 2e-3 + 1.2 * psf.size * noise_sd / truth.sum()


@pytest.mark.parametrize("background", [0, 100])
def test_wings_are_told_from_a_background_under_them(background):
    truth = 20000 * winged(65, 5.33)
    counts = np.random.default_rng(3).poisson(truth + background)
    expected_error = np.sqrt(truth + background).sum() / truth.sum()
    assert distance(load_psf(counts), truth) < 1.5 * expected_error


@pytest.mark.parametrize("seed", range(4))
def test_a_faint_star_survives_a_large_noisy_frame(seed):
    frame = 30 * gaussian(500, 2) + np.random.default_rng(seed).normal(size=(500, 500))
    assert distance(load_psf(frame), gaussian(21, 2)) < 0.25


@pytest.mark.parametrize("side", [255, 256])
def test_trimming_reports_its_loss_and_shifts_nothing(side, caplog):
    whole = winged(side, 8) + 0.5 * gaussian(side, 2, (120, 131))
    with caplog.at_level(logging.INFO):
        psf = load_psf(whole, whole.shape)
    lost = float(re.search(r"loses ([\d.]+)%", caplog.text)[1]) / 100
    assert max(psf.shape) <= 129
    assert distance(psf, whole) == pytest.approx(2 * lost, abs=1e-4)
    assert load_psf(whole, whole.shape, trim=False).shape == whole.shape


def test_a_streak_gets_a_narrow_box():
    whole = np.zeros((300, 300))
    whole[149:152, 60:241] = 1
    assert load_psf(whole).shape == (3, 181)


def test_a_hot_pixel_does_not_widen_the_box():
    whole = 1000 * gaussian(200, 2) + np.random.default_rng(1).normal(size=(200, 200))
    whole[20, 170] = 400
    assert max(load_psf(whole).shape) <= 21


@pytest.mark.parametrize(
    ("side", "peak"), [(20, (9, 9)), (21, (8, 14)), (256, (127, 127)), (400, (40, 300))]
)
def test_centring_on_the_peak(side, peak, caplog):
    psf = load_psf(gaussian(side, 1.5, peak), centre="peak")
    assert distance(psf, gaussian(21, 1.5)) < 2e-3
    assert not caplog.records
    load_psf(gaussian(side, 1.5, peak), trim=False)
    assert "--psf-centre peak" in caplog.text


def test_a_psf_stored_for_an_fft_is_unwrapped(caplog):
    centred = gaussian(64, 2)
    psf = load_psf(np.fft.ifftshift(centred), (64, 64), centre="peak", trim=False)
    np.testing.assert_allclose(psf, centred / centred.sum())
    load_psf(np.fft.ifftshift(centred), (64, 64))
    assert "corner" in caplog.text


@pytest.mark.parametrize("centre", ["middle", "peak"])
def test_a_symmetric_even_psf_is_said_to_shift_the_result(centre, caplog):
    load_psf(gaussian(20, 2, (9.5, 9.5)), centre=centre)
    [warning] = caplog.messages
    assert "half a row and half a column" in warning


def test_an_even_psf_on_its_centre_pixel_and_a_flat_top_need_no_centring(caplog):
    load_psf(gaussian(20, 2, (10, 10)))
    disc = 1.0 * (radii(21) < 8)
    np.testing.assert_allclose(load_psf(disc, centre="peak"), disc / disc.sum())
    assert not caplog.records


def test_the_gaussian_is_scipys():
    scene = np.random.default_rng(2).random((60, 60))
    expected = ndimage.gaussian_filter(scene, (2.5, 1), mode="constant")
    np.testing.assert_allclose(
        signal.convolve2d(scene, load_psf("Gaussian:2.5,1"), "same"), expected
    )


def test_the_moffat_has_its_width_and_the_disc_its_area():
    moffat, disc = load_psf("moffat:6,3"), load_psf("disc:4.3")
    middle = len(moffat) // 2
    assert moffat[middle, middle + 3] == pytest.approx(moffat.max() / 2)
    assert 1 / disc.max() == pytest.approx(np.pi * 4.3**2, rel=1e-3)


@pytest.mark.parametrize(
    ("psf", "cause"),
    [
        *((text, "gaussian:SD") for text in ("gaussian", "gaussian:-1", "gaussian:nan", "airy:2")),
        ("disc:1,2", "disc:RADIUS"),
        ("moffat:3,1", "BETA"),
        ("gaussian:100", "limit"),
        (gaussian(600, 3, (20, 20)), "--psf-centre peak"),
        (np.broadcast_to(1.0, (9000, 9000)), "limit"),
        (np.zeros((9, 9)), "zero"),
        (-gaussian(15, 2), "negative"),
        (np.full((9, 9), np.nan), "NaN"),
        (np.ones((6, 9, 9)), "--psf-grid RxC"),
    ],
)
def test_refusals(psf, cause):
    with pytest.raises(InputError, match=cause):
        load_psf(psf)
