"""The tutorials' images agree with the truth that is written beside them."""

import numpy as np
import pytest
from scipy import signal

from hpcdeblur import InputError, io
from hpcdeblur.api.simulate import simulate


def test_the_corrected_shot_is_the_blurred_truth(tmp_path):
    shot, flat, dark, _, psf, truth = simulate(tmp_path, 128, scene="plate")
    observed, psf = io.load_observation(shot, flat=flat, dark=dark), io.read_array(psf)
    assert observed.metadata["pixel_size"] == pytest.approx([0.2, 0.2])
    beyond = np.pad(io.read_array(truth), len(psf) // 2, constant_values=1)
    errors = observed.data[:, :] - signal.fftconvolve(beyond, psf, "valid")
    assert abs(np.median(errors)) < 3e-4
    assert np.quantile(np.abs(errors), 0.99) < 0.025
    assert io.read_array(truth)[47, 32] == pytest.approx(np.exp(-0.115 * 6))


def test_stars_lie_where_the_table_says_and_are_as_bright(tmp_path):
    image, _, table = simulate(tmp_path, 64, scene="stars")
    light, stars = io.read_array(image) - 100.0, np.loadtxt(table, delimiter=",")
    assert light.sum() == pytest.approx(stars[:, 2].sum(), rel=0.05)
    pair = light[22:43, 22:43]
    centre = [np.average(axis, weights=pair) for axis in np.mgrid[22:43, 22:43]]
    assert centre == pytest.approx(np.average(stars[:2, :2], 0, stars[:2, 2]), abs=0.1)


def test_an_unknown_scene_is_refused_before_a_folder_is_made(tmp_path):
    with pytest.raises(InputError, match="target or plate or stars"):
        simulate(tmp_path / "new", 64, scene="moon")
    assert not (tmp_path / "new").exists()
