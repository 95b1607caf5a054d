from dataclasses import replace

import numpy as np
import pytest
from dense import lopsided_psf, matrix
from scipy import ndimage

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.field import Field
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.regions import extent, whole
from hpcdeblur.solvers.boundary_factors import Span
from hpcdeblur.solvers.cg import conjugate_gradients
from hpcdeblur.solvers.solve import TOLERANCE, solve
from hpcdeblur.solvers.stencil import Stencil
from hpcdeblur.solvers.window import WindowSolver


def moffat(width):
    radius = np.hypot(*(np.indices((width, width)) - width // 2))
    psf = (1 + (6 * radius / (width - 1)) ** 2) ** -2
    return psf / psf.sum()


def check(operator, window=None, **options):
    """Solve for a known answer that is spread like a draw, and bound the error's energy."""
    window = window or whole(operator.blur.shape)
    rng = np.random.default_rng(0)

    def apply(values):
        scene = np.zeros(operator.blur.shape)
        scene[window] = values
        return operator.apply(scene)[window]

    truth = rng.normal(size=extent(window))
    truth *= np.sqrt(truth.size / np.vdot(truth, apply(truth)))
    solution, info = solve(operator, apply(truth), window, **options)
    error = solution - truth
    assert info.converged
    # The stopping rule only estimates the error, so allow it a small factor.
    assert np.sqrt(np.vdot(error, apply(error)) / truth.size) < 2 * TOLERANCE
    return info


def random_window(rng, seed):
    blur = Blur(Kernel(lopsided_psf(rng.integers(1, 9, 2), seed)), tuple(rng.integers(1, 110, 2)))
    window = tuple(
        slice(rng.integers(0, n // 4 + 1), n - rng.integers(0, n // 4 + 1)) for n in blur.shape
    )
    return blur, window


@pytest.mark.parametrize("seed", range(12))
def test_any_window_of_any_scene(seed):
    rng = np.random.default_rng(seed)
    blur, window = random_window(rng, seed)
    check(PrecisionOperator(blur, Laplacian(), 1e4, 10 ** rng.uniform(-1, 4)), window)


@pytest.mark.parametrize(
    "window", [np.s_[16:150, 16:140], np.s_[0:150, 16:140], np.s_[0:166, 0:156]]
)
@pytest.mark.parametrize("drift", [1.0, 1.04])
def test_one_pass_solves_interior_edge_and_corner_blocks(window, drift):
    operator = PrecisionOperator(
        Blur(Kernel(moffat(17)), (150, 140)), Laplacian(), 1.0, 0.0025 * drift
    )
    assert check(operator, window, anchor=0.0025).iterations == 1


@pytest.mark.parametrize("seed", range(16))
def test_a_field_whose_weights_span_decades_on_any_window(seed):
    rng = np.random.default_rng(seed)
    blur, window = random_window(rng, seed)

    def patchy(shape):
        logs = ndimage.gaussian_filter(rng.normal(size=shape), 2)
        return np.exp(8 * logs).astype(np.float32)

    links = Laplacian(weights=[patchy(shape) for shape in Laplacian().shapes(blur.shape)])
    field = Field(links, pixel_weights=patchy(blur.shape) if seed % 4 == 0 else None)
    weights = patchy(blur.data_shape) * (rng.random(blur.data_shape) > 0.05)
    operator = PrecisionOperator(blur, field, 1.0, 10 ** rng.uniform(-3, 0), weights)
    assert check(operator, window).iterations < 150


def test_a_large_window_that_needs_a_second_pass_gets_it():
    psf = np.outer(*[np.exp(-(np.linspace(-3, 3, 17) ** 2) / 2)] * 2)
    operator = PrecisionOperator(Blur(Kernel(psf / psf.sum()), (300, 280)), Laplacian(), 1.0, 1e-4)
    assert check(operator).iterations > 1


@pytest.mark.parametrize("ratio", [3e-5, 3e-4, 0.0025])
@pytest.mark.parametrize(
    "psf", [np.hypot(*np.mgrid[-5:6, -5:6]) <= 5, np.eye(9, 8), np.ones((1, 15))]
)
def test_discs_and_streaks_converge_by_iteration(psf, ratio):
    operator = PrecisionOperator(Blur(Kernel(psf / psf.sum()), (150, 140)), Laplacian(), 1.0, ratio)
    assert check(operator, np.s_[0:140, 14:140]).iterations > 4


def test_a_psf_too_wide_for_dense_corners():
    operator = PrecisionOperator(Blur(Kernel(moffat(49)), (130, 120)), Laplacian(), 1.0, 0.0025)
    assert check(operator).iterations <= 3


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_weights_under_every_boundary(boundary):
    rng = np.random.default_rng(0)
    blur = Blur(Kernel(lopsided_psf()), (50, 61), BOUNDARIES[boundary])
    increments = Laplacian(BOUNDARIES[boundary]).increments(np.zeros(blur.shape))
    prior = Laplacian(BOUNDARIES[boundary], [rng.uniform(0.1, 1, d.shape) for d in increments])
    check(PrecisionOperator(blur, prior, 1e12, 1e10, rng.uniform(0.2, 3, (50, 61))))


def test_masked_corners_take_few_iterations():
    inside = np.hypot(*(np.indices((180, 180)) - 90)) < 85
    operator = PrecisionOperator(
        Blur(Kernel(moffat(17)), (180, 180)), Laplacian(), 1, 0.0025, 1.0 * inside
    )
    assert check(operator).iterations < 25


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("ratio", [2.5e-3, 1e-6])
def test_one_dead_pixel_under_a_sharp_psf_is_solved_for(boundary, ratio):
    """Its residual is tiny beside the goal of a large window, although its error is a whole SD."""
    weights, psf = np.ones((200, 200), np.float32), np.outer([1, 8, 1], [1, 8, 1]) / 100
    weights[90, 90] = 0
    operator = PrecisionOperator(
        Blur(Kernel(psf), (200, 200), BOUNDARIES[boundary]),
        Laplacian(BOUNDARIES[boundary]),
        1.0,
        ratio,
        weights,
    )
    datum = np.zeros((200, 200))
    datum[90, 90] = 1
    # The scene whose blur is seen by the dead pixel alone is the softest mode of H.
    truth = solve(
        replace(operator, data_weights=None), operator.blur.adjoint(datum), tolerance=1e-9
    )[0].astype(float)
    truth /= np.sqrt(np.vdot(truth, operator.apply(truth)))
    error = solve(operator, operator.apply(truth))[0] - truth
    assert np.vdot(error, operator.apply(error)) < 0.04**2


def test_numpy_scalars_give_the_same_solution_as_floats():
    blur = Blur(Kernel(lopsided_psf()), (60, 50))
    rhs = np.random.default_rng(0).normal(size=blur.shape).astype(np.float32)
    plain, typed = (
        solve(PrecisionOperator(blur, Laplacian(), kind(3), kind(0.1)), rhs, anchor=kind(1))[0]
        for kind in (float, np.float64)
    )
    np.testing.assert_array_equal(plain, typed)


def test_the_preconditioner_is_symmetric_and_positive():
    spans = Span(56, (3, 0), (False, True)), Span(34, (0, 4), (True, False))
    solver = WindowSolver(Stencil(Kernel(lopsided_psf()), spans, 0.01, np.dtype(float)), 0.0104)
    probes = np.random.default_rng(0).normal(size=(20, 56, 34))
    gram = np.einsum("aij,bij->ab", probes, [solver.precondition(probe) for probe in probes])
    np.testing.assert_allclose(gram, gram.T, atol=1e-9 * gram.max())
    assert np.linalg.eigvalsh(gram).min() > 0


def test_conjugate_gradients_report_a_solve_that_stops_short():
    operator = PrecisionOperator(Blur(Kernel(lopsided_psf()), (6, 7)), Laplacian(), 1.0, 0.01)
    rhs = np.random.default_rng(0).normal(size=operator.blur.shape)
    _, info = conjugate_gradients(operator.apply, rhs, np.copy, relative=1e-12, max_iterations=3)
    assert not info.converged
    solution, info = conjugate_gradients(operator.apply, rhs, np.copy, relative=1e-12)
    expected = np.linalg.solve(matrix(operator.apply, rhs.shape), rhs.ravel())
    assert info.converged
    np.testing.assert_allclose(solution.ravel(), expected, atol=1e-8)
