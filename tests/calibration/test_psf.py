import numpy as np
import pytest
from scipy import special

import hpcdeblur
from hpcdeblur import InputError, estimate_psf
from hpcdeblur.io import load_psf_draws

# Each profile with its exact edge response. That of a Moffat profile is Student's t.
GAUSSIAN = (lambda r: np.exp(-(r**2) / 8), lambda d: special.ndtr(d / 2))
MOFFAT = (lambda r: (1 + (r / 4) ** 2) ** -2, lambda d: special.stdtr(2, d * 2**0.5 / 4))
HALO = (
    lambda r: np.exp(-(r**2) / 4.5) + 0.05 * np.exp(-(r**2) / 72),
    lambda d: (5 * special.ndtr(d / 1.5) + 4 * special.ndtr(d / 6)) / 9,
)


def edge(shape=GAUSSIAN, degrees=4.0, noise_sd=0.01, seed=0, size=(90, 100)):
    rows, columns = np.indices(size)
    angle = np.radians(degrees)
    distances = (rows - 43.3) * np.sin(angle) + (columns - 52.6) * np.cos(angle)
    return shape[1](distances) + noise_sd * np.random.default_rng(seed).standard_normal(size)


def sampled(shape, size):
    return shape[0](np.hypot(*(np.indices((size, size)) - size // 2)))


def error(estimate, shape):
    truth = sampled(shape, len(estimate.psf))
    return np.linalg.norm(estimate.psf * truth.sum() - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("degrees", [0, 3, 45, 90, 200, 297])
@pytest.mark.parametrize("shape", [GAUSSIAN, MOFFAT, HALO])
def test_psf_and_tilt_are_recovered_among_hot_pixels(shape, degrees, caplog):
    image = edge(shape, degrees, seed=degrees)
    image[::11, ::13], image[3::17, 2::19], image[20] = 60, -5, np.nan
    found = estimate_psf(image)
    assert error(found, shape) < 0.05
    assert found.psf.sum() == pytest.approx(1)
    assert abs((found.edge_tilt + degrees + 45) % 90 - 45) < 0.1
    assert not caplog.text


def test_the_band_covers_the_truth_at_about_its_rate():
    covered = []
    for seed in range(10):
        found = estimate_psf(edge(MOFFAT, seed=seed, size=(40, 100)))
        truth = MOFFAT[0](found.radii) / sampled(MOFFAT, len(found.psf)).sum()
        covered.append(np.mean(((found.lower < truth) & (truth < found.upper))[found.radii < 12]))
    assert np.mean(covered) > 0.9 - 3 * np.sqrt(0.09 / 10)
    assert np.max(found.upper - found.lower) < 0.2 * found.profile.max()


@pytest.mark.parametrize(("crop", "size"), [(0.1, 13), (0.012, 25)])
def test_the_crop_follows_the_profile(crop, size):
    found = estimate_psf(edge(MOFFAT, noise_sd=0), crop=crop)
    assert found.psf.shape == (size, size)
    assert found.enclosed == pytest.approx(sampled(MOFFAT, size).sum() / (16 * np.pi), abs=0.01)
    assert found.fwhm == pytest.approx(8 * np.sqrt(2**0.5 - 1), rel=0.02)


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 60000)])
def test_units_change_nothing(scale, offset):
    image = edge(size=(20, 100))
    moved = estimate_psf(scale * image + offset)
    np.testing.assert_allclose(moved.psf, estimate_psf(image).psf, atol=1e-5)


@pytest.mark.parametrize("layout", ["values", "falling", "column", "table", "backwards"])
def test_line_outs(layout):
    positions = np.arange(-40, 45, 0.5 if layout == "table" else 1) + 0.3
    values = GAUSSIAN[1](positions) + np.random.default_rng(0).normal(0, 0.002, len(positions))
    values[60] = 9
    line = {
        "values": values,
        "falling": values[::-1],
        "column": values[:, None],
        "table": np.column_stack([positions, values]),
        "backwards": np.column_stack([positions, values])[::-1],
    }[layout]
    assert error(estimate_psf(line), GAUSSIAN) < 0.05


def test_a_region_places_the_edge_in_the_whole_image():
    image = edge(degrees=0)
    image[:, 85:] = 0
    found = estimate_psf(image, region=np.s_[10:51, 25:-20])
    assert found.edge_centre == pytest.approx((30, 52.6), abs=0.1)
    assert hpcdeblur.calibrate(image, found, method="ml").noise_sd > 0


def test_a_dead_column_and_a_hot_cluster_are_left_out():
    image = edge(degrees=0)
    image[:, 55], image[20:24, 44:48] = 0, 50
    assert error(estimate_psf(image), GAUSSIAN) < 0.02


def test_rounding_to_eight_bits_is_not_taken_for_detail():
    assert error(estimate_psf(np.round(255 * edge(noise_sd=0)).astype(np.uint8)), GAUSSIAN) < 0.01


def test_both_sides_of_a_lopsided_edge_count_however_quiet_the_dark_one():
    lopsided = None, lambda d: special.ndtr(d / np.where(d < 0, 1.8, 2.2))
    counts = np.random.default_rng(0).poisson(1e4 * edge(lopsided, noise_sd=0))
    line = estimate_psf(counts, crop=1e-3).psf.sum(axis=0)
    assert np.sqrt(line @ (np.arange(len(line)) - len(line) // 2) ** 2) == pytest.approx(2, abs=0.1)


def test_draws_keep_the_wings_and_span_the_error(tmp_path):
    image = edge(MOFFAT, noise_sd=0.02)
    found = estimate_psf(image, draws=tmp_path / "draws.npy")
    draws, side = np.load(tmp_path / "draws.npy"), len(found.psf)
    np.testing.assert_allclose(draws.sum(axis=(1, 2)), 1)
    assert draws.shape[1] > 1.5 * side
    used = np.pad(found.psf, (draws.shape[1] - side) // 2)
    truth = sampled(MOFFAT, draws.shape[1]) / (16 * np.pi)
    spread = np.sqrt(np.mean(np.sum((draws - used) ** 2, axis=(1, 2))))
    assert 0.6 < np.linalg.norm(truth - used) / spread < 1.6
    np.testing.assert_allclose(load_psf_draws(found, (200, 200), trim=False), draws)


def test_a_bent_edge_gets_a_warning(caplog):
    rows, columns = np.indices((90, 100))
    estimate_psf(GAUSSIAN[1](np.hypot(rows - 45, columns + 150) - 200))
    assert "straight line" in caplog.text


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (np.ones((40, 40)), {}, "constant"),
        (np.full((40, 40), np.nan), {}, "too few"),
        (edge(noise_sd=100), {}, "straight edge"),
        (edge() * edge(degrees=94), {}, "straight edge"),
        (edge() * edge()[:, ::-1], {}, "straight edge"),
        (np.indices((40, 40))[1], {}, "levels off"),
        (edge(degrees=0), {"region": ":,:55"}, "levels off"),
        (edge(), {"region": "0:500,0:50"}, "outside the image"),
        (edge(), {"region": "10-20,5"}, "Cannot read --region"),
        (edge(degrees=0), {"mask": abs(np.indices((90, 100))[1] - 52) < 9}, "edge"),
        (edge(), {"crop": 1}, "share of the peak"),
        (edge()[0], {"region": ":,:"}, "not to a line-out"),
        (edge()[:2], {}, "positions, in order"),
    ],
)
def test_what_is_no_edge_is_refused(image, options, words):
    with pytest.raises(InputError, match=words):
        estimate_psf(image, **options)


@pytest.mark.parametrize(("bow", "power"), [(2, 2), (-1, 3)])
def test_a_slight_bow_is_followed(bow, power, caplog):
    rows, columns = np.indices((90, 100))
    distances = columns - 50 - 0.08 * (rows - 44.5) - bow * ((rows - 44.5) / 44.5) ** power
    noise = np.random.default_rng(0).normal(0, 0.005, rows.shape)
    found = estimate_psf(GAUSSIAN[1](distances) + noise)
    assert found.fwhm == pytest.approx(2 * 2.3548, rel=0.015)
    assert found.edge_centre == pytest.approx((44.5, 50), abs=0.5)
    assert found.outliers == 0
    assert not caplog.messages
