"""The positive prior's parameters follow the image."""

import numpy as np
import pytest
from evaluation.positive_chains import likelihood_of, run_positive
from evaluation.positive_reference import draw_scene
from scipy import signal

from hpcdeblur.model.regions import whole
from hpcdeblur.model.shapes import gaussian
from hpcdeblur.priors.positive import Positive
from hpcdeblur.priors.spots import has_sources

PSF = gaussian(1.0) / gaussian(1.0).sum()


def observe(rng, scene, background=0.0):
    counts = rng.poisson(signal.convolve2d(scene, PSF, "valid") + background)
    return likelihood_of(1.0 * counts, PSF, 1.0, background)


def test_the_fit_finds_the_prior_that_made_the_scene():
    rng = np.random.default_rng(0)
    truth = Positive(1.0, 2.0, 0.7, (0.02, 0.0, 300.0), 3.5, 0.004, 60.0, 0.8, 2)
    scene, layers = draw_scene(rng, truth, (120, 120))
    found, _ = Positive.fit(observe(rng, scene), 1.0, None)
    fluxes = (layers["flux"] / (1 + layers["size"]))[layers["flux"] > 0]
    # The faint ones cannot be seen, and a very bright one may be drawn as several.
    assert found.source_density == pytest.approx(len(fluxes) / scene.size, rel=0.4)
    assert 0.4 < found.source_flux / np.median(fluxes) < 2.5
    assert found.precision**0.5 == pytest.approx(truth.laws(1.0)[0].length(3.5), rel=0.25)


def test_only_bright_spots_are_taken_for_sources():
    rng, (rows, columns) = np.random.default_rng(1), np.indices((70, 70))
    star = 1 + 1e6 * ((rows == 30) & (columns == 40))
    scenes = {"flat": 5 + 0 * rows, "star": star, "plate": 2 + 20 * (rows + columns / 3 > 45)}
    found = {}
    for name, scene in scenes.items():
        likelihood = observe(rng, scene)
        found[name] = has_sources([likelihood.photons(whole(likelihood.data.shape))])
    assert found == {"flat": True, "star": True, "plate": False}


def test_a_sky_with_nothing_but_background_may_be_wholly_dark():
    scene = np.zeros((50, 50))
    scene[12, 12] = 200
    likelihood = observe(np.random.default_rng(2), scene, 0.5)
    prior, start = Positive.fit(likelihood, 1.0, None)
    draws, _ = run_positive(prior, likelihood, 60, 30, start)
    empty = draws[:, 25:33, 25:33].sum(axis=(1, 2))
    assert np.quantile(empty, 0.05) == 0 < empty.max()
