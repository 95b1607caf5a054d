import numpy as np
import pytest
from dense import blur_matrix, difference_matrix, lopsided_psf
from scipy import fft, linalg, optimize, signal

from hpcdeblur.calibration.flat import flat_region_noise_sd
from hpcdeblur.calibration.precisions import estimate_precisions
from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES, EXTENDED

NOISE_SD, PRIOR_PRECISION = 0.01, 100.0
BELL = signal.windows.gaussian(13, 1.5)
PSF = np.outer(BELL, BELL) / BELL.sum() ** 2


def estimate(data, psf, boundary=EXTENDED, **given):
    return estimate_precisions(data, Blur.of(psf, data.shape, boundary), **given)


def blurred_draw(shape, psf=PSF, exponent=1.0, seed=0):
    """A scene whose spectrum is the prior's raised to ``exponent``, blurred without noise."""
    rows, columns = (np.arange(n) * np.pi / n for n in np.add(shape, psf.shape) - 1)
    roughness = 4 - 2 * np.cos(rows)[:, None] - 2 * np.cos(columns)
    roughness[0, 0] = np.inf
    modes = np.random.default_rng(seed).standard_normal(roughness.shape)
    scene = fft.idctn(modes / np.sqrt(PRIOR_PRECISION * roughness**exponent), norm="ortho")
    return signal.fftconvolve(scene, psf, "valid")


def noisy(image, noise_sd=NOISE_SD):
    return image + noise_sd * np.random.default_rng(99).standard_normal(image.shape)


@pytest.mark.parametrize("given", [{}, {"noise_sd": 0.02}, {"prior_precision": 50.0}])
@pytest.mark.parametrize(("psf", "boundary"), [(lopsided_psf(), "periodic"), (PSF, "reflect")])
def test_the_exact_likelihood_matches_the_dense_one(psf, boundary, given):
    shape = 15, 18
    blur, differences = blur_matrix(psf, shape, boundary), difference_matrix(shape, boundary)
    colouring = blur @ np.linalg.pinv(differences)
    scene = colouring @ np.random.default_rng(0).standard_normal(len(differences))
    data = noisy(scene.reshape(shape) / np.sqrt(PRIOR_PRECISION)) + 1000
    contrasts = linalg.null_space(np.ones((1, data.size)))
    gains, vectors = linalg.eigh(contrasts.T @ colouring @ colouring.T @ contrasts)
    energy = (data.ravel() @ contrasts @ vectors) ** 2

    def unpack(logs):
        return given.get("noise_sd", np.exp(logs[0])), given.get("prior_precision", np.exp(logs[1]))

    def deviance(logs):
        noise_sd, prior_precision = unpack(logs)
        variances = noise_sd**2 + gains / prior_precision
        return np.sum(energy / variances + np.log(variances))

    best = unpack(optimize.minimize(deviance, np.log([NOISE_SD, PRIOR_PRECISION])).x)
    found = estimate(data, psf, boundary=BOUNDARIES[boundary], **given)
    assert found == pytest.approx(best, rel=3e-3)


@pytest.mark.parametrize("noise_sd", [1e-4, 1e-2])
@pytest.mark.parametrize("psf", [PSF, lopsided_psf((8, 11))])
def test_windowed_tiles_recover_the_truth_on_a_slope(psf, noise_sd):
    data = noisy(blurred_draw((280, 200), psf), noise_sd) + np.linspace(0, 0.2, 200)
    found = estimate(data, psf)
    assert found.prior_precision == pytest.approx(PRIOR_PRECISION, rel=0.07)
    # A lopsided PSF leaves no band in which such faint noise could be seen.
    if psf is PSF or noise_sd == 1e-2:
        assert found.noise_sd == pytest.approx(noise_sd, rel=0.03)


ROWS, COLUMNS = np.indices((200, 200))
MASKS = {
    "scattered": np.random.default_rng(1).random(ROWS.shape) < 0.3,
    "corners": np.hypot(ROWS - 100, COLUMNS - 100) > 95,
    "holes": (ROWS % 50 < 12) & (COLUMNS % 40 < 9),
    "columns": COLUMNS % 20 < 2,
}


@pytest.mark.parametrize("noise_map", [None, np.full((256, 256), NOISE_SD)])
def test_a_mask_may_leave_a_tile_only_its_last_row_and_column(noise_map):
    data = noisy(blurred_draw((256, 256)))
    data[:127, :127] = np.nan
    found = estimate(data, PSF, noise_map=noise_map)
    assert found == pytest.approx((NOISE_SD, PRIOR_PRECISION), rel=0.1)
    data[128:] = data[:, 128:] = np.nan
    with pytest.raises(InputError, match="too few usable pixels"):
        estimate(data, PSF, noise_map=noise_map)


@pytest.mark.parametrize("mask", MASKS)
def test_masks_cause_no_bias(mask):
    data = noisy(blurred_draw(ROWS.shape), 0.002)
    noise_sd, prior_precision = estimate(np.where(MASKS[mask], np.nan, data), PSF)
    assert noise_sd == pytest.approx(0.002, rel=0.03)
    assert prior_precision == pytest.approx(PRIOR_PRECISION, rel=0.07)


def test_a_noise_map_fixes_the_noise_even_with_useless_pixels():
    noise_map = np.geomspace(0.005, 0.03, 260) * np.ones((260, 1))
    noise_map[::17, ::13] = 1e6
    found = estimate(noisy(blurred_draw((260, 260)), noise_map), PSF, noise_map=noise_map)
    assert found.noise_sd == np.median(noise_map)
    assert found.prior_precision == pytest.approx(PRIOR_PRECISION, rel=0.07)


def test_a_scene_smoother_than_the_prior_does_not_hide_the_noise():
    psf = np.outer([1, 6, 1], [1, 6, 1]) / 64
    found = estimate(noisy(blurred_draw((200, 200), psf, exponent=2)), psf)
    assert found.noise_sd == pytest.approx(NOISE_SD, rel=0.1)


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 60000)])
@pytest.mark.parametrize("masked", [False, True])
def test_units_change_nothing(scale, offset, masked):
    data = np.where(masked & MASKS["columns"][:60, :70], np.nan, noisy(blurred_draw((60, 70))))
    noise_sd, prior_precision = estimate(data, PSF)
    moved = estimate(scale * data + offset, PSF)
    assert moved == pytest.approx((noise_sd * scale, prior_precision / scale**2), rel=1e-4)


class Huge:
    """White noise of SD 1 on the left half and 3 on the right, made only where it is read."""

    shape, dtype, pixels_read = (100_000, 80_000), np.float64, 0

    def __getitem__(self, region):
        rows, columns = (np.arange(part.start, part.stop) for part in region)
        self.pixels_read += rows.size * columns.size
        noise = np.random.default_rng(rows[0]).standard_normal((rows.size, columns.size))
        return noise * np.where(columns < 40_000, 1, 3)


def test_a_huge_image_is_sampled_evenly_and_not_read():
    image = Huge()
    # Of 64 tiles, the left half may get 3 too many or too few.
    assert estimate(image, PSF).noise_sd ** 2 == pytest.approx(5, abs=8 * 3 / 64)
    assert image.pixels_read <= 2**20


@pytest.mark.parametrize("boundary", ["extended", "reflect", "periodic", "zero"])
@pytest.mark.parametrize("shape", [(10, 12), (1, 40), (40, 1), (2, 2), (3, 300)])
def test_any_shape_gives_usable_values(shape, boundary):
    found = estimate(noisy(blurred_draw(shape)), PSF, boundary=BOUNDARIES[boundary])
    assert 0 < found.noise_sd < 10 * NOISE_SD
    assert 0 < found.prior_precision < np.inf


@pytest.mark.parametrize(
    ("data", "words"),
    [(blurred_draw((90, 90)), "no measurable"), (noisy(np.ones((90, 90))), "little or no detail")],
)
def test_images_that_settle_only_one_value_get_a_warning(data, words, caplog):
    assert 0.99e-8 <= estimate(data, PSF).ratio <= 1.01e4
    assert words in caplog.text


@pytest.mark.parametrize("boundary", ["extended", "periodic"])
@pytest.mark.parametrize(("value", "words"), [(0.1, "constant"), (np.nan, "no usable pixels")])
def test_images_without_information_are_refused(value, words, boundary):
    with pytest.raises(InputError, match=words):
        estimate(np.full((30, 30), value), PSF, boundary=BOUNDARIES[boundary])


def test_flat_region_ignores_a_slope_hot_pixels_and_gaps(caplog):
    values = noisy(60000 + 0.01 * ROWS + 0.02 * COLUMNS)
    values[::20, ::30], values[5] = 65535, np.nan
    assert flat_region_noise_sd(values) == pytest.approx(NOISE_SD, rel=0.015)
    assert not caplog.text


def test_flat_region_with_detail_gets_a_warning(caplog):
    assert flat_region_noise_sd(noisy(blurred_draw((50, 50)))) > NOISE_SD
    assert "holds detail" in caplog.text
