"""Whole runs on photon counts: the choice, the store, resuming, the report and refusals."""

import numpy as np
import pytest
from runs import assert_same_bits
from scipy import ndimage, stats

import hpcdeblur
from hpcdeblur.calibration.tiles import count_tiles
from hpcdeblur.diagnostics.counts import CountSums, check_counts
from hpcdeblur.model.photons import quantile_residual
from hpcdeblur.noise.poisson import looks_like_counts

PSF, SHAPE, SOURCE = "gaussian:1", (44, 60), np.s_[17:24, 27:34]
#: In the units of an X-ray telescope's exposure map.
EXPOSURE = np.broadcast_to(np.linspace(1e10, 3e10, SHAPE[1]), SHAPE).copy()
EXPOSURE[:4, :9] = 0
BACKGROUND = np.broadcast_to(np.linspace(0.1, 1, SHAPE[0])[:, None], SHAPE)
SCENE = np.full(SHAPE, 2e-11)
SCENE[20, 30] = 2e-8
COUNTS = np.random.default_rng(0).poisson(EXPOSURE * ndimage.gaussian_filter(SCENE, 1) + BACKGROUND)
GIVEN = {"flat": EXPOSURE, "background": BACKGROUND, "burn_in": 20}


@pytest.fixture(scope="module")
def run(client):
    return hpcdeblur.sample(COUNTS, PSF, samples=60, **GIVEN, client=client)


def test_the_exposure_and_the_background_belong_to_the_model(run):
    assert (run.status["noise_model"], run.status["prior"]) == ("poisson", "positive")
    np.testing.assert_array_equal(run.field("input"), np.where(EXPOSURE > 0, COUNTS, np.nan))
    for region in SOURCE, np.s_[28:, :]:
        found = run.region_mean(region)
        assert abs(found.mean - SCENE[region].mean()) < 3.5 * found.sd < 0.5 * found.mean
    flux = run.traces["brightest source"]
    assert flux.mean() == pytest.approx(2e-8, rel=0.2)
    expected = COUNTS - np.asarray(run.field("residual"))
    assert np.nansum(expected) == pytest.approx(COUNTS[EXPOSURE > 0].sum(), rel=0.02)
    np.testing.assert_allclose(np.square(run.field("noise_map")), expected, rtol=1e-3)


@pytest.mark.parametrize("level", [0.9, 0.999])
def test_nothing_is_negative(run, level):
    for name in "samples", "mean", "best", "lower":
        assert np.asarray(run.field(name, level=level)).min() >= 0
    assert run.line_out((20, 0), (20, 59), level=level).lower.min() >= 0


def test_the_report_judges_the_counts(run, tmp_path):
    run.report(tmp_path / "report.html")
    page = " ".join((tmp_path / "report.html").read_text().split())
    assert "The counts lie about the fit as photons would" in page
    assert "The brightest source" in page


def test_counts_are_recognised_and_resume_to_the_same_bits(tmp_path, client):
    options = {"block_size": 30, "burn_in": 4, "psf_error": 0.05, "client": client}
    whole = hpcdeblur.sample(COUNTS, PSF, store=tmp_path / "a.zarr", samples=5, **options)
    hpcdeblur.sample(COUNTS, PSF, store=tmp_path / "b.zarr", samples=2, **options)
    hpcdeblur.resume(tmp_path / "b.zarr", samples=5, client=client)
    assert (whole.status["noise_model"], whole.settings["block_size"]) == ("poisson", [44, 30])
    assert_same_bits(tmp_path / "a.zarr", tmp_path / "b.zarr")


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (COUNTS, {"noise_sd": 1}, "--noise-sd does not go with"),
        (COUNTS, {"prior": "edge"}, "--prior edge does not go with"),
        (COUNTS, {"boundary": "periodic"}, "--boundary periodic does not go with"),
        (COUNTS, {"dark": BACKGROUND}, "as --background"),
        (COUNTS, {"background": -1}, "not negative"),
        (COUNTS, {"background": BACKGROUND[1:]}, "The background is 43"),
        (COUNTS, {"flat": 0 * EXPOSURE}, "No pixel"),
        (COUNTS - 1, {}, "holds -1"),
        (COUNTS / 4, {}, "whole numbers"),
        (0 * COUNTS, {}, "no photons"),
    ],
)
def test_a_mistake_is_refused_and_leaves_nothing(image, options, message, tmp_path, client):
    with pytest.raises(hpcdeblur.InputError, match=message):
        hpcdeblur.sample(
            image, PSF, store=tmp_path / "a.zarr", noise_model="poisson", **options, client=client
        )
    assert not list(tmp_path.iterdir())


def test_other_commands_take_the_noise_model_or_say_why_not():
    named, implied = (
        hpcdeblur.restore(COUNTS, PSF, iterations=2, **{key: "poisson"})
        for key in ("method", "noise_model")
    )
    np.testing.assert_array_equal(named.image, implied.image)
    with pytest.raises(hpcdeblur.InputError, match="is for run"):
        hpcdeblur.calibrate(COUNTS, PSF, noise_model="poisson")


def test_only_photon_counts_look_like_them():
    rng, (rows, columns) = np.random.default_rng(1), np.indices((128, 128))
    disc = np.hypot(rows - 60, columns - 70) < 40
    light = ndimage.gaussian_filter(0.5 + disc + 300 * (rng.random(disc.shape) < 1e-3), 1.2)
    for level in 0.1, 1, 10:
        assert looks_like_counts(rng.poisson(level * light))
    spot = np.hypot(rows - 60, columns - 70) < 16
    others = {
        "phantom": 1 * disc,
        "speckle": 1 * (rng.random(disc.shape) < 0.2),
        "gain": 2 * rng.poisson(light),
        "offset": 5 + rng.poisson(light),
        "high offset": np.rint(rng.normal(100, 10, disc.shape)),
        "dark photograph": np.rint(np.maximum(rng.normal(8 * light, 1.5), 0)),
        "denoised": np.rint(ndimage.gaussian_filter(1.0 * rng.poisson(9 * light), 0.6)),
        "night photograph": np.rint(
            np.maximum(rng.normal(90 * ndimage.gaussian_filter(1.0 * spot, 2), 0.8), 0)
        ),
        "scaled": rng.poisson(light) * 1.01,
    }
    assert [name for name, image in others.items() if looks_like_counts(image)] == []


@pytest.mark.parametrize("sky", [0, 0.3])
@pytest.mark.parametrize("corner", [(5, 900), (470, 300), (940, 940)])
def test_the_one_patch_that_shows_anything_is_sampled(sky, corner):
    rate, patch = np.full((1000, 1000), float(sky)), tuple(slice(n, n + 50) for n in corner)
    rate[patch] += 3
    counts = np.random.default_rng(0).poisson(rate)
    assert looks_like_counts(counts)
    assert any(
        rate[tile.region].mean() > sky + 0.05 for tile in count_tiles(counts, None, 192, 512**2)
    )


@pytest.mark.parametrize("expected", [0.05, 3.0, 1e4])
def test_quantile_residuals_are_normal(expected):
    rng = np.random.default_rng(2)
    found = quantile_residual(rng, rng.poisson(expected, 5000), np.full(5000, expected))
    assert stats.kstest(found, "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("gain", "fitted", "warning"), [(1, 4, None), (2, 4, "times their mean"), (1, 4.3, "expects")]
)
def test_counts_that_are_not_as_fitted_get_a_warning(gain, fitted, warning):
    rng, sums = np.random.default_rng(3), CountSums(4.0)
    counts, expected = gain * rng.poisson(4 / gain, (100, 100)), np.full((100, 100), fitted)
    sums.add(counts, expected)
    binned = quantile_residual(rng, counts, expected)
    found = check_counts(sums, binned, 1, sums.deviance / sums.pixels).warnings
    assert warning in found[0] if warning else not found


def test_a_large_image_is_started_tile_by_tile(client, monkeypatch):
    """One of the tiles holds no data at all."""
    monkeypatch.setattr("hpcdeblur.priors.positive._FIT_PIXELS", 1000)
    monkeypatch.setattr("hpcdeblur.sampling.tiling._FIT_SIDE", 30)
    monkeypatch.setattr("hpcdeblur.priors.positive.Positive.margin", 4)
    monkeypatch.setattr("hpcdeblur.priors.positive_fit._FIT_ROUNDS", 10)
    counts = np.pad(1.0 * COUNTS, ((0, 0), (0, 60)), constant_values=np.nan)
    # Nor has the background any value there.
    run = hpcdeblur.sample(
        counts, PSF, background=0 * counts, samples=10, burn_in=10, client=client
    )
    sky = COUNTS[10:17, 27:34].mean()
    assert run.region_mean(SOURCE).mean == pytest.approx(COUNTS[SOURCE].mean(), abs=sky)
    assert np.isfinite(run.sd).all()
