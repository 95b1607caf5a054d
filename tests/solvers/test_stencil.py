import numpy as np
import pytest
from scipy import signal

from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.regions import extent
from hpcdeblur.solvers.boundary_factors import Span
from hpcdeblur.solvers.stencil import Stencil


def stretch(rng, size):
    """Often up to an end, where the border matters."""
    start, stop = sorted(rng.choice(size + 1, 2, replace=False).tolist())
    return slice(start * int(rng.integers(2)), stop if rng.integers(2) else size)


@pytest.mark.parametrize("seed", range(60))
def test_a_product_near_any_region_is_that_of_the_whole_scene(seed):
    rng = np.random.default_rng(seed)
    psf, shape = rng.random(rng.integers(1, 6, 2)), rng.integers(8, 90, 2).tolist()
    window = tuple(stretch(rng, n) for n in shape)
    spans = tuple(
        Span(n, (k - 1, k - 1), (False, False)).part(part.start, part.stop)
        for n, k, part in zip(shape, psf.shape, window, strict=True)
    )
    stencil = Stencil(Kernel(psf), spans, 0.3, np.dtype(float))
    region = tuple(stretch(rng, n) for n in extent(window))
    for source, target in (region, stencil.near(region)), (stencil.near(region), region):
        scene = np.zeros(shape)
        scene[window][source] = values = rng.normal(size=extent(source))
        data_term = signal.correlate2d(signal.convolve2d(scene, psf, "valid"), psf, "full")
        expected = (data_term + 0.3 * Laplacian().apply(scene))[window][target]
        np.testing.assert_allclose(stencil.apply(values, source, target), expected, atol=1e-10)
