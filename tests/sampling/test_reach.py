import numpy as np
import pytest
from chains import NOISE_SD, make_target, small_problem, solve_mean
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.scenes import reference_psf
from hpcdeblur.sampling import mean
from hpcdeblur.sampling.mean import mean_target
from hpcdeblur.sampling.reach import overlap_for_draws, overlap_for_mean
from hpcdeblur.sampling.tiling import plan_tiling

MOTION, RATIO = np.full((1, 9), 1 / 9), 4e-4
PRECISION = RATIO / NOISE_SD**2


def along_the_motion(length):
    """The blur and the roughness of one row."""
    blur = sparse.diags_array(MOTION[0], offsets=range(9), shape=(length - 8, length))
    slopes = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(length - 1, length))
    return blur, slopes.T @ slopes


@pytest.mark.parametrize("ratio", [0.002, 0.02])
def test_the_slowest_ripple_fades_where_a_dense_covariance_says(ratio):
    blur, roughness = along_the_motion(801)
    covariance = linalg.inv((blur.T @ blur + ratio * roughness).toarray())[400, 400:]
    distance = np.flatnonzero(np.abs(covariance) > 0.1 * covariance[0])[-1] + 1
    assert overlap_for_mean(Kernel(MOTION), ratio)[1] == distance
    assert overlap_for_mean(Kernel(MOTION.T), ratio)[0] == distance
    assert overlap_for_mean(Kernel(MOTION), ratio)[0] < 8


@pytest.mark.parametrize("ratio", [1e-5, 0.0025, 1])
def test_a_smooth_psf_needs_no_more_than_half_its_width(ratio):
    assert max(overlap_for_mean(Kernel(reference_psf()), ratio)) <= 16


def test_the_mean_under_motion_blur_on_many_blocks(monkeypatch):
    monkeypatch.setattr(mean, "plan_tiling", lambda blur, **_: plan_tiling(blur, 256))
    data, _ = small_problem((4, 1024), MOTION, offset=0.0)
    target = make_target(data, MOTION, 256, prior_precision=PRECISION)
    assert mean_target(target).tiling.overlap == (0, 64)
    row, roughness = along_the_motion(1032)
    blur = sparse.kron(sparse.eye(4), row)
    slopes = np.diff(np.eye(4), axis=0)
    precision = blur.T @ blur + RATIO * sparse.kronsum(roughness, slopes.T @ slopes)
    error = solve_mean(target, data).ravel() - spsolve(precision.tocsc(), blur.T @ data.ravel())
    # This norm bounds the error of every pixel, as a share of its SD.
    assert np.sqrt(error @ precision @ error) / NOISE_SD < 0.02


def test_its_overlap_makes_draws_at_a_seam_independent_under_motion_blur():
    """A sweep maps the mean linearly, which gives the lag-1 correlation exactly."""
    blur, roughness = along_the_motion(648)
    precision = (blur.T @ blur + RATIO * roughness).toarray()
    covariance = linalg.inv(precision)

    def correlation(overlap):
        lagged = covariance.copy()
        for window in slice(324 + overlap), slice(324 - overlap, None):
            lagged[window] -= linalg.solve(precision[window, window], precision[window] @ lagged)
        return np.max(np.diag(lagged) / np.diag(covariance))

    assert correlation(8) > 0.3
    assert correlation(overlap_for_draws(Kernel(MOTION), RATIO)[1]) < 0.03
