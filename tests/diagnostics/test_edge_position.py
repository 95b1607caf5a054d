import numpy as np
import pytest
from scipy import special

from hpcdeblur.diagnostics.edge_position import fit_steps
from hpcdeblur.errors import InputError


def sharp(positions, length=24):
    return np.clip(np.arange(length) + 0.5 - np.asarray(positions)[:, None], 0, 1)


@pytest.mark.parametrize("position", [3.2, 9.5, 11.0, 17.85])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (-1e-6, 0), (1e6, 0), (-3, 60000)])
def test_a_sharp_step_is_found_within_its_pixel(position, scale, offset):
    steps = fit_steps(scale * sharp([position]) + offset)
    assert steps.positions[0] == pytest.approx(position, abs=0.03)
    assert steps.heights[0] == pytest.approx(scale, rel=0.01)
    assert steps.explained > 0.999


def test_each_draw_keeps_its_own_position():
    truth = np.random.default_rng(0).normal(12, 0.7, 100)
    np.testing.assert_allclose(fit_steps(sharp(truth)).positions, truth, atol=0.06)


def test_rough_draws_scatter_as_little_as_least_squares_allows():
    points, noise, height, softness = np.arange(32), 0.12, 0.6, 1.5
    shape = special.ndtr((points - 14.3) / softness)
    draws = height * shape + np.random.default_rng(1).normal(0, noise, (1000, 32))
    slopes = np.column_stack([np.gradient(height * shape), shape, np.ones(32)])
    bound = noise * np.sqrt(np.linalg.inv(slopes.T @ slopes)[0, 0])
    positions = fit_steps(draws).positions
    assert positions.mean() == pytest.approx(14.3, abs=4 * bound / np.sqrt(1000))
    assert positions.std() == pytest.approx(bound, rel=0.15)


def test_a_bar_is_not_one_step():
    assert fit_steps(sharp([8]) - sharp([16])).explained < 0.5


def test_a_short_line_is_refused():
    with pytest.raises(InputError, match="longer"):
        fit_steps(np.zeros((3, 5)))
