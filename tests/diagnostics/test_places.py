import numpy as np
import pytest
from scipy import stats

from hpcdeblur.diagnostics.places import Place, Places, chance_limit
from hpcdeblur.model.regions import grow, intersect, whole


@pytest.mark.parametrize("pixels", [32**2, 4096**2])
def test_three_filters_on_every_pixel_pass_the_limit_in_one_image_of_a_thousand(pixels):
    assert 3 * pixels * 2 * stats.norm.sf(chance_limit(pixels)) == pytest.approx(1e-3)


def test_a_peak_on_a_border_between_parts_is_found_once_and_its_ring_not_at_all():
    rows, columns = np.indices((40, 60))
    values = np.zeros((40, 60))
    for row, column, height in (20, 29, 30), (20, 34, -8), (5, 50, -9), (35, 3, 4):
        values += height * np.clip(1 - np.hypot(rows - row, columns - column) / 3, 0, 1)
    found = Places([], 6, 0)
    for part in (slice(0, 40), slice(0, 30)), (slice(0, 40), slice(30, 60)):
        window = intersect(grow(part, (6, 6)), whole(values.shape))
        found += Places.find(values[window], window, part, 6, 6)
    assert found == Places([Place(20, 29, 30), Place(5, 50, -9), Place(35, 3, 4)], 6, 2)
    [warning] = found.warnings
    named = "row 20, column 29 (30.0 SDs, bright); row 5, column 50 (9.0 SDs, dark)."
    assert f"2 places: {named}" in warning
    assert Places(found.strongest, 31, 0).warnings == ()
