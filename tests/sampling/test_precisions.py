import numpy as np
import pytest
from chains import FALSE_ALARM, NOISE_SD, PRIOR_PRECISION, make_target, run_chain, small_problem
from dense import blur_matrix, difference_matrix, scene_shape
from evaluation.prior_draws import draw_prior
from scipy import linalg, stats

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.normals import normal
from hpcdeblur.sampling.streams import quantiles, stream

PSF = np.outer([1, 4, 1], [1, 4, 1]) / 36


def exact_moments(data, boundary):
    """The means and variances of log λ, log δ and two pixels, by quadrature of the dense model."""
    seen = np.isfinite(data).ravel()
    blur, values = blur_matrix(PSF, data.shape, boundary)[seen], data.ravel()[seen]
    shape = scene_shape(PSF, data.shape, boundary)
    differences = difference_matrix(shape, boundary)
    laplacian = differences.T @ differences
    rough, vectors = linalg.eigh(laplacian, blur.T @ blur + laplacian)
    pull = vectors.T @ blur.T @ values
    grid = np.exp(np.linspace(-4, 6, 161))
    noise, prior = grid[:, None, None] / NOISE_SD**2, grid[:, None] * PRIOR_PRECISION
    eigenvalues = noise * (1 - rough) + prior * rough
    coefficients = noise * pull / eigenvalues
    noise, prior = np.broadcast_arrays(noise[..., 0], prior[..., 0])
    log_density = (
        (len(values) / 2 + 1) * np.log(noise)
        + (np.linalg.matrix_rank(laplacian) / 2 + 1) * np.log(prior)
        - np.log(eigenvalues).sum(axis=2) / 2
        - noise * (values @ values - coefficients @ pull) / 2
        - 1e-4 * (noise * NOISE_SD**2 + prior / PRIOR_PRECISION)
    )
    weights = np.exp(log_density - log_density.max())
    weights /= weights.sum()
    margin = (shape[0] - data.shape[0]) // 2
    row = vectors[np.ravel_multi_index((7 + margin, 7 + margin), shape)]
    laws = [
        (np.log(noise), 0),
        (np.log(prior), 0),
        (coefficients @ row, (1 / eigenvalues) @ row**2),
    ]
    means = [np.sum(weights * mean) for mean, _ in laws]
    return means, [
        np.sum(weights * (v + (m - c) ** 2)) for (m, v), c in zip(laws, means, strict=True)
    ]


@pytest.mark.parametrize(
    ("boundary", "block_size", "masked"),
    [
        ("extended", 9, True),
        ("periodic", None, False),
        ("reflect", None, False),
        ("zero", None, False),
    ],
)
def test_inferred_precisions_follow_the_dense_marginal(boundary, block_size, masked):
    rng = np.random.default_rng(3)
    shape = scene_shape(PSF, (18, 18), boundary)
    differences = difference_matrix(shape, boundary)
    scene = (
        np.linalg.lstsq(differences, rng.normal(size=len(differences)))[0] / PRIOR_PRECISION**0.5
    )
    data = (blur_matrix(PSF, (18, 18), boundary) @ scene).reshape(18, 18)
    data += rng.normal(0, NOISE_SD, data.shape)
    if masked:
        data[rng.random(data.shape) < 0.05] = np.nan
    target = make_target(data, PSF, block_size, None, boundary, infer_precisions=True, burn_in=30)
    chain = run_chain(target, data, 4000 if target.update.is_marginal else 1000, chain=1)
    traces = chain.traces
    drawn = -2 * np.log(traces["noise_sd"]), np.log(traces["prior_precision"]), chain.draws[:, 7, 7]
    limit = stats.t.isf(FALSE_ALARM / 2, 24)
    for values, mean, variance in zip(drawn, *exact_moments(data, boundary), strict=True):
        for terms in values - mean, (values - mean) ** 2 - variance:
            batches = terms.reshape(25, -1).mean(axis=1)
            assert abs(batches.mean()) < limit * stats.sem(batches)


def test_the_spectral_marginal_does_not_depend_on_a_wild_start():
    data, _ = small_problem((24, 24), PSF, offset=0)

    def log_ratios(start):
        target = make_target(
            data, PSF, boundary="reflect", infer_precisions=True, prior_precision=start
        )
        traces = run_chain(target, data, 300).traces
        return np.log(traces["prior_precision"] * traces["noise_sd"] ** 2)

    assert (
        stats.ks_2samp(log_ratios(PRIOR_PRECISION), log_ratios(1e8), method="asymp").pvalue
        > FALSE_ALARM
    )


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_spectral_draws_recover_from_a_noise_sd_in_the_wrong_units(boundary):
    data, _ = small_problem((24, 24), PSF, offset=0)
    right, wrong = (
        run_chain(
            make_target(data, PSF, boundary=boundary, infer_precisions=True, noise_sd=sd), data, 20
        )
        for sd in (NOISE_SD, NOISE_SD / 65535)
    )
    # One seed and one posterior give the same draws, whatever the start.
    for name in "noise_sd", "prior_precision":
        np.testing.assert_allclose(wrong.traces[name], right.traces[name], rtol=0.01)
    np.testing.assert_allclose(wrong.draws, right.draws, atol=0.02 * NOISE_SD)


def test_the_prior_precision_mixes_well_under_a_wide_blur():
    data, psf = small_problem((64, 64), np.outer(*[np.hanning(11)] * 2) / 25, offset=0)
    chain = run_chain(make_target(data, psf, infer_precisions=True, burn_in=30), data, 300)
    trace = np.log(chain.traces["prior_precision"])
    assert np.corrcoef(trace[1:], trace[:-1])[0, 1] < 0.8


def test_normals_are_normal_and_unrelated():
    values = normal(stream(0, 0, 0, 1, 2), (501, 801), 3.0).ravel().astype(float) / 3
    assert stats.kstest(values, "norm").pvalue > FALSE_ALARM
    for series in values, values**2 - 1:
        power = np.abs(np.fft.rfft(series)) ** 2
        correlations = np.fft.irfft(power)[1:40000] / (series @ series)
        assert np.abs(correlations).max() < stats.norm.isf(FALSE_ALARM / 80000) / len(values) ** 0.5


def test_every_place_in_the_chain_has_its_own_stream():
    keys = [
        (0, 0, 0),
        (0, 0, 0, 0),
        (0, 0, 0, 0, 0),
        (1, 0, 0),
        (0, 1, 0),
        (0, 0, 1),
        (0, 0, 0, 0, 1),
    ]
    assert len({stream(*key).random() for key in keys}) == len(keys)


@pytest.mark.parametrize("shape", [3.0, 1e3, 1e8])
def test_tabulated_quantiles_match_a_gamma_law(shape):
    table = quantiles(lambda t: shape * (t - np.exp(t)), -14, 14)
    levels = np.array([0.001, 0.05, 0.5, 0.95, 0.999])
    found = stats.gamma.cdf(shape * np.exp(np.interp(levels, *table)), shape)
    np.testing.assert_allclose(found, levels, atol=2e-4)


@pytest.mark.parametrize(("boundary", "scenes"), [("reflect", 150), ("extended", 30)])
def test_intervals_cover_scenes_drawn_from_the_prior(boundary, scenes):
    shape, rng, covered = (24, 24), np.random.default_rng(7), []
    blur = Blur(Kernel(PSF), shape, BOUNDARIES[boundary])
    for seed in range(scenes):
        scene = draw_prior(Laplacian(), blur.shape, PRIOR_PRECISION, rng)
        data = blur.forward(scene) + rng.normal(0, NOISE_SD, shape)
        options = {"boundary": boundary, "infer_precisions": True, "seed": seed, "burn_in": 10}
        chain = run_chain(make_target(data, PSF, **options), data, 99)
        truths = NOISE_SD, PRIOR_PRECISION, scene[blur.frame]
        draws = chain.traces["noise_sd"], chain.traces["prior_precision"], chain.draws
        # Among 99 draws the truth has 100 equally likely ranks, and 90 of them count.
        ranks = [(values < truth).sum(axis=0) for values, truth in zip(draws, truths, strict=True)]
        covered.append([np.mean((rank >= 5) & (rank < 95)) for rank in ranks])
    noise, prior, pixels = np.transpose(covered)
    for hits in noise, prior:
        assert stats.binomtest(int(hits.sum()), scenes, 0.9).pvalue > FALSE_ALARM
    assert abs(pixels.mean() - 0.9) < stats.t.isf(FALSE_ALARM / 2, scenes - 1) * stats.sem(pixels)
