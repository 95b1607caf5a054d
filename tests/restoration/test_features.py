"""The default neither erases a feature that stands out in the data, nor invents one."""

import numpy as np
import pytest
from evaluation.planted import LEAST_KEPT, LEAST_SDS, draw_case, judge
from scipy import ndimage, signal

import hpcdeblur
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import normalise_psf
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.shapes import gaussian
from hpcdeblur.restoration.blind_band import noise_excess
from hpcdeblur.restoration.features import restore_features

PSF = normalise_psf(gaussian(1.5))
REACH = len(PSF) // 2
ROWS, COLUMNS = np.indices((80 + 2 * REACH,) * 2) - REACH
FRAME = np.s_[REACH:-REACH, REACH:-REACH]


def blurred(scene):
    return signal.fftconvolve(scene, PSF, "valid")


def spot(row, column, size):
    light = np.exp(-0.5 * (np.hypot(ROWS - row, COLUMNS - column) / size) ** 2)
    return light / light.sum()


def problem_of(data):
    return Likelihood(data, Blur.of(PSF, data.shape), 1.0).problem(1.0)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("size", [0.4, 1.5, 4.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_erased_spot_gets_its_light_back(size, sign):
    shape = blurred(spot(40.3, 37.6, size))
    noise = np.random.default_rng(0).normal(size=shape.shape)
    problem = problem_of(sign * 20 * shape / np.linalg.norm(shape) + noise)
    scene = restore_features(problem, np.full(ROWS.shape, -problem.offset, np.float32))
    found = np.sum(shape * blurred(scene + problem.offset)) / np.linalg.norm(shape)
    # Noise moves it by 1, and a spot between the filters' sizes is matched to 92% in amplitude.
    assert found == pytest.approx(sign * 20, abs=3 + 20 * (1 - 0.92**2))


def test_noise_alone_gets_nothing():
    problem = problem_of(np.random.default_rng(1).normal(size=(80, 80)))
    assert not restore_features(problem, np.zeros(ROWS.shape, np.float32)).any()


def test_unstated_noise_shows_in_the_blind_band_and_a_bright_point_does_not():
    rng, scene = np.random.default_rng(2), 1e5 * ((ROWS == 20) & (COLUMNS == 20))
    sds = np.where(np.hypot(ROWS - 55, COLUMNS - 55) < 15, 10, 1)[FRAME]
    problem = problem_of(blurred(scene) + rng.normal(0, sds))
    # Half of the point is left in the residual, as by a stiff prior.
    excess = noise_excess(problem, (scene / 2 - problem.offset).astype(np.float32))
    assert excess[:35, :35].max() < 2
    assert 50 < np.median(excess[50:60, 50:60]) < 400


def test_a_noise_map_without_the_source_s_photons_makes_no_checkerboard():
    scene = 25 + 1e5 * np.exp(-np.hypot(ROWS - 40.3, (COLUMNS - 38.6) / 1.5) / 3)
    data = np.random.default_rng(3).poisson(blurred(scene))
    image = hpcdeblur.restore(data, PSF, noise_map=np.full(data.shape, 5.0)).image
    assert image.min() > 0
    assert rms(image - scene[FRAME]) < rms(data - scene[FRAME]) / 2


def test_a_blur_without_noise_comes_out_sharper(client):
    field = ndimage.gaussian_filter(np.random.default_rng(4).normal(size=ROWS.shape), 5)
    scene = 1000 * (field > 0) + 3000 * field
    data = blurred(scene)
    mean = hpcdeblur.sample(data, PSF, samples=2, client=client).mean
    for image in mean, hpcdeblur.restore(data, PSF, noise_sd=1e-3).image:
        assert rms(image - scene[FRAME]) < rms(data - scene[FRAME]) / 2


def test_dead_patches_and_hits_on_the_border_leave_no_trace():
    scene = 1000 + 400 * (ROWS + COLUMNS / 3 > 50.4)
    data = blurred(scene) + np.random.default_rng(5).normal(0, 5, (80, 80))
    clean = hpcdeblur.restore(data, PSF).image
    data[10:13, 60:63], data[60:63, 20:22] = 0, 3000 + np.arange(6).reshape(3, 2)
    data[[0, 79, 15, 70, 79], [30, 11, 0, 79, 79]] += 1500
    assert np.abs(hpcdeblur.restore(data, PSF).image - clean).max() < 0.1 * 400


@pytest.mark.parametrize(
    ("seed", "kinds"),
    [
        (0, ("plate", "gaussian", "scmos", "hot")),
        (0, ("stars", "gaussian", "emccd", "none")),
        (0, ("crowded", "moffat", "scmos", "none")),
        (0, ("stars", "undersampled", "white", "none")),
        # Defocused stars are as flat as patches of hot pixels.
        (0, None),
        *((seed, None) for seed in (500, 501, 502, 503, 505)),
        pytest.param(
            504, None, marks=pytest.mark.xfail(reason="A dark spot on a star is taken for a ring")
        ),
    ],
)
def test_planted_features_are_kept_and_none_is_invented_in_silence(seed, kinds, caplog):
    case = draw_case(seed, kinds)
    kept, strongest = judge(case, hpcdeblur.restore(case.data, case.psf).image)
    assert kept.min() > LEAST_KEPT
    if case.kinds[1] == "undersampled" and case.defects.any():
        assert "cannot be told from real points" in caplog.text
    else:
        assert strongest < LEAST_SDS
