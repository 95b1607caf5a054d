"""The noise that is found in simulated frames, against the noise that made them."""

import logging

import numpy as np
import pytest
from evaluation.detectors import CORRELATIONS, STARS, correlated_noise, expose, star_field, tracks
from evaluation.phantoms import shapes
from scipy import ndimage, signal

from hpcdeblur.calibration.precisions import estimate_precisions
from hpcdeblur.io import load_observation
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel, normalise_psf
from hpcdeblur.model.shapes import disc, gaussian, moffat
from hpcdeblur.noise import choose_noise
from hpcdeblur.noise.base import Images
from hpcdeblur.options import ModelOptions

PSF = normalise_psf(gaussian(1.5))
SIDE = 160


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def blurred(psf=PSF, texture=0.0):
    """Shapes from 0 to 1, with texture only on the bright ones."""
    scene = shapes(SIDE + len(psf) - 1, seed=3)
    grain = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=scene.shape), 0.7)
    return signal.fftconvolve(scene + texture * grain * (scene > 0.4), psf / psf.sum(), "valid")


def fit(data, psf=PSF, files=None, **options):
    observed, model = load_observation(data, **files or {}), ModelOptions(**options)
    return choose_noise(model).fit(observed, Blur(Kernel(normalise_psf(psf)), data.shape), model)


def share_within_a_tenth(found, sd):
    return np.mean(np.abs(found.maps["sd"] / sd - 1) < 0.1)


@pytest.mark.parametrize(
    ("psf", "peak", "gain", "read_sd", "offset"),
    [(PSF, 300, 1, 2, 0), (moffat(3), 30_000, 0.5, 10, 1000), (disc(3), 3000, 4, 5, -200)],
)
def test_the_map_follows_the_signal(rng, psf, peak, gain, read_sd, offset):
    data, sd = expose(rng, peak * blurred(psf, texture=0.2), gain, read_sd, offset)
    found = fit(data, psf)
    assert share_within_a_tenth(found, sd) > 0.9
    assert found.noise.gain == pytest.approx(gain, rel=0.15)
    assert (found.noise.taps, found.noise.allowance) == (None, 0)


def test_a_negative_is_noisiest_where_it_is_dark(rng):
    data, sd = expose(rng, 2000 * blurred())
    assert share_within_a_tenth(fit(65535 - data), sd) > 0.9


def test_noise_is_carried_through_the_flat_and_the_dark(rng):
    beam = 4000 * np.linspace(0.15, 1, SIDE) * rng.normal(1, 0.03, (SIDE, SIDE))
    passed = 0.05 + blurred()
    raw, flat, dark = (
        expose(rng, light, 2, 10, 100)[0] for light in (beam * passed, beam, 0 * beam)
    )
    variance = 2 * beam * passed * (1 + passed) + 100 * (1 + passed**2 + (1 - passed) ** 2)
    found = fit(raw, files={"flat": flat, "dark": dark})
    assert share_within_a_tenth(found, np.sqrt(variance) / beam) > 0.9


@pytest.mark.parametrize("kind", CORRELATIONS)
def test_a_correlation_is_found_and_undone(rng, kind):
    noise = 0.02 * correlated_noise(rng, (SIDE, SIDE), kind)
    found = fit(blurred() + noise)
    np.testing.assert_allclose(found.noise.correlation, 0.3, atol=0.05)
    assert share_within_a_tenth(found, 0.02) > 0.9
    images = Images(noise, Blur(Kernel(PSF), noise.shape), maps=found.maps)
    likelihood = found.noise.likelihood(images)
    white = likelihood.data[:, :] / likelihood.noise_map[:, :]
    assert np.nanstd(white) == pytest.approx(1, abs=0.05)
    assert abs(np.nanmean(white[1:] * white[:-1])) < 0.05


@pytest.mark.parametrize("psf", [gaussian(0.6), PSF, disc(3)])
def test_white_noise_on_texture_is_constant_and_measured(rng, psf):
    data = blurred(psf, texture=0.3) + rng.normal(0, 0.01, (SIDE, SIDE))
    found = fit(data, psf)
    assert found.noise.name == "constant"
    assert found.noise.sd == pytest.approx(0.01, rel=0.04)
    blur = Blur.of(normalise_psf(psf), data.shape)
    assert found.smooth_precision == estimate_precisions(data, blur).prior_precision


def test_given_options_pin_the_noise_or_are_its_floor(rng):
    data, sd = expose(rng, 2000 * blurred(), read_sd=20)
    for options in {"noise_sd": 20}, {"prior_precision": 1e-4}, {"infer_precisions": True}:
        assert fit(data, **options).noise.name == "constant"
    floor = {"noise_map": np.full(data.shape, 20.0)}
    assert fit(data, files=floor).noise.name == "constant"
    for given in {"noise_sd": 20}, {"files": floor}:
        found = fit(data, noise_model="camera", **given)
        assert share_within_a_tenth(found, sd) > 0.9
        assert found.maps["sd"].min() >= 20


def test_a_wrong_psf_gets_an_allowance_and_the_right_one_does_not(rng):
    ideal = np.zeros((13, 13))
    ideal[6, 1:12] = 1
    ideal = ndimage.gaussian_filter(ideal, 0.5)
    actual = ideal * rng.uniform(0.4, 1.6, ideal.shape)
    data = blurred(actual, texture=0.3) + rng.normal(0, 0.0005, (SIDE, SIDE))
    assert fit(data, actual).noise.name == "constant"
    misfit = np.std(blurred(ideal, texture=0.3) - data)
    assert 0.7 < np.sqrt(np.mean(fit(data, ideal).maps["sd"] ** 2)) / misfit < 1.4


def test_a_measured_psf_gets_an_allowance_on_bright_stars_alone(rng):
    light, psf = star_field(rng, SIDE, 12, STARS["Gaussian"])
    data, sd = expose(rng, light)
    ratio = fit(data, psf + rng.normal(0, 2e-5, psf.shape)).maps["sd"] / sd
    assert np.median(ratio) == pytest.approx(1, abs=0.05)
    assert 0.01 < (ratio * sd / light).flat[light.argmax()] < 0.03


@pytest.mark.parametrize("profile", STARS)
def test_no_star_is_an_outlier(rng, profile):
    light, psf = star_field(rng, SIDE, 100, STARS[profile])
    data, sd = expose(rng, light)
    assert np.isfinite(fit(data, psf).maps["sd"]).all()
    hits = tracks(rng, light.shape, 10)
    outliers = np.isinf(fit(data + hits * sd, psf).maps["sd"])
    assert outliers[(hits > 0) & (ndimage.maximum_filter(light, 9) < 2000)].mean() > 0.9
    peaks = (light == ndimage.maximum_filter(light, 3)) & (light > 110)
    assert not outliers[peaks & ~ndimage.maximum_filter(hits > 0, 5)].any()


def test_a_bad_column_goes_and_a_real_line_stays(rng, caplog):
    psf, scene = gaussian(1.1), np.zeros((SIDE, SIDE))
    scene[:, 40] = 200
    data = signal.fftconvolve(scene, psf / psf.sum(), "same") + rng.normal(size=scene.shape)
    data[:, 100] += 4
    with caplog.at_level(logging.INFO, "hpcdeblur"):
        outliers = np.isinf(fit(data, psf).maps["sd"])
    assert outliers[:, 100].mean() > 0.9
    assert not outliers[:, :90].any()
    assert f"Left out {outliers.sum()} outlying pixels" in caplog.text


def test_a_fine_grating_is_no_set_of_bad_columns(rng):
    psf, scene = normalise_psf(gaussian(1.0)), np.zeros((SIDE, SIDE))
    scene[30:100, 40:90:3] = 200
    data = signal.fftconvolve(scene, psf, "same") + rng.normal(size=scene.shape)
    assert fit(data, psf).noise.name == "constant"


def test_a_nearly_empty_tile_does_not_set_the_rounding(rng):
    light = np.where(np.arange(384) < 300, 300, 4300) * np.ones((192, 1))
    data = rng.poisson(ndimage.gaussian_filter(light, 1.5)).astype(float)
    data[:, :192] = np.nan
    data[5, 5:9] = 300, 450, 600, 750
    assert np.median(fit(data).maps["sd"][:, 200:280]) == pytest.approx(300**0.5, rel=0.1)


def test_units_change_nothing_and_tiles_leave_no_seams(rng):
    light = 2000 * blurred()
    noise = correlated_noise(rng, light.shape, "blur") + tracks(rng, light.shape, 8)
    data = light + np.sqrt(light) * noise
    found = fit(data)
    for scale, shift in (1e-6, 0), (1e6, 0), (1, 60_000):
        other = fit(scale * data + shift)
        np.testing.assert_allclose(other.maps["sd"], scale * found.maps["sd"], rtol=1e-3)
        assert other.smooth_precision * scale**2 == pytest.approx(found.smooth_precision, rel=1e-3)
    images, part = Images(data, Blur(Kernel(PSF), data.shape)), np.s_[50:90, 70:120]
    tile = found.noise.fit_maps(images, part)["sd"]
    np.testing.assert_allclose(tile, found.maps["sd"][part], rtol=1e-5)
    likelihood = found.noise.likelihood(Images(data, images.blur, maps=found.maps))
    np.testing.assert_array_equal(likelihood.data[part], likelihood.data[:, :][part])


@pytest.mark.parametrize("kind", ["rounded", "clipped", "masked", "tiny", "row"])
def test_awkward_images_of_white_noise_are_constant(rng, kind):
    data = 255 * blurred() + rng.normal(0, 0.4 if kind == "rounded" else 3, (SIDE, SIDE))
    gaps = (rng.random(data.shape) < 0.03) | (np.hypot(*np.indices(data.shape) - 60) < 25)
    data = {
        "rounded": data.round(),
        "clipped": data.clip(50, 180),
        "masked": np.where(gaps, np.nan, data),
        "tiny": data[:15, :15],
        "row": data[:1],
    }[kind]
    assert fit(data).noise.name == "constant"
    assert fit(data, noise_model="camera").noise.name == "camera"
