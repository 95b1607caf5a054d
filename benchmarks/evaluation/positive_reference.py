"""The positive prior written out with dense matrices: its draws, and a plain sampler under it.

Its ``snap`` must be 0.1. Nothing here uses the package's own operators or moves.
"""

import numba
import numpy as np
from scipy import fft, signal

SDS = 0, 1, 2, 4


def profile(length, place, rung):
    """A source's shares along one axis."""
    first, sd = int(np.floor(place)), SDS[rung]
    share = np.clip((place - first - 0.1) / 0.8, 0, 1)
    taps = signal.windows.gaussian(6 * sd + 1, sd or 1)
    line = np.zeros(length + 60)
    line[first + 30 - 3 * sd :][: len(taps) + 1] = np.convolve(taps, [1 - share, share])
    return line[30:-30] / taps.sum()


def draw_scene(rng, prior, shape):
    """A scene from the prior, and its layers as the sampler holds them in units of 1."""
    rows, columns = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape)
    precision = np.polynomial.polynomial.polyval(rows[:, None] + columns, prior.field_weights)
    field = prior.field_level + fft.idctn(rng.normal(size=shape) / np.sqrt(precision), norm="ortho")
    present = rng.random(shape) < prior.source_density
    size = rng.uniform(0, prior.largest_size, shape) * (rng.random(shape) > prior.point_share)
    flux = prior.source_flux * (1 + size) * rng.pareto(1, shape)
    down, across = rng.uniform(-0.5, 0.5, (2, *shape))
    scene = prior.knee * np.maximum(np.logaddexp(0, field) - 0.1, 0) ** 2
    for i, j in np.argwhere(present):
        for rung in {int(size[i, j]), int(np.ceil(size[i, j]))}:
            lines = (
                profile(shape[0], i + down[i, j], rung),
                profile(shape[1], j + across[i, j], rung),
            )
            scene += flux[i, j] * (1 - abs(size[i, j] - rung)) * np.outer(*lines)
    marks = {"flux": flux, "row_offset": down, "column_offset": across, "size": size}
    return scene, {"field": field} | {name: values * present for name, values in marks.items()}


def reference_draws(seed, prior, counts, psf, exposure, background, sweeps, thin):
    """Draws of the whole scene by single-site Metropolis, for a prior whose sources are points."""
    shape = tuple(np.add(counts.shape, psf.shape) - 1)
    size, known = shape[0] * shape[1], np.isfinite(counts)
    units = np.eye(size).reshape(size, *shape)
    responses = np.array([(exposure * signal.convolve2d(u, psf, "valid"))[known] for u in units])
    slopes = np.hstack([np.diff(units, axis=axis).reshape(size, -1) for axis in (1, 2)])
    laplacian, (own, slope, curvature) = slopes @ slopes.T, prior.field_weights
    precision = own * np.eye(size) + slope * laplacian + curvature * laplacian @ laplacian
    data = counts[known].astype(float), np.broadcast_to(background, counts.shape)[known], responses
    law = prior.knee, prior.field_level, prior.source_density, prior.source_flux
    return _metropolis(seed, *data, precision, shape, *law, sweeps, thin).reshape(-1, *shape)


@numba.njit
def _shape(field):
    return max(np.log1p(np.exp(field)) - 0.1, 0) ** 2


@numba.njit(cache=True)
def _metropolis(
    seed,
    counts,
    background,
    responses,
    precision,
    shape,
    knee,
    level,
    density,
    median,
    sweeps,
    thin,
):
    np.random.seed(seed)  # noqa: NPY002
    size, uniform, normal = len(precision), np.random.random, np.random.standard_normal
    field, scene = np.full(size, level), np.full(size, knee * _shape(level))
    sources, kept = np.zeros((size, size)), np.empty((sweeps // thin, size))
    expected, step, trial = background.copy(), np.zeros(size), np.zeros(len(counts))
    for j in range(size):
        for i in range(len(counts)):
            expected[i] += scene[j] * responses[j, i]
    for sweep in range(sweeps):
        for move in range(2 * size):
            j, is_field = move // 2, move % 2 == 0
            step[:], shift, log_ratio = 0.0, 0.0, 0.0
            if is_field:
                shift = 2 * normal() / np.sqrt(precision[j, j])
                for k in range(size):
                    log_ratio -= shift * precision[j, k] * (field[k] - level)
                log_ratio -= shift**2 * precision[j, j] / 2
                step[j] = knee * (_shape(field[j] + shift) - _shape(field[j]))
            else:
                # This pixel's source, or its lack of one, is proposed afresh from the prior.
                if uniform() < density:
                    flux = median * (1 / uniform() - 1)
                    row, column = j // shape[1] + uniform() - 0.5, j % shape[1] + uniform() - 0.5
                    for k in range(size):
                        down = min(max((0.9 - abs(k // shape[1] - row)) / 0.8, 0), 1)
                        across = min(max((0.9 - abs(k % shape[1] - column)) / 0.8, 0), 1)
                        step[k] = flux * down * across
                for k in range(size):
                    step[k] -= sources[j, k]
            trial[:] = 0.0
            for k in range(size):
                for i in range(len(counts) if step[k] else 0):
                    trial[i] += step[k] * responses[k, i]
            for i in range(len(counts)):
                if trial[i]:
                    log_ratio += counts[i] * np.log1p(trial[i] / expected[i]) - trial[i]
            if np.log(uniform()) < log_ratio:
                field[j] += shift
                for i in range(len(counts)):
                    expected[i] += trial[i]
                for k in range(size):
                    scene[k] += step[k]
                    sources[j, k] += 0.0 if is_field else step[k]
        for k in range(size):
            kept[sweep // thin, k] = scene[k]
    return kept
