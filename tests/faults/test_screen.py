"""Each fault is named once, with its remedy, and clean images are left in peace."""

import numpy as np
import pytest
import zarr
from evaluation.frames import DETECTORS, draw_frame, with_hot_pixels
from scipy import ndimage

import hpcdeblur
from hpcdeblur.api.create import create_store, plan_run
from hpcdeblur.api.inputs import read_blur, read_observation
from hpcdeblur.faults import screen
from hpcdeblur.faults.background import check_background_level
from hpcdeblur.io import lazy
from hpcdeblur.options import InputOptions, ModelOptions, RunOptions

FRAME = draw_frame(0, "landscape", "gaussian", "camera", side=96)
DATA, PSF = FRAME.data, FRAME.kernel()
LEVEL = np.quantile(DATA, 0.9).round()
CLIPPED = np.minimum(DATA, LEVEL)
PLAIN = ndimage.gaussian_filter(np.pad(np.full((24, 30), 900.0), 20), 1.5) + 100
NOISY = PLAIN + np.random.default_rng(0).normal(0, 5, PLAIN.shape)
UNITS = pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 60_000)])


def screened(image, psf=PSF, noise_sd=None, **options):
    inputs = InputOptions(**options)
    observation = read_observation(image, inputs, True)
    blur = read_blur(psf, observation, inputs, "extended")
    return screen(observation, blur, inputs, noise_sd).data


def left_out(*arguments, **options):
    return np.isnan(screened(*arguments, **options)[:, :])


def only(caplog):
    (message,) = caplog.messages
    return message


def labelled():
    """A scale bar, a thin letter N, and a strip with a bold mark. And where they are."""
    image = DATA.copy()
    image[-26:] = 0
    image[-22:-4, 30:50] = image[10:13, 50:80] = 65_000
    steps = np.arange(8)
    image[30 + steps, 20] = image[30 + steps, 20 + steps] = image[30 + steps, 27] = 65_000
    return image, image != DATA


@UNITS
def test_saturation_is_named_and_left_out(caplog, scale, offset):
    assert (left_out(CLIPPED * scale + offset) == (DATA >= LEVEL)).all()
    assert f"--saturation {float(LEVEL * scale + offset)!r}".removesuffix(".0") in only(caplog)


def test_a_small_saturated_spot_is_found_under_a_flat_and_a_dark(caplog):
    rng, (rows, columns) = np.random.default_rng(1), np.indices(DATA.shape)
    spot = 3e5 * np.exp(-((rows - 40.3) ** 2 + (columns - 60.6) ** 2) / (2 * FRAME.width**2))
    image = np.minimum(DATA + spot, 60_000).astype(np.uint16)
    flat, dark = rng.normal(9000, 50, DATA.shape), rng.normal(100, 1, DATA.shape)
    assert (left_out(image, flat=flat, dark=dark) == (image == 60_000)).all()
    assert "saturated" in only(caplog)


def test_saturation_at_the_limit_of_the_type_is_named_once(caplog):
    image = np.minimum(DATA * 255 / LEVEL, 255).round().astype(np.uint8)
    assert (left_out(image) == (image == 255)).all()
    assert "left out" in only(caplog)


def test_scattered_hot_pixels_of_one_value_are_no_saturation(caplog):
    hot = np.random.default_rng(0).random(DATA.shape) < 0.05
    assert not left_out(np.where(hot, 60_000, DATA)).any()
    assert not caplog.messages


@UNITS
def test_an_overlay_is_named_and_left_out(caplog, scale, offset):
    image, drawn = labelled()
    gone = left_out(image * scale + offset)
    assert gone[drawn].all()
    assert gone.sum() < 1.15 * drawn.sum()
    assert "overlay" in only(caplog)


def test_saturation_is_found_beneath_a_brighter_overlay(caplog):
    image, drawn = labelled()
    assert left_out(np.where(drawn, image, CLIPPED))[drawn | (DATA >= LEVEL)].all()
    assert len(caplog.messages) == 2


def test_the_mask_is_the_same_in_any_slice_and_any_bands(monkeypatch):
    image, drawn = labelled()
    image = np.where(drawn, image, CLIPPED)
    expected = left_out(image)
    monkeypatch.setattr(lazy, "_BAND_PIXELS", 13 * len(image))
    data = screened(image)
    for top in range(0, 96, 11):
        for left in range(0, 96, 23):
            part = np.s_[top : top + 11, left : left + 23]
            assert (np.isnan(data[part]) == expected[part]).all()


@pytest.mark.parametrize(
    ("image", "options"),
    [(CLIPPED, {"saturation": np.inf}), (labelled()[0] + 1, {"mask": np.zeros(DATA.shape)})],
)
def test_what_the_user_gives_is_obeyed(caplog, image, options):
    assert not left_out(image, **options).any()
    assert "used as data" in caplog.messages[0]


def test_taking_the_advice_ends_the_warning(caplog):
    image, drawn = labelled()
    screened(np.where(drawn, image, CLIPPED), mask=drawn, saturation=LEVEL)
    screened(image, noise_map=np.where(drawn, 0, FRAME.noise_sd))
    assert not caplog.messages


@pytest.mark.parametrize("detector", DETECTORS)
def test_clean_frames_get_no_warning(caplog, detector):
    for seed in range(6):
        frame = draw_frame(seed, detector=detector, side=96)
        assert not left_out(frame.data, frame.kernel()).any()
    assert not caplog.messages


def test_the_black_around_the_photons_of_sharp_rimmed_spots_is_data(caplog):
    psf = 1.0 * (np.hypot(*np.mgrid[-4:5, -4:5]) < 4.3)
    points = np.zeros((96, 96))
    points[10::19, 12::23] = 400
    assert not left_out(np.random.default_rng(0).poisson(ndimage.convolve(points, psf)), psf).any()
    assert not caplog.messages


@pytest.mark.parametrize(
    ("scene", "times", "hot"), [("stars", 1.5, 0), ("stars", 2, 0.05), ("objects", 2, 0.05)]
)
def test_a_psf_that_is_too_wide_is_named_with_the_width_that_fits(caplog, scene, times, hot):
    frame = draw_frame(1, scene, "gaussian", "camera")
    image = with_hot_pixels(frame.data, hot)
    screened(image, frame.kernel())
    assert not caplog.messages
    screened(1e-6 * image, frame.kernel(times))
    share = float(only(caplog).split("about ")[1].split()[0])
    assert share == pytest.approx(1 / times, abs=0.15)


@UNITS
@pytest.mark.parametrize(("sd", "verdict"), [(1.5, "small"), (3.5, None), (8, None), (16, "large")])
def test_a_given_noise_sd_is_checked(caplog, scale, offset, sd, verdict):
    screened(NOISY * scale + offset, "gaussian:1.5", sd * scale)
    assert f"too {verdict}" in only(caplog) if verdict else not caplog.messages


def test_a_map_of_variances_is_named(caplog):
    screened(DATA, noise_map=FRAME.noise_sd**2)
    assert "--noise-map" in only(caplog)
    assert "too large" in only(caplog)


@pytest.mark.parametrize("image", [PLAIN, PLAIN.astype(np.float32), PLAIN.round()])
@pytest.mark.parametrize("sd", [1e-9, 1])
def test_noise_free_data_take_any_sd(caplog, image, sd):
    screened(image, "gaussian:1.5", sd)
    assert not caplog.messages


@pytest.mark.parametrize("sd", [1e-6, 1e6])
def test_an_absurd_sd_is_refused_and_leaves_no_store(tmp_path, sd):
    options = RunOptions(model=ModelOptions(noise_sd=sd))
    with pytest.raises(hpcdeblur.InputError, match=r"--noise-sd .* 1000 times"):
        hpcdeblur.restore(NOISY, "gaussian:1.5", noise_sd=sd)
    with pytest.raises(hpcdeblur.InputError, match=r"--noise-sd .* 1000 times"):
        create_store(plan_run(NOISY, "gaussian:1.5", tmp_path / "run.zarr", options))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("given", "is_named"), [(0.0, False), (1.1, False), (2.0, True)])
def test_a_background_is_checked_beside_a_bright_source(caplog, given, is_named):
    counts = np.random.default_rng(0).poisson(PLAIN - 99).astype(float)
    check_background_level(counts, given)
    check_background_level(counts, np.full(counts.shape, given))
    assert len(caplog.messages) == 2 * is_named


def test_restore_names_a_background_that_is_too_high(caplog):
    counts = np.random.default_rng(0).poisson(PLAIN[:32, :32] - 99)
    hpcdeblur.restore(counts, "gaussian:1", method="poisson", background=10, iterations=1)
    assert "Lower --background" in caplog.text


def test_restore_does_not_ring_around_an_overlay():
    image, drawn = labelled()
    result = hpcdeblur.restore(
        image, PSF, method="tikhonov", noise_sd=100, prior_precision=1e-5
    ).image
    assert np.abs(result - DATA)[~drawn].max() < np.ptp(DATA)


def test_a_run_stores_its_input_without_the_overlay(tmp_path):
    image, drawn = labelled()
    options = RunOptions(model=ModelOptions(noise_sd=100, prior_precision=1e-5))
    create_store(plan_run(image, PSF, tmp_path / "run.zarr", options))
    assert np.isnan(zarr.open_array(tmp_path / "run.zarr/input")[:, :])[drawn].all()


@pytest.mark.parametrize("shape", [(1, 40), (2, 2), (5, 6), (17, 40)])
@pytest.mark.parametrize("marker", [np.inf, np.nan, 1e70, -1e70])
def test_tiny_images_and_huge_markers_break_nothing(shape, marker):
    image = NOISY[: shape[0], : shape[1]].copy()
    image[0, :8] = marker
    assert screened(image, np.ones((1, 1)), 5.0)[:, :].shape == shape
