import numpy as np
import pytest
from dense import DensePosterior, blur_matrix, lopsided_psf, matrix

from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.kernel import Kernel, normalise_psf
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.solvers.spectral import is_diagonal, spectrum


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("seed", range(8))
def test_blur_and_adjoint_match_scipy(boundary, seed):
    rng = np.random.default_rng(seed)
    shape, psf = tuple(rng.integers(4, 11, 2)), lopsided_psf(rng.integers(1, 7, 2), seed)
    blur, expected = (
        Blur(Kernel(psf), shape, BOUNDARIES[boundary]),
        blur_matrix(psf, shape, boundary),
    )
    np.testing.assert_allclose(matrix(blur.forward, blur.shape), expected, atol=1e-14)
    np.testing.assert_allclose(matrix(blur.adjoint, shape), expected.T, atol=1e-14)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("size", [(3, 4), (4, 5), (2, 2)])
def test_a_point_at_the_psf_centre_moves_nothing(boundary, size):
    psf = np.zeros(size)
    psf[size[0] // 2, size[1] // 2] = 1
    blur = Blur(Kernel(psf), (6, 7), BOUNDARIES[boundary])
    scene = np.random.default_rng(0).random(blur.shape)
    np.testing.assert_allclose(blur.forward(scene), scene[blur.frame], atol=1e-14)


@pytest.mark.parametrize("boundary", BOUNDARIES.values(), ids=list(BOUNDARIES))
def test_increments_have_their_adjoint_in_all_four_directions(boundary):
    rng = np.random.default_rng(0)
    prior, scene = Laplacian(boundary, [np.ones(1)] * 4), rng.normal(size=(5, 7))
    increments = prior.increments(scene)
    assert prior.shapes(scene.shape) == [values.shape for values in increments]
    probes = [rng.normal(size=values.shape) for values in increments]
    forward = sum(np.vdot(a, b) for a, b in zip(increments, probes, strict=True))
    assert np.vdot(scene, prior.add_adjoint(probes, np.zeros((5, 7)))) == pytest.approx(forward)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_weighted_precision_matches_the_dense_one(boundary):
    rng, psf = np.random.default_rng(1), lopsided_psf()
    blur, sd = Blur(Kernel(psf), (6, 7), BOUNDARIES[boundary]), rng.uniform(1, 2, (6, 7))
    weights = [
        rng.random(d.shape) for d in Laplacian(BOUNDARIES[boundary]).increments(np.ones(blur.shape))
    ]
    operator = PrecisionOperator(
        blur, Laplacian(BOUNDARIES[boundary], weights), 4.0, 0.3, 1 / (4 * sd**2)
    )
    expected = DensePosterior(np.zeros((6, 7)), psf, sd, 0.3, boundary, weights).precision
    np.testing.assert_allclose(matrix(operator.apply, blur.shape), expected, atol=1e-13)


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_spectral_solve_inverts_the_dense_precision(boundary):
    psf = lopsided_psf() if boundary == "periodic" else np.outer([1, 2, 1], [0, 1, 3, 1]) / 20
    assert is_diagonal(Blur(Kernel(psf), (6, 8), BOUNDARIES[boundary]))
    assert not is_diagonal(Blur(Kernel(np.ones((2, 2))), (6, 8), BOUNDARIES["reflect"]))
    basis = spectrum(Kernel(psf), (6, 8), boundary == "periodic")
    inverse = matrix(lambda x: basis.solve(x, basis.eigenvalues(4.0, 0.3)), (6, 8))
    expected = DensePosterior(np.zeros((6, 8)), psf, 0.5, 0.3, boundary).covariance
    np.testing.assert_allclose(inverse, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("psf", "cause"),
    [([[1, -1]], "sums to zero"), ([[1, np.nan]], "NaN"), ([1, 2], "2-D"), ([[-1]], "negative")],
)
def test_unusable_psfs_are_named(psf, cause):
    with pytest.raises(InputError, match=cause):
        normalise_psf(psf)
