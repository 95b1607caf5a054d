import numpy as np
import pytest
from dense import blur_matrix, lopsided_grid, lopsided_psf, matrix
from scipy import signal

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.psf_error import PsfError
from hpcdeblur.model.psf_grid import PsfGrid
from hpcdeblur.model.regions import enlarge
from hpcdeblur.model.shapes import gaussian

SHAPE = 13, 11
GRIDS = {
    "inside": lopsided_grid([2, 6.5, 9], [1.2, 8]),
    "beyond": lopsided_grid([-4, 20], [-0.5, 3, 3.5, 10, 30], (5, 2)),
}


@pytest.mark.parametrize("boundary", ["extended", "reflect", "zero"])
@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_both_directions_are_the_dense_matrix(grid, boundary):
    blur, dense = Blur.of(grid, SHAPE, BOUNDARIES[boundary]), blur_matrix(grid, SHAPE, boundary)
    np.testing.assert_allclose(matrix(blur.forward, blur.shape), dense, atol=1e-12)
    np.testing.assert_allclose(matrix(blur.adjoint, SHAPE), dense.T, atol=1e-12)


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_the_diagonal_counts_the_products_of_neighbouring_psfs(grid):
    weights = np.random.default_rng(0).random(SHAPE)
    expected = weights.ravel() @ blur_matrix(grid, SHAPE) ** 2
    np.testing.assert_allclose(Blur.of(grid, SHAPE).squared_adjoint(weights).ravel(), expected)


@pytest.mark.parametrize("seed", range(12))
def test_any_grid_has_an_adjoint_and_agrees_with_its_parts(seed):
    rng = np.random.default_rng(seed)
    shape, dtype = tuple(rng.integers(2, 700, 2).tolist()), (np.float32, np.float64)[seed % 2]
    nodes = [np.sort(rng.uniform(-9, n + 9, rng.integers(1, 5))) for n in shape]
    grid = lopsided_grid(*nodes, tuple(rng.integers(2, 12, 2)))
    blur = Blur.of(grid, shape)
    scene, image = (rng.normal(size=each).astype(dtype) for each in (blur.shape, shape))
    blurred, spread = blur.forward(scene), blur.adjoint(image)
    assert blurred.dtype == spread.dtype == dtype
    slack = 100 * float(np.finfo(dtype).eps)
    gap = np.sum(blurred * image, dtype=float) - np.sum(scene * spread, dtype=float)
    assert abs(gap) < slack * image.size**0.5
    # Single precision goes to compiled kernels, and double to SciPy.
    np.testing.assert_allclose(blurred, blur.forward(scene.astype(float)), atol=slack)
    np.testing.assert_allclose(spread, blur.adjoint(image.astype(float)), atol=slack)
    np.testing.assert_allclose(blur.forward(np.ones_like(scene)), 1, atol=slack)

    region = tuple(slice(*np.sort(rng.choice(n + 1, 2, replace=False)).tolist()) for n in shape)
    seen = scene[enlarge(region, shape, blur.shape)]
    np.testing.assert_allclose(blur.part(region).forward(seen), blurred[region], atol=slack)
    row, column = (part.start for part in region)
    psf = grid.at(row, column)
    own = signal.convolve2d(seen[: len(psf), : psf.shape[1]], psf, "valid")
    assert own.item() == pytest.approx(blurred[row, column], abs=slack)


def test_cells_have_their_nodes_at_their_centres():
    grid = PsfGrid.of_cells(lopsided_grid([0, 1], [0, 1, 2]).values, (10, 9))
    assert (grid.rows.tolist(), grid.columns.tolist()) == ([2, 7], [1, 4, 7])


def test_a_grid_of_equal_psfs_is_one_psf():
    grid = PsfGrid.of_cells(np.tile(lopsided_psf(), (2, 3, 1, 1)), SHAPE)
    assert Blur.of(grid, SHAPE) == Blur.of(lopsided_psf(), SHAPE)


@pytest.mark.parametrize("psf", [gaussian(1.5), lopsided_psf(), np.ones((1, 9))])
def test_a_relative_error_has_its_size_and_moves_neither_flux_nor_centre(psf):
    psf = psf / psf.sum()
    modes = PsfError.relative(Kernel(psf), 0.05).modes
    assert np.linalg.norm(modes) == pytest.approx(0.05 * np.linalg.norm(psf))
    for plane in 1, *np.indices(psf.shape):
        np.testing.assert_allclose(np.sum(modes * plane, axis=(1, 2)), 0, atol=1e-12)


def test_a_psf_of_one_pixel_has_no_shape_to_be_wrong_in():
    assert not PsfError.relative(Kernel(np.ones((1, 1))), 0.05).modes.any()


@pytest.mark.parametrize("count", [3, 250])
def test_draws_give_their_second_moments_about_the_psf(count):
    psf, draws = lopsided_psf(), np.array([lopsided_psf(seed=n + 1) for n in range(count)])
    modes, errors = (
        PsfError.of_draws(draws, psf).modes.reshape(-1, 20),
        (draws - psf).reshape(-1, 20),
    )
    np.testing.assert_allclose(modes.T @ modes, errors.T @ errors / count, atol=1e-12)
