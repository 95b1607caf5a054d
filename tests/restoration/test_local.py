"""The local prior's pilot, which is also the default restoration."""

import numpy as np
import pytest
from dense import BOUNDARIES, lopsided_psf
from evaluation.detectors import STARS, expose
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

import hpcdeblur
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.scenes import calibration_target
from hpcdeblur.model.shapes import gaussian, moffat
from hpcdeblur.noise.allowance import usual_allowance
from hpcdeblur.restoration.methods import choose_method
from hpcdeblur.restoration.patch_groups import find_groups, shrink_groups
from hpcdeblur.restoration.sky import find_sky
from hpcdeblur.sampling import tiling

PSF = gaussian(1.2) / gaussian(1.2).sum()
SCENE = calibration_target(64)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_groups_hold_the_nearest_patches_and_shrink_as_an_svd_does():
    image = np.random.default_rng(0).normal(size=(19, 31)).cumsum(1).astype(np.float32)
    noise_sd = 1 + np.indices(image.shape)[1] / 30
    patches, groups = sliding_window_view(image, (5, 5)), find_groups(image, 1)
    total, count = np.zeros((2, *image.shape))
    for group in groups:
        (top, left), members = group[0], patches[*group.T].reshape(16, 25).astype(float)
        near = patches[max(top - 12, 0) : top + 13, max(left - 12, 0) : left + 13].reshape(-1, 25)
        best, found = (np.square(p - members[0]).sum(axis=1) for p in (near, members))
        np.testing.assert_allclose(found, np.sort(best)[:16], rtol=1e-5)
        u, s, v = np.linalg.svd(members - members.mean(axis=0), full_matrices=False)
        gain = s**4 / (s**4 + (4.5 * noise_sd[top + 2, left + 2]) ** 4)
        for (i, j), patch in zip(group, (u * s * gain) @ v + members.mean(axis=0), strict=True):
            total[i : i + 5, j : j + 5] += patch.reshape(5, 5)
            count[i : i + 5, j : j + 5] += 1
    np.testing.assert_allclose(shrink_groups(image, noise_sd, groups), total / count, atol=1e-4)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_it_beats_the_smooth_prior_under_every_boundary(boundary):
    mode = {"periodic": "wrap", "zero": "constant"}.get(boundary, "reflect")
    data = ndimage.convolve(SCENE, PSF, mode=mode)
    data += np.random.default_rng(0).normal(0, 0.01, data.shape)
    local, smooth = (
        rms(hpcdeblur.restore(data, PSF, method=name, boundary=boundary).image - SCENE)
        for name in (None, "tikhonov")
    )
    assert 20 * np.log10(smooth / local) > 3


def test_stars_become_points_without_rings_on_a_quiet_sky():
    psf, rng = moffat(2.8), np.random.default_rng(0)
    psf = psf[tuple(slice(n // 2 - 8, n // 2 + 9) for n in psf.shape)]
    scene, stars = np.full((72, 72), 100.0), {(18, 20): 1e6, (50, 22): 3e4, (34, 52): 3e3}
    for pixel, flux in stars.items():
        scene[pixel] += flux
    expected = ndimage.convolve(scene, psf / psf.sum())
    data = rng.poisson(expected).astype(float)
    result = hpcdeblur.restore(data, psf, noise_map=np.sqrt(expected))
    assert result.parameters["sky"] == pytest.approx(100, abs=3)
    assert result.image[56:, 40:].std() < 0.3 * data[56:, 40:].std()
    for (i, j), flux in stars.items():
        near = result.image[i - 6 : i + 7, j - 6 : j + 7] - 100
        assert near[5:8, 5:8].sum() == pytest.approx(flux, rel=0.1)
        assert near.min() > -0.005 * flux


@pytest.mark.parametrize("flaw", [0, -30])
def test_stars_on_a_vignetted_sky_are_a_star_field_unless_dark_flaws_show(flaw):
    rng, radii = np.random.default_rng(0), np.hypot(*(np.indices((150, 150)) - 70))
    scene = 100 - 30 * (radii / 100) ** 2
    scene[*rng.integers(5, 145, (2, 20))] += 300
    scene[40:44, 90:94] += flaw
    data = ndimage.convolve(scene, PSF) + rng.normal(size=scene.shape)
    sky = find_sky(Likelihood(data, Blur.of(PSF, data.shape), 1.0))
    assert sky == (None if flaw else pytest.approx(100, abs=2))


@pytest.mark.parametrize("beyond", [2, 4, 7])
def test_a_bright_star_outside_the_frame_stays_there(beyond):
    psf, rng = moffat(2.8) / moffat(2.8).sum(), np.random.default_rng(beyond)
    half = len(psf) // 2
    scene = np.full((56 + 2 * half, 56 + 2 * half), 100.0)
    scene[half + 20, half + 20] = scene[half + 40, half + 34] = 1e5
    scene[half - beyond, half + 30] = scene[half + 12, -half - 1 + beyond] = 1e6
    expected = signal.fftconvolve(scene, psf, "valid")
    result = hpcdeblur.restore(rng.poisson(expected), psf, noise_map=np.sqrt(expected))
    assert "sky" in result.parameters
    assert np.abs(result.image - scene[half:-half, half:-half]).max() < 0.01 * 1e6


def test_bright_stars_between_pixels_keep_their_flux_under_a_measured_psf():
    rng, (rows, columns) = np.random.default_rng(0), np.indices((96, 96))
    profile, light = STARS["Moffat"], np.full((96, 96), 100.0)
    psf = profile((rows[:21, :21] - 10) ** 2 + (columns[:21, :21] - 10) ** 2)
    places = [(16 + 32 * i, 16 + 32 * j) for i, j in np.ndindex(3, 3)]
    for row, column in places + rng.uniform(-0.5, 0.5, (9, 2)):
        light += 3e5 / psf.sum() * profile((rows - row) ** 2 + (columns - column) ** 2)
    measured = psf + rng.normal(0, 1e-3, psf.shape)
    measured -= measured.mean() - psf.mean()
    assert usual_allowance(Kernel(measured))
    image = hpcdeblur.restore(expose(rng, light)[0], measured).image - 100
    fluxes = [image[i - 3 : i + 4, j - 3 : j + 4].sum() / 3e5 for i, j in places]
    # Photon noise is 0.2% for each star, and 0.06% for their mean.
    assert abs(np.mean(fluxes) - 1) < 0.005


def test_a_hole_across_tiles_is_filled_without_a_cliff(monkeypatch):
    monkeypatch.setattr(tiling, "_FIT_SIDE", 100)
    data = np.linspace(0, 3, 300) + np.random.default_rng(0).normal(0, 0.01, (30, 300))
    data[:, 60:240] = np.nan
    steps = np.diff(hpcdeblur.restore(data, PSF, noise_sd=0.01).image.mean(axis=0))
    # The ramp itself rises by 0.01 a pixel.
    assert np.abs(steps).max() < 0.05


@pytest.mark.parametrize(("saturation", "masked"), [(18000, 1), (2500, 30)])
def test_a_saturated_star_has_its_flux_within_its_interval(client, saturation, masked):
    rng, psf = np.random.default_rng(1), gaussian(1.5)[1:-1, 1:-1]
    scene = np.full((110, 110), 100.0)
    scene[tuple(rng.integers(0, 110, (2, 30)))] += 10 ** rng.uniform(2, 4, 30)
    scene[55, 55] += 3e5
    data = rng.poisson(signal.fftconvolve(scene, psf / psf.sum(), "valid"))
    assert np.sum(data >= saturation) == masked
    run = hpcdeblur.sample(data, psf, saturation=saturation, samples=12, client=client)
    found, truth = run.region_mean(np.s_[45:56, 45:56]), scene[50:61, 50:61].mean()
    assert abs(found.mean - truth) < 4 * found.sd
    assert found.mean == pytest.approx(truth, rel=0.03)


def test_bright_specks_do_not_make_a_radiograph_a_star_field():
    scene = calibration_target(96)
    scene[[3, 34, 92], [50, 70, 20]] += 5
    data = signal.fftconvolve(scene, PSF, "valid")
    data += np.random.default_rng(0).normal(0, 0.01, data.shape)
    assert "sky" not in hpcdeblur.restore(data, PSF, noise_sd=0.01).parameters


def test_a_lone_faint_pore_survives():
    scene = np.zeros((96, 96))
    scene[40:43, 50:53] = -5
    data = ndimage.convolve(scene, PSF) + np.random.default_rng(0).normal(size=scene.shape)
    image = hpcdeblur.restore(data, PSF, noise_sd=1).image
    assert image[38:45, 48:55].sum() == pytest.approx(scene.sum(), rel=0.3)
    assert image[60:].std() < 0.15


@pytest.mark.parametrize("shape", [(2, 2), (3, 40)])
def test_tiny_images(shape):
    data = np.random.default_rng(0).normal(5, 0.1, shape)
    image = hpcdeblur.restore(data, lopsided_psf(), method="local", noise_sd=0.1, prior_precision=9)
    assert np.abs(image.image - 5).max() < 0.5


def test_the_options_of_tv_still_mean_tv():
    assert choose_method(None, strength=None, noise_sd=1).name == "local"
    for option in "rule", "iterations", "strength", "prior_precision":
        assert choose_method(None, **{option: 1}).name == "tv"
