import numpy as np
import pytest
import tifffile
import zarr
from chains import NOISE_SD, assert_exact, make_target, run_chain, small_problem
from dense import BOUNDARIES, DensePosterior, blur_matrix, difference_matrix
from evaluation.phantoms import shapes
from runs import GIVEN, assert_same_bits
from scipy import optimize, signal

import hpcdeblur
from hpcdeblur.calibration.precisions import Precisions
from hpcdeblur.calibration.tiles import sample_tiles
from hpcdeblur.errors import InputError
from hpcdeblur.model.shapes import gaussian
from hpcdeblur.priors.adaptive import Adaptive
from hpcdeblur.priors.edge_survey import survey_edges

PSF = gaussian(1.0) / gaussian(1.0).sum()
SCENE = shapes(48, count=8)
TRUTH = SCENE[4:-4, 4:-4]
DATA = signal.convolve2d(SCENE, PSF, "valid") + np.random.default_rng(0).normal(0, 0.01, (40, 40))


def stored_weights(run):
    group = zarr.open_group(run.path, mode="r", use_consolidated=False)
    return [group[f"prior/{name}"][:] for name in ("vertical", "horizontal")]


def test_blocks_sample_the_dense_posterior_of_very_uneven_weights():
    data, psf = small_problem((14, 13))
    rng = np.random.default_rng(0)
    weights = [np.where(rng.random(shape) < 0.2, 1e-3, 1.0) for shape in ((16, 17), (17, 16))]
    target = make_target(data, psf, 7, 1, prior=Adaptive(GIVEN["prior_precision"]), burn_in=10)
    chain = run_chain(
        target, data, 120, prior_maps={"vertical": weights[0], "horizontal": weights[1]}
    )
    dense = DensePosterior(data, psf, NOISE_SD, GIVEN["prior_precision"], weights=weights)
    assert_exact(chain.mean, chain.draws, dense, batches=20)


@pytest.mark.parametrize(("edges", "boundary"), [(None, "extended"), ("tv", "zero")])
def test_an_adaptive_run_matches_the_dense_posterior(client, edges, boundary):
    data = DATA[10:28, 10:26].copy()
    data[3, 4] = np.nan
    options = {"edges": edges, "boundary": boundary, "noise_sd": 0.01, "keep_every": 1}
    run = hpcdeblur.sample(data, PSF, prior="adaptive", samples=80, client=client, **options)
    weights, precision = stored_weights(run), run.settings["prior_precision"]
    assert weights[0].min() < 0.1 < weights[0].max()
    dense = DensePosterior(data, run.field("psf")[:], 0.01, precision, boundary, weights)
    assert_exact(run.mean, run.samples[:], dense, batches=20)


def test_a_saved_edge_map_gives_weights_and_the_likeliest_precision(client, tmp_path):
    data, path = DATA[:24, :24], tmp_path / "edges.tif"
    edges = hpcdeblur.restore(data, PSF, method="depa", noise_sd=0.01, edge_map=path).edges
    options = {"prior": "adaptive", "noise_sd": 0.01, "samples": 1, "client": client}
    run = hpcdeblur.sample(data, PSF, edges=path, **options)
    weights, psf = stored_weights(run), run.field("psf")[:]
    expected = np.pad(np.maximum(1 - edges, 1e-3), len(psf) // 2, "edge")
    np.testing.assert_allclose(weights[0], expected[:-1], atol=1e-6)
    np.testing.assert_allclose(weights[1], expected[:, :-1], atol=1e-6)

    blur, differences = blur_matrix(psf, data.shape) / 0.01, difference_matrix(expected.shape)
    roughness = (differences.T * np.concatenate([w.ravel() for w in weights])) @ differences
    gram, pull = blur.T @ blur, blur.T @ data.ravel() / 0.01

    def deviance(log_precision):
        precision = gram + np.exp(log_precision) * roughness
        fit = pull @ np.linalg.solve(precision, pull)
        return np.linalg.slogdet(precision)[1] - (len(gram) - 1) * log_precision - fit

    best = optimize.minimize_scalar(deviance, bounds=(0, 12), options={"xatol": 0.03}).x
    # One probe counts about 100 modes to within 10%.
    assert abs(np.log(run.settings["prior_precision"]) - best) < 0.3


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_painted_edge_frees_the_step_to_the_next_pixel(client, tmp_path, boundary):
    painted = np.zeros((12, 11), np.uint8)
    painted[5, 6] = 255
    tifffile.imwrite(tmp_path / "painted.tif", painted)
    options = {"edges": str(tmp_path / "painted.tif"), "boundary": boundary, **GIVEN}
    run = hpcdeblur.sample(
        DATA[:12, :11], PSF[3:6, 3:6], prior="adaptive", samples=1, client=client, **options
    )
    assert run.settings["prior_precision"] == GIVEN["prior_precision"]
    weights = np.concatenate([w.ravel() for w in stored_weights(run)])
    margin = int(boundary == "extended")
    shape = 12 + 2 * margin, 11 + 2 * margin
    freed = difference_matrix(shape, boundary)[weights < 1].reshape(2, *shape)
    assert (np.argwhere(freed < 0)[:, 1:] - margin).tolist() == [[5, 6], [5, 6]]


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "adaptive", "edges": np.eye(40) / 2, "block_size": 20},
        {"prior": "edge", "block_size": 20, "chains": 2, "burn_in": 2},
        {"prior": "edge", "boundary": "zero", "burn_in": 2},
    ],
)
def test_a_resumed_run_has_the_same_bits(client, tmp_path, options):
    options = {"keep_every": 1, "client": client, **options}
    hpcdeblur.sample(DATA, PSF, store=tmp_path / "whole.zarr", samples=4, **options)
    hpcdeblur.sample(DATA, PSF, store=tmp_path / "parts.zarr", samples=2, **options)
    hpcdeblur.resume(tmp_path / "parts.zarr", samples=4, client=client)
    assert_same_bits(tmp_path / "whole.zarr", tmp_path / "parts.zarr")


def test_damaged_momenta_send_a_run_back_a_checkpoint(client, tmp_path, caplog):
    options = {"prior": "edge", "burn_in": 0, "keep_every": 1, "client": client}
    hpcdeblur.sample(DATA, PSF, store=tmp_path / "whole.zarr", samples=5, **options)
    hpcdeblur.sample(DATA, PSF, store=tmp_path / "a.zarr", samples=4, checkpoint_every=2, **options)
    max(tmp_path.glob("a.zarr/checkpoints/*/momenta/c/0/0/0/0/0/0")).unlink()
    hpcdeblur.resume(tmp_path / "a.zarr", samples=5, client=client)
    assert "Going back a checkpoint" in caplog.text
    assert_same_bits(tmp_path / "whole.zarr", tmp_path / "a.zarr")


def test_the_edge_prior_sharpens_edges_and_doubts_them(client):
    smooth = hpcdeblur.sample(DATA, PSF, prior="smooth", samples=1, client=client)
    run = hpcdeblur.sample(DATA, PSF, prior="edge", samples=100, keep_every=0, client=client)
    assert np.sum((run.mean - TRUTH) ** 2) < 10**-0.2 * np.sum((smooth.mean - TRUTH) ** 2)
    is_edge = np.hypot(*np.gradient(TRUTH)) > 0.05
    assert np.mean(run.sd[is_edge]) > 1.5 * np.median(run.sd[~is_edge])
    assert all(is_edge[i, j] for i, j in run.settings["edge_pixels"])
    assert "pixel edge 1" in run.traces


@pytest.mark.parametrize("prior", ["adaptive", "edge"])
def test_units_change_nothing(client, prior):
    options = {"prior": prior, "samples": 2, "burn_in": 0, "client": client}
    data = DATA[:28, :28]
    plain = hpcdeblur.sample(data, PSF, **options)
    for scale, offset in (1e-6, 0), (1e6, 6e10):
        run = hpcdeblur.sample(data * scale + offset, PSF, **options)
        gap = np.abs((run.mean - offset) / scale - plain.mean) / plain.sd.mean()
        # Rounding may tip one pixel into another Gaussian of the mixture.
        assert np.median(gap) < 0.01


def test_higher_edges_get_wider_gaussians_and_longer_burn_in_but_hot_pixels_do_not():
    def survey(height, hot=0.0):
        image = np.random.default_rng(0).normal(size=(64, 64))
        image[:, 40:] += height
        image[10, 10] += hot
        return survey_edges(sample_tiles(image, None, 64), Precisions(1.0, 0.01))

    surveys = [survey(height) for height in (0, 120, 300, 1e9)]
    assert [found[:2] for found in surveys] == [(3, 60), (3, 100), (4, 240), (6, 300)]
    assert survey(120, hot=1e6) == surveys[1]


@pytest.mark.parametrize("prior", ["adaptive", "edge"])
def test_a_constant_image_is_sampled_if_its_precisions_are_given(client, prior):
    options = {"prior": prior, "samples": 2, "burn_in": 0, "client": client, **GIVEN}
    run = hpcdeblur.sample(np.full((20, 20), 7.0), PSF, **options)
    assert abs(run.mean.mean() - 7) < NOISE_SD


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "edge", "infer_precisions": True}, "needs a Gaussian prior"),
        ({"prior": "edge", "edges": "tv"}, "is for --prior adaptive"),
        ({"prior": "adaptive", "edges": "rhea"}, "depa, tv or a file"),
        ({"prior": "adaptive", "edges": np.zeros((40, 39))}, "one grey image of 40"),
        ({"prior": "adaptive", "edges": np.full((40, 40), 1.5)}, "from 0 .flat. to 1"),
        ({"prior": "adaptive", "edges": np.full((40, 40), np.nan)}, "fill any gaps"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(client, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        hpcdeblur.sample(DATA, PSF, store=tmp_path / "run.zarr", client=client, **options)
    assert not list(tmp_path.iterdir())
