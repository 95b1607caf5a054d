import numpy as np
import pytest
from dense import blur_matrix, difference_matrix, lopsided_psf
from evaluation.phantoms import shapes
from evaluation.quality import relative_error
from scipy import optimize

from hpcdeblur.calibration import gcv
from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.kernel import Kernel, normalise_psf
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.shapes import gaussian
from hpcdeblur.restoration import windows
from hpcdeblur.restoration.counts import gcv_terms, make_counts, minimise
from hpcdeblur.restoration.poisson import poisson


def small_fit(boundary):
    rng, psf = np.random.default_rng(0), np.abs(lopsided_psf((3, 4)))
    blur = Blur(Kernel(psf), (9, 10), BOUNDARIES[boundary])
    data = rng.poisson(blur.forward(60.0 * (rng.random(blur.shape) < 0.15)) + 2).astype(float)
    data[4, 4] = np.nan
    counts = make_counts(data, blur, 2.0, BOUNDARIES[boundary])
    start = np.ones(blur.shape, np.float32)
    scene = minimise(counts, Laplacian(counts.boundary), 0.002, start, steps=2000, tolerance=1e-8)
    return (
        counts,
        scene,
        blur_matrix(psf, data.shape, boundary),
        difference_matrix(blur.shape, boundary),
    )


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_minimum_is_that_of_a_general_optimiser(boundary):
    counts, scene, blur, differences = small_fit(boundary)
    values, known = counts.values.ravel(), counts.known.ravel()

    def objective(x):
        mean, steps = blur @ x + 2 / counts.unit, differences @ x
        gradient = blur.T @ (known * (1 - values / mean)) + 0.002 * differences.T @ steps
        return known @ (mean - values * np.log(mean)) + 0.001 * steps @ steps, gradient

    bounds, options = optimize.Bounds(0), {"ftol": 1e-15, "gtol": 1e-9}
    best = optimize.minimize(
        objective, np.ones(scene.size), jac=True, bounds=bounds, options=options
    )
    assert (best.x == 0).sum() > 10
    np.testing.assert_allclose(scene.ravel(), best.x, atol=5e-3)


def test_the_trace_of_gcv_leaves_out_the_pixels_held_at_zero():
    counts, scene, blur, differences = small_fit("extended")
    mean, free = blur @ scene.ravel() + 2 / counts.unit, scene.ravel() > 0
    root = counts.known.ravel() / np.sqrt(mean)
    seen, rough = root[:, None] * blur[:, free], differences[:, free]
    probed = seen.T @ gcv.probes(counts.values.shape)[0].ravel()
    trace = probed @ np.linalg.solve(seen.T @ seen + 0.002 * rough.T @ rough, probed)
    expected = np.sum((root * (mean - counts.values.ravel())) ** 2), 89, trace
    np.testing.assert_allclose(gcv_terms(counts, 0.002, scene), expected, rtol=0.01)


def photons(size, boundary="extended"):
    blur = Blur(Kernel(normalise_psf(gaussian(1.5))), (size, size), BOUNDARIES[boundary])
    scene = 300 * np.maximum(shapes(blur.shape[0], 1) - 0.2, 0)
    data = np.random.default_rng(1).poisson(blur.forward(scene) + 5)
    return data, blur, scene[blur.frame]


def test_it_finds_the_detectors_gain_and_sharpens_with_each_iteration():
    data, blur, truth = photons(64)
    counts = make_counts(3.0 * data, blur, 15.0)
    smooth, sharp = poisson(counts, iterations=1), poisson(counts)
    # Pearson's χ² over n bins has the relative SD √(2/n).
    assert sharp.parameters["gain"] == pytest.approx(3, rel=4 * np.sqrt(2 / data.size))
    errors = [
        relative_error(image, 3 * truth) for image in (sharp.image, smooth.image, 3 * data - 15)
    ]
    assert errors[0] < 0.9 * errors[1] < 0.8 * errors[2]
    assert sharp.image.min() >= 0


@pytest.mark.parametrize(("width", "level"), [(0.5, 3e3), (0.7, 1e5)])
def test_the_gain_does_not_collapse_on_a_bright_image_that_is_nearly_sharp(width, level):
    blur = Blur(Kernel(normalise_psf(gaussian(width))), (48, 48))
    scene = level * (0.5 + (np.hypot(*np.indices(blur.shape) - 24) < 14))
    data = np.random.default_rng(0).poisson(blur.forward(scene))
    # The edge leaks into so small a residual, so only the order of magnitude can be asked for.
    assert 0.3 < poisson(make_counts(data, blur), iterations=1).parameters["gain"] < 10


@pytest.mark.parametrize("boundary", ["extended", "periodic"])
def test_windows_leave_no_seams(boundary, monkeypatch):
    data, blur, _ = photons(48, boundary)
    blur = Blur(Kernel(normalise_psf(gaussian(0.5))), data.shape, BOUNDARIES[boundary])
    counts = make_counts(data, blur, 5.0, BOUNDARIES[boundary])
    at_once = poisson(counts, iterations=4).image
    monkeypatch.setattr(windows, "SIDE", 24)
    assert len(windows.colours(blur)) == 4
    assert relative_error(poisson(counts, iterations=4).image, at_once) < 0.01


@pytest.mark.parametrize(
    ("level", "background", "message"),
    [(0, 0, "no positive"), (5, -1, "not negative"), (5, np.nan, "finite"), (5, 6, "mean count")],
)
def test_impossible_counts_are_refused(level, background, message):
    with pytest.raises(InputError, match=message):
        make_counts(
            np.full((6, 6), level), Blur(Kernel(normalise_psf(gaussian(0.5))), (6, 6)), background
        )


def test_negative_counts_are_taken_as_zero_with_a_warning(caplog):
    counts = make_counts(np.array([[4.0, -2.0], [4.0, 0.0]]), Blur(Kernel(np.ones((1, 1))), (2, 2)))
    np.testing.assert_array_equal(counts.values * counts.unit, [[4, 0], [4, 0]])
    assert "negative" in caplog.text
