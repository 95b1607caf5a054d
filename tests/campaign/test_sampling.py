import shutil
import warnings

import dask.array as da
import numpy as np
import pytest
import xarray
import zarr
from chains import NOISE_SD, PRIOR_PRECISION, assert_exact, make_target, run_chain, small_problem
from dense import DensePosterior
from runs import GIVEN, assert_same_bits
from scipy import signal

import hpcdeblur
from hpcdeblur.campaign.placement import place, useful_workers
from hpcdeblur.errors import InputError
from hpcdeblur.sampling.variance import denoise

DATA, PSF = small_problem((47, 41))
OPTIONS = {**GIVEN, "block_size": 11, "keep_every": 1, "seed": 5}


@pytest.mark.parametrize("infer", [False, True])
def test_workers_give_the_bits_of_one_process(client, infer):
    """So every test of exactness on the serial chain holds for the distributed one."""
    options = {"infer_precisions": infer, "burn_in": 2}
    run = hpcdeblur.sample(DATA, PSF, client=client, samples=7, chains=2, **OPTIONS, **options)
    target, draws = make_target(DATA, run.field("psf")[:], 11, seed=5, **options), run.samples[:]
    assert target.tiling.counts == (4, 3)
    chains = [run_chain(target, DATA, 7, chain) for chain in range(2)]
    for number, chain in enumerate(chains):
        np.testing.assert_array_equal(draws[number::2], chain.draws)
        np.testing.assert_array_equal(run.traces["noise_sd"][number], chain.traces["noise_sd"])
        np.testing.assert_array_equal(run.traces["pixel corner 2"][number], chain.draws[:, -1, -1])

    variance = draws.var(axis=0, ddof=1) if infer else np.mean((draws - run.mean) ** 2, axis=0)
    np.testing.assert_allclose(run.sd**2, denoise(variance, 14 - infer), rtol=2e-5)
    np.testing.assert_allclose(run.mean, draws.mean(axis=0) if infer else chains[0].mean, atol=1e-9)
    np.testing.assert_array_equal(run.best, draws[run.traces["misfit"].T.argmin()])


def test_a_stored_run_matches_the_dense_posterior(client):
    data, psf = small_problem((12, 11))
    run = hpcdeblur.sample(data, psf, client=client, samples=400, keep_every=1, **GIVEN)
    assert_exact(run.mean, run.samples[:], DensePosterior(data, psf, NOISE_SD, PRIOR_PRECISION))


def test_the_distributed_mean_matches_the_dense_one(client):
    data, psf = small_problem((43, 41))
    run = hpcdeblur.sample(data, psf, client=client, samples=1, block_size=20, **GIVEN)
    dense = DensePosterior(data, psf, NOISE_SD, PRIOR_PRECISION)
    assert np.abs((run.mean - dense.mean) / dense.sd).max() < 0.02


def test_the_misfit_is_that_of_the_whole_draw(client):
    psf = np.array([[1.0]])
    run = hpcdeblur.sample(DATA, psf, client=client, samples=3, **OPTIONS)
    misfits = np.mean((run.samples[:] - DATA) ** 2, axis=(1, 2)) / NOISE_SD**2
    np.testing.assert_allclose(run.traces["misfit"][0], misfits, rtol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"infer_precisions": True, "burn_in": 3}, {"boundary": "periodic", "chains": 2}]
)
def test_a_moved_run_extends_to_the_same_bits(client, tmp_path, options):
    options = {**OPTIONS, **options, "keep_every": 2, "client": client}
    hpcdeblur.sample(DATA, PSF, store=tmp_path / "whole.zarr", samples=9, **options)
    hpcdeblur.sample(DATA, PSF, store=tmp_path / "a.zarr", samples=3, checkpoint_every=2, **options)
    shutil.move(tmp_path / "a.zarr", tmp_path / "b.zarr")
    run = hpcdeblur.resume(tmp_path / "b.zarr", samples=9, client=client)
    assert run.status["state"] == "complete"
    assert_same_bits(tmp_path / "whole.zarr", tmp_path / "b.zarr")
    with pytest.raises(InputError, match="9 draws already"):
        hpcdeblur.resume(tmp_path / "b.zarr", samples=4, client=client)


def test_plain_zarr_and_xarray_open_a_run(client, tmp_path):
    image = da.from_array(DATA, chunks=20)
    run = hpcdeblur.sample(
        image, PSF, store=tmp_path / "r.zarr", samples=4, client=client, **OPTIONS
    )
    with warnings.catch_warnings(action="error"):
        dataset, group = xarray.open_zarr(run.path), zarr.open_group(run.path, mode="r")
    assert dataset["sd"].dims == ("y", "x")
    assert dict(dataset["samples"].sizes) == {"kept": 4, "y": 47, "x": 41}
    for name in "input", "mean", "sd", "best", "samples", "noise_sd":
        np.testing.assert_array_equal(dataset[name].to_numpy(), run.field(name)[:])
        np.testing.assert_array_equal(group[name][:], run.field(name)[:])


def test_until_rhat_finishes_early_and_stays_finished(client):
    psf = np.outer(*[signal.windows.gaussian(5, 1)] * 2)
    run = hpcdeblur.sample(
        DATA, psf, client=client, boundary="reflect", infer_precisions=True, until_rhat=1.1
    )
    status = run.status
    assert status["state"] == "complete"
    assert status["samples_done"] == status["samples_target"] < 200
    assert status["diagnostics"]["worst_rhat"] < 1.1
    assert (
        hpcdeblur.resume(run.path, client=client).status["samples_done"] == status["samples_done"]
    )


@pytest.mark.parametrize("workers", [1, 2, 3, 4, 16, 100])
def test_every_block_gets_one_worker_and_every_worker_all_colours(workers):
    tiling = make_target(np.zeros((96, 96)), PSF, 12).tiling
    shares = place(tiling, 2, workers)
    assert len(shares) == min(workers, useful_workers(tiling, 2))
    assert sorted(key for keys in shares for key in keys) == sorted(
        (c, i) for c in (0, 1) for i in tiling.blocks
    )
    assert max(map(len, shares)) - min(map(len, shares)) <= 4
    assert all(len({(i % 2, j % 2) for _, (i, j) in keys}) == 4 for keys in shares)
