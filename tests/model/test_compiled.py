import numpy as np
import pytest
from scipy import ndimage, signal

from hpcdeblur.compiled.filter import PanelFilter
from hpcdeblur.compiled.normals import box_muller
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.fourier import Filter, FilterBank, fast_shape
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.normals import _box_muller
from hpcdeblur.model.smoothing import smooth
from hpcdeblur.solvers.cg import add_multiple, inner

LENGTHS = sorted({fast_shape((n, n))[0] for n in range(1, 160)})


@pytest.mark.parametrize("seed", range(60))
def test_the_compiled_filter_is_numpy_s_on_any_torus_image_and_part(seed):
    rng = np.random.default_rng(seed)
    torus = tuple(rng.choice(LENGTHS, 2).tolist())
    image = rng.normal(size=rng.integers(1, np.add(torus, 1))).astype(np.float32)[::-1]
    response = np.fft.rfft2(rng.normal(size=torus))
    response = response if seed % 2 else np.abs(response)
    keep = tuple(slice(*np.sort(rng.choice(n + 1, 2, replace=False)).tolist()) for n in torus)
    expected = np.fft.irfft2(np.fft.rfft2(image.astype(float), torus) * response, torus)
    found = PanelFilter([response], torus)(image, keep)
    np.testing.assert_allclose(found, expected[keep], atol=2e-6 * np.abs(expected).max())


def test_a_torus_with_a_large_prime_side_falls_back_to_scipy():
    image = np.random.default_rng(0).normal(size=(131, 140)).astype(np.float32)
    assert not PanelFilter.takes(image.shape)
    doubled = Filter(np.full((131, 71), 2, np.float32), image.shape)(image)
    np.testing.assert_allclose(doubled, 2 * image, atol=1e-5)


def test_a_large_single_precision_blur_and_its_adjoint_match_scipy():
    rng = np.random.default_rng(0)
    psf = rng.random((6, 9)) / 27
    blur = Blur(Kernel(psf), (150, 141))
    scene, image = (rng.normal(size=n).astype(np.float32) for n in (blur.shape, blur.data_shape))
    np.testing.assert_allclose(
        blur.forward(scene), signal.convolve2d(scene, psf, "valid"), atol=1e-6
    )
    np.testing.assert_allclose(blur.adjoint(image), signal.correlate2d(image, psf), atol=1e-6)


@pytest.mark.parametrize("shape", [(130, 141), (1, 20000), (20000, 1)])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_compiled_laplacian_is_the_one_of_double_precision(shape, is_weighted):
    rng = np.random.default_rng(0)
    weights = [rng.random(part, np.float32) for part in Laplacian().shapes(shape)]
    prior, (scene, start) = (
        Laplacian(weights=weights if is_weighted else None),
        rng.random((2, *shape)),
    )
    own = rng.random(shape, np.float32) if is_weighted else None
    found = prior.add_product(scene.astype(np.float32), 0.3, start.astype(np.float32), own)
    np.testing.assert_allclose(found, prior.add_product(scene, 0.3, start, own), atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_the_compiled_bank_is_scipy_s_and_is_symmetric(seed):
    rng = np.random.default_rng(seed)
    torus = tuple(rng.choice(LENGTHS, 2).tolist())
    shape = tuple(rng.integers(1, np.add(torus, 1)).tolist())
    responses = np.abs(np.fft.rfft2(rng.normal(size=(3, *torus)), norm="ortho"))
    (*gains, diagonal), (image, other) = rng.random((4, *shape)), rng.normal(size=(2, *shape))
    bank = FilterBank(responses, torus, gains, diagonal)
    expected, keep = bank(image), np.s_[: shape[0], : shape[1]]
    found = PanelFilter(responses, torus, [*gains, diagonal])(image, keep)
    np.testing.assert_allclose(found, expected, atol=2e-6 * np.abs(expected).max())
    assert np.vdot(other, expected) == pytest.approx(np.vdot(bank(other), image))


@pytest.mark.parametrize("seed", range(12))
def test_the_blur_of_a_window_is_that_of_the_scene_that_is_zero_around_it(seed):
    rng = np.random.default_rng(seed)
    blur = Blur(Kernel(rng.random(rng.integers(1, 20, 2))), tuple(rng.integers(1, 120, 2).tolist()))
    window = tuple(slice(*np.sort(rng.choice(n + 1, 2, False)).tolist()) for n in blur.shape)
    scene, image = np.zeros(blur.shape), rng.normal(size=blur.data_shape)
    scene[window] = rng.normal(size=scene[window].shape)
    forward, adjoint = blur.on_window(window, np.dtype(np.float32))
    psf = blur.kernel.values
    expected = signal.convolve2d(scene, psf, "valid"), signal.correlate2d(image, psf)[window]
    np.testing.assert_allclose(forward(scene[window].astype(np.float32)), expected[0], atol=5e-5)
    np.testing.assert_allclose(adjoint(image.astype(np.float32)), expected[1], atol=5e-5)


def test_the_compiled_normals_are_numpy_s():
    bits = np.random.default_rng(0).integers(-(2**31), 2**31, 200_000).astype(np.int32)
    bits[:4] = bits[-4:] = 0, -1, 2**31 - 1, -(2**31)
    found, expected = np.empty((2, len(bits)), np.float32)
    box_muller(bits, np.float32(2), found)
    _box_muller(bits, 2.0, expected)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(70, 91), (3, 2000), (5000, 1)])
@pytest.mark.parametrize("sigma", [0.05, 1.1, 10])
def test_the_compiled_smoothing_is_scipy_s(shape, sigma):
    image = np.random.default_rng(0).random(shape, np.float32)
    expected = ndimage.gaussian_filter(image.astype(float), sigma, truncate=2.5)
    np.testing.assert_allclose(smooth(image, sigma, 2.5), expected, atol=1e-6)


def test_the_compiled_sums_and_updates_are_those_of_double_precision():
    first, second = np.random.default_rng(0).normal(size=(2, 70, 91)).astype(np.float32)
    assert inner(first, second) == pytest.approx(np.vdot(first.astype(float), second), abs=1e-4)
    expected = 0.5 * first.astype(float) - 3 * second
    add_multiple(first, -3, second, keep=0.5)
    np.testing.assert_allclose(first, expected, atol=2e-6)
