"""The sampler for photon counts, against a plain sampler and against its own prior."""

from dataclasses import replace

import numpy as np
import pytest
from chains import FALSE_ALARM
from evaluation.positive_chains import (
    TINY_PRIOR,
    disagreement,
    likelihood_of,
    run_positive,
    tiny_problem,
)
from evaluation.positive_reference import draw_scene, reference_draws
from scipy import signal, stats

from hpcdeblur.model.psf_grid import PsfGrid
from hpcdeblur.model.regions import whole, within
from hpcdeblur.priors.positive import Positive
from hpcdeblur.priors.sources import LAYERS, Effort, Sources, to_table

CLOUDY = Positive(9.0, 0.5, 0.3, (0.02, 2.0, 10.0), 0.8, 0.008, 8.0, 0.5, 3)


def grid_of_psfs(rng, shape):
    values = rng.random((2, 3, 4, 5)) ** 3
    return PsfGrid.of_cells(values / values.sum(axis=(2, 3), keepdims=True), shape)


def assert_from_prior(law, table):
    """Sources' fluxes, places and sizes. They must be independent draws."""
    flux, row, column, size = table.T
    uniform = flux / (flux + law.median * (1 + size)), (row + 0.5) % 1, (column + 0.5) % 1
    for values in (*uniform, size[size > 0] / law.largest):
        assert stats.kstest(values, "uniform").pvalue > FALSE_ALARM
    assert stats.binomtest(np.sum(size == 0), len(size), law.point_share).pvalue > FALSE_ALARM


@pytest.fixture(scope="module")
def reference():
    return reference_draws(0, TINY_PRIOR, *tiny_problem(), sweeps=16_000, thin=8)[100:, :-1, 1:-1]


@pytest.mark.parametrize(("tiles", "draws"), [((None, None), 500), ((5, 0), 240)])
def test_draws_agree_with_a_plain_sampler(reference, tiles, draws):
    found, blocks = run_positive(TINY_PRIOR, likelihood_of(*tiny_problem()), draws, 40, tiles=tiles)
    assert len(blocks) == (4 if tiles[0] else 1)
    assert found.min() >= 0
    errors = disagreement(found, reference)
    assert np.abs(errors).max() < stats.t.isf(FALSE_ALARM / 2 / errors.size, 19)
    assert np.sqrt(np.mean(errors**2)) < 1.4


def test_the_comparison_sees_a_background_that_was_left_out(reference):
    found, _ = run_positive(TINY_PRIOR, likelihood_of(*tiny_problem()[:3]), 200, 40)
    assert np.sqrt(np.mean(disagreement(found, reference) ** 2)) > 1.4


def test_sources_are_drawn_and_blurred_as_written_out():
    rng, shape = np.random.default_rng(0), (30, 41)
    counts = 1.0 * rng.poisson(1, shape)
    photons = likelihood_of(counts, grid_of_psfs(rng, shape)).photons(whole(shape))
    scene, layers = draw_scene(rng, replace(CLOUDY, knee=0.0), photons.blur.shape)
    layers, (_, law) = {name: layers[name].astype("f4") for name in LAYERS}, CLOUDY.laws(1.0)
    np.testing.assert_allclose(law.light(layers), scene, rtol=1e-4, atol=1e-5)
    rate = law.with_sources(photons, law.view(photons), np.zeros(shape), layers)
    np.testing.assert_allclose(rate, photons.blur.forward(scene) * (counts > 0), 1e-4, 1e-5)


def test_without_data_splits_and_merges_keep_the_sources_prior():
    """Births are rare here, so that the other moves decide how many sources there are."""
    rng, shape, law = np.random.default_rng(1), (12, 12), Sources(0.04, 5.0, 0.4, 2)
    photons = likelihood_of(np.full(shape, np.nan), np.ones((1, 1))).photons(whole(shape))
    layers, view = {name: np.zeros(shape, "f4") for name in LAYERS}, law.view(photons)
    effort, tables = Effort(np.full(shape, 1e-4, "f4"), 1, 120), []
    for _ in range(1700):
        law.draw(rng, photons, view, photons.background, layers, whole(shape), effort)
        tables.append(to_table(layers))
    numbers = np.reshape([len(table) for table in tables[100:]], (20, -1)).mean(axis=1)
    assert stats.ttest_1samp(numbers, 144 * law.density).pvalue > FALSE_ALARM
    assert stats.sem(numbers) < 0.08 * numbers.mean()
    assert_from_prior(law, np.vstack(tables[100::25]))


def test_a_chain_from_the_truth_stays_in_the_prior():
    """The truth is an exact draw from its own posterior. So is every later state, on any blocks."""
    rng, shape = np.random.default_rng(2), (160, 150)
    blank = likelihood_of(np.zeros(shape), psf := grid_of_psfs(rng, shape))
    scene, truth = draw_scene(rng, CLOUDY, blank.blur.shape)
    exposure = np.linspace(0.2, 2, shape[1])
    counts = 1.0 * rng.poisson(exposure * blank.blur.forward(scene) + 0.1)
    likelihood = likelihood_of(counts, psf, exposure, 0.1)
    draws, blocks = run_positive(CLOUDY, likelihood, 20, 0, truth, (80, 8))

    tiling, end = blocks[0, 0].target.tiling, {name: np.empty(scene.shape, "f4") for name in truth}
    for name, values in end.items():
        for index, block in blocks.items():
            core = tiling.core(index)
            values[core] = block.hidden[name][within(core, tiling.patch(index))]
        for index, block in blocks.items():
            np.testing.assert_array_equal(block.hidden[name], values[tiling.patch(index)])
    diffuse, law = CLOUDY.laws(1.0)
    light = diffuse.light(end["field"]) + law.light(end)
    np.testing.assert_allclose(draws[-1], light[blank.blur.frame], rtol=1e-5)
    assert np.mean(end["flux"][truth["flux"] > 0] == 0) > 0.5, "the sources have not moved"

    field, table = end["field"].astype(float) - diffuse.level, to_table(end)
    assert_from_prior(law, table)
    assert stats.binomtest(len(table), field.size, law.density).pvalue > FALSE_ALARM
    rough = signal.convolve2d(np.pad(field, 1, "edge"), [[0, 1, 0], [1, -4, 1], [0, 1, 0]], "valid")
    energy = np.dot(diffuse.weights, [np.sum(v) for v in (field**2, -field * rough, rough**2)])
    assert abs(energy / field.size - 1) < stats.norm.isf(FALSE_ALARM / 2) * np.sqrt(2 / field.size)
    moved = np.diff(end["field"] - truth["field"])
    assert np.std(moved) > np.std(np.diff(truth["field"])), "the field has not moved"
