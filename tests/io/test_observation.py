import numpy as np
import pytest
from scipy import ndimage

from hpcdeblur.errors import InputError
from hpcdeblur.io import load_observation

SHAPE = (90, 120)


def loaded(image, **options):
    return load_observation(image, **options).data[:, :]


def noise(seed, shape=SHAPE):
    return np.random.default_rng(seed).normal(size=shape)


def starry_scene(sd):
    """Stars from 10 to 10,000 noise SDs high, at any phase, beside a blurred step."""
    random = np.random.default_rng(2)
    scene = ndimage.gaussian_filter(500.0 * (np.indices(SHAPE)[1] > 100), sd)
    for _ in range(30):
        profiles = (np.exp(-0.5 * ((np.arange(n) - random.uniform(0, n)) / sd) ** 2) for n in SHAPE)
        scene += 10 ** random.uniform(1, 4) * np.outer(*profiles)
    return scene


@pytest.mark.parametrize(
    ("stored", "used"), [("u1", "f4"), ("u2", "f4"), ("f4", "f4"), ("i4", "f8"), ("f8", "f8")]
)
def test_values_pass_unchanged(stored, used):
    image = np.full((3, 4), 200, stored)
    np.testing.assert_array_equal(loaded(image), image.astype(used), strict=True)


def test_every_kind_of_missing_pixel_is_nan_and_stays_put():
    image, mask, sds, flat = (
        np.full(SHAPE, 50.0),
        np.zeros(SHAPE),
        np.ones(SHAPE),
        np.full(SHAPE, 100.0),
    )
    image[0, :4] = np.nan, np.inf, -np.inf, 4095
    mask[0, 4:6] = 255, -1
    sds[0, 6:10] = 0, -1, np.nan, np.inf
    flat[0, 10:13] = 0, 2, np.nan
    original = image.copy()
    observation = load_observation(image, mask=mask, noise_map=sds, flat=flat, saturation=4095)
    expected = np.full(SHAPE, 0.5)
    expected[0, :13] = np.nan
    np.testing.assert_array_equal(observation.data[:, :], expected)
    np.testing.assert_array_equal(observation.noise_map[1:, :], 0.01)
    np.testing.assert_array_equal(image, original)


def test_unsigned_counts_below_the_dark_go_negative():
    image, dark, flat = (np.full(SHAPE, level, np.uint16) for level in (90, 100, 300))
    np.testing.assert_allclose(loaded(image, dark=dark, flat=flat), -0.05)
    np.testing.assert_array_equal(loaded(image, dark=dark), -10)


def test_a_flat_scaled_to_one_is_not_dark_corrected_again():
    flat = 1 + 0.05 * noise(0)
    np.testing.assert_allclose(loaded(700 * flat + 100, flat=flat, dark=np.full(SHAPE, 100)), 700)


def test_a_stack_is_averaged_without_its_hits():
    darks = 100 + noise(0, (5, *SHAPE))
    expected = -darks.mean(axis=0)
    expected[7, 7], expected[8, 8] = -darks[1:, 7, 7].mean(), -darks[:4, 8, 8].mean()
    darks[0, 7, 7], darks[4, 8, 8] = 5000, np.nan
    np.testing.assert_allclose(loaded(np.zeros(SHAPE), dark=darks), expected)


def test_colour_flats_follow_the_channel_and_grey_masks_serve_all():
    flat = np.ones((*SHAPE, 3)) * [10, 20, 40]
    data = loaded(np.full((*SHAPE, 3), 5), channel="b", flat=flat, mask=np.eye(*SHAPE))
    np.testing.assert_array_equal(data, np.where(np.eye(*SHAPE), np.nan, 0.125))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mask": np.zeros(SHAPE[::-1])}, "--mask is 120×90.*Transpose"),
        ({"noise_map": np.ones((5, 5))}, "--noise-map is 5×5"),
        ({"noise_map": np.ones((6, *SHAPE))}, "6 frames"),
        ({"flat": np.full(SHAPE, 100), "dark": np.full(SHAPE, 900)}, "swapped"),
        ({"saturation": np.nan}, "--saturation"),
    ],
)
def test_files_that_do_not_fit_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        load_observation(np.ones(SHAPE), **options)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 60000)])
def test_hot_pixels_and_clusters_are_masked_in_any_units(scale, offset):
    hits = np.zeros(SHAPE)
    hits[0, 0] = hits[89, 50] = hits[20, 20] = 15
    hits[30, 70] = -40
    hits[40:42, 10:12] = hits[60:63, 30:33] = 300
    hits[range(70, 76), range(80, 86)] = 100
    image = scale * (hits + noise(1) + 0.3 * np.arange(SHAPE[1])) + offset
    missing = np.isnan(loaded(image, mask_hot=True))
    assert missing[hits != 0].all()
    # Noise alone is masked at a rate of 2e-5, so 0.2 pixels are expected here.
    assert missing[~ndimage.maximum_filter(hits != 0, 5)].sum() <= 2


@pytest.mark.parametrize("sd", [1, 1.5, 3])
@pytest.mark.parametrize("noise_sd", [0, 1])
def test_stars_and_edges_are_not_hot(sd, noise_sd):
    assert np.isfinite(loaded(starry_scene(sd) + noise_sd * noise(3), mask_hot=True)).all()


@pytest.mark.parametrize("rate", [0.1, 3])
def test_sparse_photons_are_not_hot(rate):
    counts = np.random.default_rng(4).poisson(rate, SHAPE)
    counts[5, 5] = 60
    missing = np.isnan(loaded(counts, mask_hot=True))
    assert missing[5, 5]
    assert missing.mean() < 1e-3


def test_hits_in_the_flat_and_dark_are_masked_even_beside_a_hole():
    image, flat, dark = (level + noise(level) for level in (500, 900, 100))
    image[10:19, 10:18] = np.nan
    image[9, 12] += 80
    flat[30, 30] += 200
    for frame in (image, flat, dark):
        frame[50, 50] += 300
    missing = np.isnan(loaded(image, flat=flat, dark=dark, mask_hot=True))
    assert missing[[9, 30, 50], [12, 30, 50]].all()
    assert missing.sum() <= 72 + 3 + 3


def test_a_pixel_does_not_depend_on_the_slice_or_the_bands(monkeypatch):
    random = np.random.default_rng(5)
    image = 500 + starry_scene(1.5) + noise(6) + 200 * (random.random(SHAPE) < 0.01)
    options = {"flat": 900 + noise(7, (3, *SHAPE)), "dark": 100 + noise(8), "mask_hot": True}
    whole = loaded(image, **options)
    monkeypatch.setattr("hpcdeblur.io.lazy._BAND_PIXELS", 17 * SHAPE[1])
    data = load_observation(image, **options).data
    for _ in range(20):
        box = tuple(slice(*sorted(random.integers(0, n + 1, 2))) for n in SHAPE)
        np.testing.assert_array_equal(data[box], whole[box])
