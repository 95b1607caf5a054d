import numpy as np
import pytest
from dense import blur_matrix, difference_matrix, lopsided_psf, scene_shape
from scipy import linalg

from hpcdeblur.calibration.selection import smooth_terms, survey
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.problem import Likelihood

SHAPE, NOISE_SD, PRIOR_PRECISION = (14, 17), 0.1, 2.0
SYMMETRIC = np.outer([1, 2, 1], [1, 4, 6, 4, 1]) / 64


def select(case, data, rule):
    return survey([case.problem(data)], [rule])[0].best(rule)


class Case:
    """A small problem, and its misfit and influence matrix from dense algebra."""

    def __init__(self, psf, boundary, weighted=False):
        rng = np.random.default_rng(1)
        blur = blur_matrix(psf, SHAPE, boundary)
        differences = difference_matrix(scene_shape(psf, SHAPE, boundary), boundary)
        self.structure = differences.T @ differences
        increments = rng.standard_normal(len(differences)) / np.sqrt(PRIOR_PRECISION)
        scene = linalg.lstsq(differences, increments, 1e-9)[0] + 1000 * (boundary != "zero")
        weights = rng.uniform(0.5, 2, SHAPE) if weighted else np.ones(SHAPE)
        self.data = (blur @ scene).reshape(SHAPE) + rng.normal(0, NOISE_SD / np.sqrt(weights))
        if weighted:
            weights[3:6, 4:6], self.data[3:6, 4:6] = 0, np.nan
        seen = weights.ravel() > 0
        root = np.sqrt(weights.ravel()[seen]) / NOISE_SD
        self.blur, self.whitened = root[:, None] * blur[seen], root * self.data.ravel()[seen]
        self.operator = Blur(Kernel(psf), SHAPE, BOUNDARIES[boundary])
        self.noise_map = NOISE_SD / np.sqrt(np.where(weights, weights, 1)) if weighted else None
        gram = self.blur.T @ self.blur
        self.shares, vectors = linalg.eigh(gram, gram + self.structure)
        self.images = self.blur @ vectors

    def problem(self, data):
        return Likelihood(data, self.operator, NOISE_SD, self.noise_map).problem(PRIOR_PRECISION)

    def influence(self, prior_precision):
        eigenvalues = self.shares + prior_precision * (1 - self.shares)
        return (self.images / eigenvalues) @ self.images.T

    def misfit(self, influence):
        return np.sum((influence @ self.whitened - self.whitened) ** 2)

    def score(self, rule, prior_precision):
        influence = self.influence(prior_precision)
        misfit, trace, pixels = self.misfit(influence), np.trace(influence), len(influence)
        return {
            "gcv": misfit / (pixels - trace) ** 2,
            "upre": misfit + 2 * trace,
            "dp": abs(misfit - pixels),
        }[rule]

    def best(self, rule):
        grid = np.geomspace(1e-2, 1e3, 30)
        centre = min(grid, key=lambda value: self.score(rule, value))
        return min(centre * np.geomspace(0.6, 1.6, 60), key=lambda value: self.score(rule, value))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_misfit_and_trace_match_the_dense_influence_matrix(boundary, weighted):
    case = Case(lopsided_psf(), boundary, weighted)
    precision = case.blur.T @ case.blur + PRIOR_PRECISION * case.structure
    influence = case.blur @ np.linalg.solve(precision, case.blur.T)
    misfit, pixels, trace = smooth_terms(case.problem(case.data))
    assert pixels == len(influence)
    assert misfit == pytest.approx(case.misfit(influence), rel=2e-3)
    scatter = np.sqrt(2 * (np.sum(influence**2) - np.sum(np.diag(influence) ** 2)) / 16)
    exact = boundary == "periodic" and not weighted
    assert trace == pytest.approx(np.trace(influence), abs=1e-8 if exact else 4 * scatter)


@pytest.mark.parametrize("rule", ["gcv", "upre", "dp"])
@pytest.mark.parametrize(
    ("psf", "boundary"), [(lopsided_psf(), "periodic"), (SYMMETRIC, "reflect")]
)
def test_rules_match_their_dense_formulas_under_a_transform(psf, boundary, rule):
    case = Case(psf, boundary)
    choice = select(case, case.data, rule)
    assert choice.side == 0
    assert choice.prior_precision == pytest.approx(case.best(rule), rel=0.02)


@pytest.mark.parametrize(("rule", "slack"), [("gcv", 0.2), ("upre", 0.1), ("dp", 0.02)])
def test_rules_match_their_dense_formulas_with_random_traces(rule, slack):
    case = Case(SYMMETRIC, "extended")
    choice = select(case, case.data, rule)
    assert choice.prior_precision == pytest.approx(case.best(rule), rel=slack)


def test_a_rule_without_an_optimum_says_which_way_it_ran():
    case = Case(SYMMETRIC, "reflect")
    assert select(case, case.data * 1e-3, "dp").side == 1
