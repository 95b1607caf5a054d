import numpy as np
import pytest
from scipy import ndimage

from hpcdeblur.diagnostics.averages import Area, Line, chunk_parts
from hpcdeblur.diagnostics.intervals import estimate

IMAGE = np.random.default_rng(0).normal(size=(40, 50))


@pytest.mark.parametrize("seed", range(8))
def test_a_line_matches_scipy_whatever_the_chunks(seed):
    rng = np.random.default_rng(seed)
    start, end = rng.uniform(4, 35, (2, 2))
    width, length = int(rng.integers(1, 8)), np.linalg.norm(end - start)
    down, across = (end - start) / length
    along, aside = np.arange(int(length) + 1)[:, None], np.arange(width) - (width - 1) / 2
    where = start[0] + along * down - aside * across, start[1] + along * across + aside * down
    line = Line(tuple(start), tuple(end), width, tuple(rng.integers(3, 60, 2)))
    expected = ndimage.map_coordinates(IMAGE, where, order=1).mean(axis=1)
    np.testing.assert_allclose(line.average(IMAGE.__getitem__), expected, atol=1e-8)


def test_a_line_along_the_border_is_its_pixels():
    line = Line((39, 49), (39, 0), 1, (16, 16))
    assert line.fits(IMAGE.shape)
    assert not Line((39, 49), (39, 0), 2, (16, 16)).fits(IMAGE.shape)
    np.testing.assert_array_equal(line.average(IMAGE.__getitem__), IMAGE[-1, ::-1])


def test_a_line_leaves_out_pixels_without_data():
    image = np.ones((5, 4))
    image[1, 1] = image[:, 2] = np.nan
    found = Line((2, 0), (2, 3), 3, (2, 2)).average(image.__getitem__)
    np.testing.assert_array_equal(found, [1, 1, np.nan, 1])


def test_chunk_parts_cover_a_region_once():
    counts, expected = np.zeros((2, 40, 50))
    for part in chunk_parts(np.s_[3:32, 14:50], (8, 7)):
        counts[part] += 1
    expected[3:32, 14:50] = 1
    np.testing.assert_array_equal(counts, expected)


def test_an_area_averages_its_mask():
    area = Area(np.s_[0:40, 0:50], (8, 7), np.where(IMAGE > 1, 255, np.nan))
    assert area.average(IMAGE.__getitem__) == pytest.approx(IMAGE[IMAGE > 1].mean())


@pytest.mark.parametrize(
    ("count", "is_gaussian"),
    [(2, True), (10, True), (2, False), (10, False), (19, False), (59, False)],
)
def test_intervals_hold_a_further_draw_at_their_level_however_few_the_draws(count, is_gaussian):
    rng, trials = np.random.default_rng(count), 20000
    # Quantiles must not rely on the draws being normal.
    truth, *draws = (rng.normal if count < 19 else rng.exponential)(size=(count + 1, trials))
    found = estimate(np.array(draws), 0.9, np.zeros(trials) if is_gaussian else None)
    for missed in truth < found.lower, truth > found.upper:
        assert missed.mean() == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / trials))
