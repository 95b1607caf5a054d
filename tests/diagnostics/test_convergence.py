import json
import re
from dataclasses import asdict

import numpy as np
import pytest
from scipy import signal

from hpcdeblur.diagnostics.convergence import assess, ess, rhat, sd_error


def chains(correlation, shape, seed=0):
    noise = np.random.default_rng(seed).standard_normal(shape)
    return signal.lfilter([1], [1, -correlation], noise)


def test_ess_of_an_autoregressive_chain():
    assert ess(chains(0.5, (4, 5000))) == pytest.approx(20000 / 3, rel=0.1)


def test_rhat_sees_chains_apart_and_a_single_chain_drifting():
    draws = chains(0, (4, 501))
    assert rhat(draws) < 1.01
    assert rhat(draws[0]) < 1.02
    assert rhat(draws + np.arange(4)[:, None]) > 1.3
    assert rhat(draws[0] + np.linspace(0, 4, 501)) > 1.3


def test_sd_error_is_the_scatter_of_sample_sds():
    assert chains(0, (2000, 100)).std(axis=1).std() == pytest.approx(sd_error(100), rel=0.06)


@pytest.mark.parametrize("shape", [(1, 100), (4, 25)])
def test_independent_draws_raise_no_alarm(shape):
    for seed in range(10):
        draws = chains(0, (15, *shape), seed)
        verdict = assess({f"pixel interior {i}": trace for i, trace in enumerate(draws)})
        assert verdict.warnings == ()
        assert verdict.sd_error == sd_error(100)


def test_a_sticky_chain_is_named_and_the_advice_cures_it():
    draws = chains(0.8, (1, 20000))
    verdict = assess({"pixel seam": draws[:, :150], "misfit": chains(0, (1, 150), seed=1)})
    assert "too short" in verdict.warnings[0]
    assert "pixel seam" in verdict.warnings[0]
    assert verdict.sd_error > 2 * sd_error(150)
    advice = int(re.search(r"About (\d+) draws", verdict.warnings[0])[1])
    assert 500 < advice < 4000
    assert assess({"pixel seam": draws[:, : 2 * advice]}).warnings == ()


def test_chains_that_disagree_are_reported():
    verdict = assess({"prior_precision": chains(0, (2, 200)) + np.array([[0], [2]])})
    assert "chains disagree about prior_precision" in verdict.warnings[-1]


@pytest.mark.parametrize("shape", [(1, 0), (1, 1), (1, 7), (1, 8), (1, 9), (3, 8), (60, 2)])
def test_very_short_runs_are_called_short(shape):
    draws = np.random.default_rng(0).standard_normal(shape)
    verdict = assess({"pixel corner": draws, "noise_sd": np.full(shape, 0.1)})
    assert "too short" in verdict.warnings[0]
    assert json.loads(json.dumps(asdict(verdict), allow_nan=False))["rhat"]["noise_sd"] is None


def test_stuck_and_broken_traces_are_reported():
    stuck = np.repeat([[1.0], [2.0]], 100, axis=1)
    verdict = assess({"noise_sd": stuck, "misfit": stuck * np.nan})
    assert "misfit holds values that are not finite" in verdict.warnings[0]
    assert json.loads(json.dumps(asdict(verdict), allow_nan=False))["worst_rhat"] > 10
