"""Integrated autocorrelation times of many series at once."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from hpcdeblur.errors import InputError
from hpcdeblur.model.types import Array

Window = Literal["sokal", "wolff"]

_BATCH_VALUES = 1 << 18


def iact(draws: ArrayLike, window: Window = "sokal") -> Array:
    """``2 τ_int`` along the first axis: how many draws are worth one independent draw.

    It is NaN for a series that is constant, holds NaN or has fewer than four draws. Series are
    taken a batch at a time, so the working memory is a few megabytes.

    Notes
    -----
    ``2 τ_int = 1 + 2 Σ ρ(t)``, summed over lags 1 to ``W``, beyond which there is more noise than
    signal. Sokal (1997) takes the first ``W ≥ 6 τ_int(W)``. Wolff (2004) takes the first at which
    the error of truncation has become smaller than that of the noise. Both are multiplied by
    ``1 + (2W + 1)/N``, which undoes the bias that comes from subtracting the series' own mean.
    """
    if window not in _WINDOWS:
        raise InputError(f"Unknown window {window!r}. Choose from {', '.join(_WINDOWS)}.")
    values = np.asarray(draws)
    times = np.full(values.shape[1:], np.nan)
    if len(values) >= 4:
        series, results = values.reshape(len(values), -1), times.reshape(-1)
        batch = max(_BATCH_VALUES // len(values), 1)
        for start in range(0, times.size, batch):
            part = slice(start, start + batch)
            results[part] = _windowed_sum(series[:, part].T, _WINDOWS[window])
    return times


def _windowed_sum(series: Array, is_wide_enough: Callable[[Array, Array, int], Array]) -> Array:
    length = series.shape[1]
    lags = np.arange(1, length // 2 + 1)
    size = fft.next_fast_len(length + len(lags), real=True)
    with np.errstate(all="ignore"):
        # Taking off the first draw leaves a constant series exactly zero.
        centred = np.subtract(series, series[:, :1], dtype=np.float64, order="C")
        centred -= centred.mean(axis=1, keepdims=True)
        products = fft.irfft(np.abs(fft.rfft(centred, size)) ** 2, size)
        correlations = products[:, lags] / products[:, :1] * (length / (length - lags))
        times = 1 + 2 * np.cumsum(correlations, axis=1)
        wide_enough = is_wide_enough(times, lags, length)
    wide_enough[:, -1] = True
    chosen = wide_enough.argmax(axis=1)
    unbiased = times[np.arange(len(times)), chosen] * (1 + (2 * lags[chosen] + 1) / length)
    return np.maximum(unbiased, 1 / length)


def _sokal(times: Array, lags: Array, length: int) -> Array:
    # Without the floor, an alternating series would close its window at the first lag.
    return lags >= 3 * np.maximum(times, 1)


def _wolff(times: Array, lags: Array, length: int) -> Array:
    decay = 1.5 / np.log((times + 1) / (times - 1))
    return (times <= 1) | (np.exp(-lags / decay) < decay / np.sqrt(lags * length))


_WINDOWS = {"sokal": _sokal, "wolff": _wolff}
