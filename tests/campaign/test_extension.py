"""A prior and a noise model that the package does not know. docs/development.md follows this."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from chains import NOISE_SD, PRIOR_PRECISION, assert_exact, small_problem
from dense import DensePosterior
from runs import GIVEN, assert_same_bits

import hpcdeblur
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.noise import NOISE_MODELS
from hpcdeblur.noise.base import Noise
from hpcdeblur.priors import PRIORS
from hpcdeblur.sampling import tiling
from hpcdeblur.sampling.gaussian import GaussianDraw
from hpcdeblur.sampling.prior import Prior

DATA, PSF = small_problem((14, 13))
TOYS = {"prior": "striped", "noise_model": "ramp", "block_size": 7, "keep_every": 1, **GIVEN}


class RestlessDraw(GaussianDraw):
    """Seeds each draw from a hidden random walk, so a resume that lost the walk would differ."""

    bytes_per_pixel = 4

    def hidden_shapes(self, shape):
        return {"walk": shape}

    def step(self, rng, block, state):
        block.hidden["walk"] += rng.standard_normal(block.scene.shape)
        seed = block.hidden["walk"].view(np.uint32).sum()
        return super().step(np.random.default_rng(seed), block, state)


@dataclass(frozen=True)
class Striped(Prior):
    """Every third column may step freely to the next."""

    name = "striped"
    caveat = "Stripes are assumed."
    margin = 2
    draw = RestlessDraw

    weakness: float = 0.1

    def map_shapes(self, blur):
        return {"across": Laplacian(blur.boundary).shapes(blur.shape)[1]}

    def fit_maps(self, problem):
        shape = self.map_shapes(problem.blur)["across"]
        columns = problem.origin[1] + np.indices(shape)[1]
        return {"across": np.where(columns % 3, 1, self.weakness)}

    def operator(self, blur, maps):
        down = np.ones(Laplacian(blur.boundary).shapes(blur.shape)[0], np.float32)
        return Laplacian(blur.boundary, [down, maps["across"]])


@dataclass(frozen=True)
class Ramp(Noise):
    """The SD grows from the top row down."""

    name = "ramp"
    map_names = ("sd",)

    slope: float = 0.0

    @classmethod
    def fit(cls, observation, blur, options):
        found = super().fit(observation, blur, options)
        return found._replace(noise=replace(found.noise, slope=1 / observation.data.shape[0]))

    def fit_maps(self, images, region):
        return {"sd": self.sd * (1 + self.slope * np.mgrid[region][0])}

    def likelihood(self, images):
        return Likelihood(images.data, images.blur, self.sd, images.maps["sd"])


SDS = NOISE_SD * (1 + np.indices(DATA.shape)[0] / len(DATA))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(PRIORS, Striped.name, Striped)
    monkeypatch.setitem(NOISE_MODELS, Ramp.name, Ramp)
    # Small enough for the maps to be fitted in several tiles.
    monkeypatch.setattr(tiling, "_FIT_SIDE", 1)


def test_they_sample_their_dense_posterior_and_are_reported(client, tmp_path):
    run = hpcdeblur.sample(DATA, PSF, samples=120, burn_in=5, client=client, **TOYS)
    weights = np.ones((16, 17)), np.where(np.indices((17, 16))[1] % 3, 1, 0.1)
    dense = DensePosterior(DATA, PSF, SDS, PRIOR_PRECISION, weights=weights)
    assert_exact(run.mean, run.samples[:], dense, batches=20)
    np.testing.assert_allclose(run.field("noise_map")[:], SDS, rtol=1e-6)
    assert (run.status["prior"], run.status["noise_model"]) == ("striped", "ramp")
    assert run.settings["noise_record"] == {"slope": 1 / len(DATA)}
    run.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "striped prior · ramp noise" in page
    assert Striped.caveat in page


def test_they_resume_from_the_middle_of_the_fit_and_of_the_chain(client, tmp_path, monkeypatch):
    data, psf = small_problem((35, 34))
    options = {**TOYS, "block_size": 18, "client": client}
    hpcdeblur.sample(data, psf, store=tmp_path / "whole.zarr", samples=4, **options)

    fitted, fit_maps, limit = [], Striped.fit_maps, 3

    def failing(self, problem):
        if len(fitted) >= limit:
            raise MemoryError
        fitted.append(problem.origin)
        return fit_maps(self, problem)

    monkeypatch.setattr(Striped, "fit_maps", failing)
    with pytest.raises(MemoryError):
        hpcdeblur.sample(data, psf, store=tmp_path / "parts.zarr", samples=2, **options)
    limit = math.inf
    hpcdeblur.resume(tmp_path / "parts.zarr", client=client)
    assert len(fitted) == 4, "a tile that was saved has been fitted again"
    hpcdeblur.resume(tmp_path / "parts.zarr", samples=4, client=client)
    assert_same_bits(tmp_path / "whole.zarr", tmp_path / "parts.zarr")
