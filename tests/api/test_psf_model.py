"""--psf-grid and --psf-error, as users give them."""

import numpy as np
import pytest
from evaluation.phantoms import shapes
from evaluation.quality import psnr
from runs import assert_same_bits
from scipy import ndimage, signal

import hpcdeblur
from hpcdeblur.errors import InputError
from hpcdeblur.io import load_psf
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.psf_grid import PsfGrid


def gaussian(sd, reach=6):
    line = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sd) ** 2)
    return np.outer(line, line) / line.sum() ** 2


STACK = np.array([gaussian(sd) for sd in (0.8, 1.4, 2.0)])
SCENE = shapes(84, count=25)
TRUTH = SCENE[6:-6, 6:-6]
NOISE = np.random.default_rng(0).normal(0, 0.005, TRUTH.shape)
DATA = Blur.of(PsfGrid.of_cells(STACK[None], TRUTH.shape), TRUTH.shape).forward(SCENE) + NOISE
EVEN = signal.convolve2d(SCENE, STACK[1], "valid") + NOISE
DRAWS = np.array([gaussian(sd, 7) for sd in (1.3, 1.35, 1.45, 1.5)])


@pytest.mark.parametrize("method", ["local", "tikhonov", "tv", "cowpath"])
def test_restore_gains_from_a_grid(method):
    single = hpcdeblur.restore(DATA, STACK[1], method=method).image
    grid = hpcdeblur.restore(DATA, STACK, psf_grid="1x3", method=method).image
    assert psnr(grid, TRUTH, 1) > psnr(single, TRUTH, 1) + 1.5


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "local", "noise_model": "camera", "psf_error": 0.03},
        {"prior": "edge", "burn_in": 2, "psf_error": DRAWS},
        {"prior": "adaptive", "edges": np.eye(40, 72) / 2, "noise_sd": 0.005},
    ],
)
def test_a_run_on_blocks_fits_its_data_and_resumes(client, tmp_path, options):
    options = {"psf_grid": (1, 3), "block_size": 40, "overlap": 4, "client": client, **options}
    run = hpcdeblur.sample(DATA[:40], STACK, store=tmp_path / "whole.zarr", samples=2, **options)
    assert np.nanstd(run.field("residual")[:]) < 1.3 * NOISE.std()
    hpcdeblur.sample(DATA[:40], STACK, store=tmp_path / "parts.zarr", samples=1, **options)
    hpcdeblur.resume(tmp_path / "parts.zarr", samples=2, client=client)
    assert_same_bits(tmp_path / "whole.zarr", tmp_path / "parts.zarr")


def test_a_grid_and_its_error_are_reported_and_exported(client, tmp_path):
    # Correlated noise widens every PSF, and the error too.
    data = DATA + 0.05 * ndimage.gaussian_filter(
        np.random.default_rng(1).normal(size=(72, 72)), 0.6
    )
    options = {"psf_grid": "1x3", "psf_error": "4%", "prior": "smooth", "samples": 2}
    run = hpcdeblur.sample(data, STACK, client=client, **options)
    assert run.settings["noise_record"]["taps"] is not None
    np.testing.assert_allclose(run.field("psf")[:], STACK, atol=1e-4)
    run.export("psf", tmp_path / "psf.tif")
    assert load_psf(tmp_path / "psf.tif", data.shape).values.shape[:2] == (1, 3)
    run.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "between 1 × 3 known ones" in page and "Its error of 4% is included" in page


def test_draws_of_the_psf_reach_the_sd_and_the_intervals(client):
    """The SD comes from conditional means, and must still be that of the draws."""
    data = EVEN[:40, :40].copy()
    data[3, 3] = np.nan
    options = {"noise_sd": 0.0005, "prior_precision": 3e4, "samples": 100, "client": client}
    exact = hpcdeblur.sample(data, np.pad(STACK[1], 1), **options)
    run = hpcdeblur.sample(data, STACK[1], psf_error=DRAWS, **options)
    np.testing.assert_allclose(run.mean, exact.mean, atol=0.05 * exact.sd.min())
    spread = np.sqrt(np.mean(np.square(run.samples[:] - run.mean), axis=0))
    widened = spread > 2 * exact.sd
    assert widened.mean() > 0.1
    assert np.median((run.sd / spread)[widened]) == pytest.approx(1, abs=0.1)
    row, column = np.unravel_index(spread[4:-4, 4:-4].argmax(), (32, 32))
    step = np.s_[row + 4 : row + 6, column + 4 : column + 6]
    assert run.region_mean(step).sd > 2 * exact.region_mean(step).sd


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"psf_error": 5}, "share from 0 to 0.5"),
        ({"psf_error": "-0.1"}, "share from 0 to 0.5"),
        ({"psf_error": float("nan")}, "share from 0 to 0.5"),
        ({"psf_error": STACK[0]}, "stack"),
        ({"psf_error": np.roll(DRAWS, 3, axis=1)}, "differ from the PSF"),
        ({"psf_error": 0.1, "infer_precisions": True}, "for detail"),
        ({"psf": STACK, "psf_grid": "1x3", "boundary": "periodic"}, "cannot wrap"),
    ],
)
def test_mistakes_leave_no_store(client, tmp_path, given, cause):
    with pytest.raises(InputError, match=cause):
        hpcdeblur.sample(DATA, **{"psf": STACK[1], **given}, store=tmp_path / "run", client=client)
    assert not any(tmp_path.iterdir())
