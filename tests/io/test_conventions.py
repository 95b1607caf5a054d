"""Warnings about what a file means but does not declare."""

import numpy as np
import pytest
from scipy import ndimage

from hpcdeblur.io import load_observation

RANDOM = np.random.default_rng(0)
SCENE = 1000 + 3000 * ndimage.gaussian_filter(RANDOM.normal(size=(64, 80)), 2)
NOISY = SCENE + RANDOM.normal(0, 5, SCENE.shape)
STRIP = np.broadcast_to(np.arange(80) < 6, SCENE.shape)
BAYER = np.tile([[0.5, 1], [1, 0.35]], (32, 40))


def warnings(caplog, image, **options):
    caplog.clear()
    data = load_observation(image, **options).data
    for rows in (slice(0, 32), slice(32, 64), slice(0, 64)):
        data[rows, :]
    return caplog.messages


@pytest.mark.parametrize(
    ("dtype", "fill", "advice", "remedy"),
    [
        ("f4", 0, "exact zeros.*--mask", {"mask": STRIP}),
        ("u4", 2**32 - 1, "--saturation 4294967295", {"saturation": 4294967295}),
        ("i2", 32767, "--saturation 32767", {"saturation": 32767}),
        ("i2", -32768, "-32768.*--mask", {"mask": STRIP}),
        ("f4", -3.4e38, "limit.*--mask", {"mask": STRIP}),
    ],
)
def test_a_marker_gets_one_warning_whose_advice_ends_it(dtype, fill, advice, remedy, caplog):
    image = np.where(STRIP, fill, NOISY).astype(dtype)
    [warning] = warnings(caplog, image)
    assert all(part in warning for part in advice.split(".*"))
    assert not warnings(caplog, image, **remedy)


def test_a_bayer_mosaic_is_seen_without_a_header(caplog):
    [warning] = warnings(caplog, NOISY * BAYER)
    assert "Bayer" in warning
    assert not warnings(caplog, NOISY * BAYER, mask=BAYER != 0.5)
    assert not warnings(caplog, NOISY * BAYER, flat=BAYER)


@pytest.mark.parametrize("level", [0.01, 0.3, 3, 30])
def test_photon_counts_with_a_bright_patch_are_ordinary(level, caplog):
    rate = level * (1 + 200 * np.exp(-np.square(np.indices(SCENE.shape) - 30).sum(0) / 200))
    assert not warnings(caplog, np.random.default_rng(1).poisson(rate).astype("u2"))
