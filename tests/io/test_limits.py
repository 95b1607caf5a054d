"""Inputs that would exhaust time, memory or the range of floats are refused at once."""

import subprocess
import sys

import h5py
import numpy as np
import pytest

from hpcdeblur import estimate_psf
from hpcdeblur.api.inputs import read_background
from hpcdeblur.errors import InputError
from hpcdeblur.io import load_observation, load_psf, load_psf_draws, open_image

IMAGE = np.random.default_rng(0).uniform(1, 2, (16, 16))


@pytest.mark.parametrize(
    ("shape", "use", "cause"),
    [
        ((10**8, 16, 16), open_image, "limit of 1,000,000"),
        ((10**4, 10**4, 16, 16), open_image, "limit of 1,000,000"),
        ((10**7, 9, 9), lambda path: load_psf_draws(path, (16, 16)), "limit of 1,000,000"),
        ((10**5, 9, 9), lambda path: load_psf_draws(path, (16, 16)), "limit of 10,000"),
        ((9000, 257, 257), lambda path: load_psf_draws(path, (16, 16)), "in all"),
        ((10**5, 16, 16), lambda path: load_observation(IMAGE, flat=path), "limit of 10,000"),
        ((10**6, 16, 16), lambda path: read_background(path, (16, 16)), "The background is"),
        ((10**8, 2), estimate_psf, "limit of 131,072"),
    ],
)
def test_a_small_file_that_declares_a_huge_array(tmp_path, shape, use, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", shape, "f4", chunks=True)
    with pytest.raises(InputError, match=cause):
        use(tmp_path / "a.h5")


def test_too_fine_a_grid_of_psfs():
    with pytest.raises(InputError, match="limit of 32 cells"):
        estimate_psf(IMAGE, psf_grid="500x500")
    with pytest.raises(InputError, match="250,000 PSFs, over the limit"):
        load_psf(IMAGE, (200, 200), grid=(500, 500))


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (IMAGE * 1e297, {}),
        (IMAGE * -1e297, {}),
        (IMAGE * 1e-297, {}),
        (IMAGE, {"dark": IMAGE * 1e297}),
        (IMAGE, {"flat": IMAGE * 1e297}),
        (IMAGE, {"noise_map": IMAGE * 1e297}),
        (IMAGE * 1e297, {"is_counts": True}),
    ],
)
def test_values_beyond_the_limits_are_refused(image, options):
    with pytest.raises(InputError, match="the limit of 1e"):
        load_observation(image, **options).data[:, :]


def test_extreme_values_that_do_no_harm_are_accepted():
    image = IMAGE.copy()
    image[0], image[1] = 1e297, 1e-297
    data = load_observation(image, mask=image > 2).data
    np.testing.assert_array_equal(data[1:2, :], 1e-297)
    assert np.isnan(data[:, :]).sum() == 16
    np.testing.assert_allclose(load_psf(IMAGE[:3, :3] * 1e297), load_psf(IMAGE[:3, :3]))


def test_hdf5_on_a_full_disk_gives_a_message_and_leaves_nothing(tmp_path):
    pytest.importorskip("resource")
    script = """
import resource, numpy, h5py
from hpcdeblur import InputError
from hpcdeblur.io import write_image
for room in 0, 1000, 50_000:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, 50_000))
    try:
        write_image("a.h5", numpy.ones((3, 100, 100)))
    except InputError as error:
        print(error)
"""
    command = [sys.executable, "-B", "-c", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.count("Cannot write a.h5: File too large.") == 3
    assert not done.stderr
    assert not list(tmp_path.iterdir())
