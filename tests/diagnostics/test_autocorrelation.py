import numpy as np
import pytest
from scipy import signal

from hpcdeblur.diagnostics.autocorrelation import iact
from hpcdeblur.errors import InputError

windows = pytest.mark.parametrize("window", ["sokal", "wolff"])


def autoregressive(correlation, shape):
    noise = np.random.default_rng(0).standard_normal(shape)
    noise[0] /= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=0)


@windows
@pytest.mark.parametrize("correlation", [0, 0.3, 0.6, 0.9])
def test_recovers_the_time_of_an_autoregressive_series(correlation, window):
    times = iact(autoregressive(correlation, (5000, 10, 8)), window)
    exact = (1 + correlation) / (1 - correlation)
    assert times.shape == (10, 8)
    # The window cuts off up to 2% of the sum.
    assert abs(times.mean() - exact) < 4 * times.std() / np.sqrt(times.size) + 0.02 * exact


@windows
def test_short_independent_series_average_one(window):
    assert iact(autoregressive(0, (100, 4000)), window).mean() == pytest.approx(1, abs=0.06)


def test_sokal_matches_the_direct_sum():
    series = autoregressive(0.5, 400)
    centred, time, lag = series - series.mean(), 1.0, 0
    while lag < 3 * time:
        lag += 1
        time += 2 * np.mean(centred[lag:] * centred[:-lag]) / centred.var()
    assert iact(series) == pytest.approx(time * (1 + (2 * lag + 1) / 400))


@windows
def test_units_and_neighbours_change_nothing(window):
    draws = autoregressive(0.5, (300, 1000))
    alone = iact(draws[:, -1], window)
    assert iact(1e-6 * draws + 60, window)[-1] == pytest.approx(alone, rel=1e-5)


@windows
def test_series_without_a_time_give_nan(window):
    draws = autoregressive(0, (50, 3))
    draws[:, 0], draws[7, 1] = 0.1, np.nan
    assert np.isnan(iact(draws, window)).tolist() == [True, True, False]
    assert np.isnan(iact(draws[:3], window)).all()


def test_unknown_window_is_refused():
    with pytest.raises(InputError, match="sokal, wolff"):
        iact(np.zeros(10), "hann")
