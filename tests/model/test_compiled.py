import numpy as np
import pytest
from scipy import fft, signal

from hpcdeblur.compiled.filter import PanelFilter
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.fourier import Filter
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.laplacian import Laplacian

LENGTHS = sorted({fft.next_fast_len(n) for n in range(1, 160)})


@pytest.mark.parametrize("seed", range(60))
def test_the_compiled_filter_is_numpy_s_on_any_torus_image_and_part(seed):
    rng = np.random.default_rng(seed)
    torus = tuple(rng.choice(LENGTHS, 2).tolist())
    image = rng.normal(size=rng.integers(1, np.add(torus, 1))).astype(np.float32)[::-1]
    response = np.fft.rfft2(rng.normal(size=torus))
    response = response if seed % 2 else np.abs(response)
    keep = tuple(slice(*np.sort(rng.choice(n + 1, 2, replace=False)).tolist()) for n in torus)
    expected = np.fft.irfft2(np.fft.rfft2(image.astype(float), torus) * response, torus)
    found = PanelFilter(response, torus)(image, keep)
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
    found = prior.add_product(scene.astype(np.float32), 0.3, start.astype(np.float32))
    np.testing.assert_allclose(found, prior.add_product(scene, 0.3, start), atol=1e-6)
