"""A store of each released format version must open, and go on, in every later release."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from dense import DensePosterior
from scipy.signal import convolve2d

import hpcdeblur

#: As in make_version_2.py.
PSF, BACKGROUND = np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256, 0.05


def assert_noise_map_is_right(name, run):
    found = run.field("noise_map")[:]
    if name == "grid":
        np.testing.assert_allclose(found, 30, rtol=1e-6)
    elif name == "positive":
        np.testing.assert_allclose(found[2:-2, 2:-2] ** 2, expected_counts(run.mean), rtol=1e-4)
    else:
        scene = np.full((46, 46), 50.0)
        scene[16:36, 20:] = 3000
        ratio = found / np.sqrt(convolve2d(scene, PSF, "valid"))
        # An SD from n pixels is good to 1 / √(2n), and the bright part has some 300.
        error = 1 / np.sqrt(2 * 300)
        assert abs(np.median(ratio) - 1) < 2 * error
        assert np.abs(ratio - 1).max() < 4 * error


def expected_counts(scene):
    """In the pixels that get no light from outside the frame."""
    return convolve2d(scene, PSF, "valid") + BACKGROUND


@pytest.mark.parametrize("prior", ["smooth", "adaptive", "edge"])
def test_version_1(client, tmp_path, prior):
    shutil.unpack_archive(Path(__file__).with_name("version-1.zip"), tmp_path)
    run = hpcdeblur.open_run(tmp_path / f"{prior}.zarr")
    assert (run.status["state"], run.status["samples_done"]) == ("complete", 4)
    draws = run.samples[:]
    assert draws.shape == (4, 16, 8)
    np.testing.assert_allclose(run.sd, draws.std(axis=0, ddof=1), rtol=1e-3)
    np.testing.assert_allclose(run.best, draws[run.traces["misfit"].argmin()], rtol=1e-6)
    if prior == "smooth":
        dense = DensePosterior(run.field("input")[:], run.field("psf")[:], 0.1, 8.0)
        assert np.abs((run.mean - dense.mean) / dense.sd).max() < 0.02

    longer = hpcdeblur.resume(run.path, samples=6, client=client)
    np.testing.assert_array_equal(longer.samples[:4], draws)
    np.testing.assert_allclose(longer.sd, longer.samples[:].std(axis=0, ddof=1), rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "prior", "noise_model"),
    [
        ("local", "local", "camera"),
        ("grid", "smooth", "constant"),
        ("positive", "positive", "poisson"),
    ],
)
def test_version_2(client, tmp_path, name, prior, noise_model):
    shutil.unpack_archive(Path(__file__).with_name("version-2.zip"), tmp_path)
    run, expected = hpcdeblur.open_run(tmp_path / f"{name}.zarr"), np.load(tmp_path / f"{name}.npz")
    assert run.status["prior"] == prior
    assert run.status["noise_model"] == noise_model
    np.testing.assert_allclose(run.mean, expected["mean"], rtol=1e-6)
    np.testing.assert_allclose(run.sd, expected["sd"], rtol=1e-4)
    assert_noise_map_is_right(name, run)

    draws = hpcdeblur.resume(run.path, samples=3, client=client).samples[:]
    np.testing.assert_array_equal(draws[:2], expected["draws"][:2])
    if prior == "positive":
        # Rounding can tip a Metropolis step, so the next draw may be another of the posterior.
        # Under that, the expected total of N photons is N, with an SD of √N.
        photons = run.field("input")[2:-2, 2:-2].sum()
        assert abs(expected_counts(draws[2]).sum() - photons) < 3 * np.sqrt(photons)
        assert not np.array_equal(draws[2], draws[1])
    else:
        assert np.abs((draws[2] - expected["draws"][2]) / expected["sd"]).max() < 0.05
