import json
import sys

import numpy as np
import pytest
from evaluation.stars import StarField, coma, gaussian, on_pixels, relative_error
from scipy import ndimage
from typer.testing import CliRunner

from hpcdeblur import InputError, estimate_psf
from hpcdeblur.calibration import stars
from hpcdeblur.cli import app
from hpcdeblur.io import load_psf, load_psf_draws, write_image

PLACES = np.array([(20.3, 17.6), (24.5, 70.9), (61.8, 25.25), (70.1, 66.5)])


def beads(places=PLACES, light=None, side=90):
    image = np.random.default_rng(0).normal(100, 1, (side, side))
    for place in places:
        row, column = pixel = np.rint(place).astype(int)
        stamp = on_pixels(light or gaussian(3), 12, place - pixel)
        image[row - 12 : row + 13, column - 12 : column + 13] += 2e4 * stamp
    return image


@pytest.mark.parametrize("light", [gaussian(1.2), coma(2.5)], ids=["undersampled", "lopsided"])
def test_the_psf_is_found_among_galaxies_pairs_saturated_stars_and_hot_pixels(light):
    field = StarField(lambda *_: light, side=256, count=36, half=16)
    found = estimate_psf(field.image(np.random.default_rng(1), flawed=True))
    assert found.target == "stars"
    assert 15 < len(found.stars) < 40
    assert relative_error(found.psf, field.psf()) < 0.05
    assert found.psf.min() >= 0
    assert found.psf.sum() == pytest.approx(1)


def test_a_grid_follows_the_field_and_its_file_needs_no_flag(tmp_path):
    field = StarField(lambda row, column: gaussian(2 + row + column / 2), 256, 40, half=16)
    size = {"pixel_size": [0.2, 0.2], "pixel_unit": "um"}
    write_image(tmp_path / "beads.tif", field.image(np.random.default_rng(2)), size)
    command = ["psf", tmp_path / "beads.tif", "-o", tmp_path / "psf.tif", "--psf-grid", "2x3"]
    command += ["--draws", tmp_path / "draws.fits", "--json"]
    said = json.loads(CliRunner().invoke(app, map(str, command), catch_exceptions=False).stdout)
    assert (said["target"], said["grid"], said["edge_tilt"]) == ("stars", [2, 3], None)
    assert said["fwhm_interval"][0] < 2.6 < 3.1 < said["fwhm_interval"][1]
    grid = load_psf(tmp_path / "psf.tif", (256, 256), image_metadata=size)
    for row, column in np.ndindex(2, 3):
        truth = field.psf((row + 0.5) / 2, (column + 0.5) / 3)
        assert relative_error(grid.values[row, column], truth) < 0.03
    draws = load_psf_draws(tmp_path / "draws.fits", (256, 256))
    assert relative_error(draws.mean(axis=0), field.psf()) < 0.06
    binned = load_psf(
        tmp_path / "psf.tif", (128, 128), image_metadata=size | {"pixel_size": [0.4] * 2}
    )
    assert binned.values.shape[-1] < 0.7 * said["size"]


def test_a_few_beads_are_placed_in_the_whole_image_whatever_the_units(caplog):
    found = estimate_psf(1e-6 * beads() + 0.06, region="3:,2:", target="stars")
    np.testing.assert_allclose(np.sort(found.stars, axis=0), np.sort(PLACES, axis=0), atol=0.02)
    assert relative_error(found.psf, on_pixels(gaussian(3), 20)) < 0.01
    assert "so few usable stars or beads (4)" in caplog.text
    np.testing.assert_allclose(load_psf(found, (99, 99)), found.psf)


def test_a_large_image_is_searched_in_windows(monkeypatch):
    monkeypatch.setattr(stars, "_WINDOW", 45)
    image = beads(PLACES[1:])
    found = stars.find_stars(image)
    centres = found.pixels + found.offsets
    np.testing.assert_allclose(np.sort(centres, axis=0), np.sort(PLACES[1:], axis=0), atol=0.02)


def test_only_stars_need_photutils(monkeypatch):
    for name in "stars", "star_fit":
        monkeypatch.delitem(sys.modules, f"hpcdeblur.calibration.{name}", raising=False)
    monkeypatch.setitem(sys.modules, "photutils.background", None)
    with pytest.raises(InputError, match=r"pip install '.\[formats\]'"):
        estimate_psf(beads())
    step = ndimage.gaussian_filter(1.0 * (np.indices((20, 60))[1] > 30), 2)
    assert estimate_psf(step).target == "edge"


def hot_pairs():
    image = beads([])
    image[10::17, 10::19] = image[11::17, 11::19] = 900
    return image


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (beads([]), {}, "straight edge(.|\n)*no stars or beads"),
        (np.minimum(beads(), 400), {"target": "stars"}, "unsaturated"),
        (hot_pairs(), {"target": "stars"}, "no stars"),
        (beads(), {"target": "edge"}, "straight edge"),
        (beads(), {"target": "bead"}, "edge or stars"),
        (beads(), {"psf_grid": "2x2"}, "too few"),
        (beads(), {"psf_grid": "2x2", "region": ":50,:"}, "whole image"),
        (beads(), {"draws": "draws.csv"}, "cannot hold a stack"),
        (beads(), {"draws": "a.npy", "output": "./a.npy"}, "a file each"),
        (beads()[20], {"target": "stars"}, "line-out"),
    ],
)
def test_refusals(image, options, words):
    with pytest.raises(InputError, match=words):
        estimate_psf(image, **options)
