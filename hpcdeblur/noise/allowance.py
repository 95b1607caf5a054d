"""An allowance for the model's own error, from power at frequencies that the PSF should erase.

Notes
-----
An error ``δa`` in the PSF adds ``δa ∗ scene`` to the data, which is large amid detail.
So its variance is taken to be ``allowance² × activity``, with the activity the local mean square
of the data's gradient. A tile's periodogram is then ``E |â|² + noise + allowance² × activity``. The
scene's power ``E`` is free in each of some forty cells of frequency, so only what fills the dips of
``|â|²`` within a cell counts. An error that leaves the dips empty cannot be seen in one image.
"""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from scipy import fft, ndimage

from hpcdeblur.calibration.periodogram import expected_periodograms
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array
from hpcdeblur.noise.curve import Curve, Pixels

#: In cycles a pixel. Below it no PSF has dips, and above it a photograph has little but noise.
_BAND = 0.1, 0.28
_RINGS, _SECTORS = 4, 10
_MOST_TILES = 6
_EVIDENCE = 40.0
#: The allowance's mean variance over the noise's. Less than 1 is not worth having.
_RATIOS = np.concatenate([[0], np.geomspace(0.25, 1e4, 24)])
#: How far the error spreads, in pixels: one that the data show, and a measured PSF's usual one.
FITTED_WIDTH, USUAL_WIDTH = 4.0, 2.0
#: For a measured PSF. On a star, it comes to about 2% of the peak.
_USUAL = 0.07


def usual_allowance(kernel: Kernel) -> float:
    """None, unless the PSF has the bumpy and lopsided wings of one that was measured."""
    values, ring = kernel.values, np.pad([[False]], 1, constant_values=True)
    wings = (values != 0) & (np.abs(values) < 0.02 * values.max())
    bumps = values > ndimage.maximum_filter(values, footprint=ring, mode="nearest")
    is_bumpy = np.count_nonzero(wings & bumps) >= 8 and wings.mean() > 0.5
    # In a formula's PSF, opposite pixels have one value, wherever its centre is.
    is_lopsided = len(np.unique(values[wings].astype(np.float32))) > 0.6 * wings.sum()
    return _USUAL if is_bumpy and (is_lopsided or np.mean(values < 0) > 0.05) else 0.0


def activity(signal: Array, width: float) -> Array:
    """The mean square of the gradient, over a Gaussian of this SD about each pixel."""
    if min(signal.shape) < 2:
        return np.zeros(signal.shape)
    return ndimage.gaussian_filter(sum(each**2 for each in np.gradient(signal)), width, truncate=3)


def fit_allowance(
    tiles: Sequence[Pixels], kernels: Sequence[Kernel], curve: Curve, correlation: Array | None
) -> tuple[float, float, float]:
    """The allowance, an activity to add everywhere, and its mean variance over the noise's.

    All are 0 if the data do not call for one. A wrong PSF also moves light into calm parts, so
    twice the median activity is added. Under stars that is the sky's, which is next to none.
    """
    least = max(48, 2 * max(kernels[0].shape))
    chosen = [n for n, t in enumerate(tiles) if min(t.values.shape) >= least and _is_whole(t)]
    chosen = chosen[:: math.ceil(len(chosen) / _MOST_TILES) or 1]
    if not chosen:
        return 0.0, 0.0, 0.0
    usable = [tiles[n] for n in chosen]
    band_of = cache(partial(_Band, usable[0].values.shape))
    # They differ only in their gains.
    band, *_ = bands = [band_of(kernels[n]) for n in chosen]
    signals = [curve.signal(tile) for tile in usable]
    activities = np.array([activity(signal, FITTED_WIDTH) for signal in signals])
    base = 2 * float(np.median(activities))
    busy = np.array([[band.mean(each) + base] for each in activities])
    variances = [curve.at(t, s) + t.filled[1] for t, s in zip(usable, signals, strict=True)]
    noise = np.outer([band.mean(each) for each in variances], band.spectrum(correlation))
    power = np.array([band.periodogram(tile.filled[0]) for tile in usable])
    if not busy.all() or not power.all():
        return 0.0, 0.0, 0.0
    unit = noise.mean()
    power, noise, error = power / unit, noise / unit, busy / busy.mean()

    gain = np.array([own.tilted_gain(row) for own, row in zip(bands, power, strict=True)])
    scene, deviances = band.sums(power) / band.sums(gain), []
    for ratio in _RATIOS:
        for _ in range(3 if ratio else 6):
            expected = scene[:, band.cells] * gain + noise + ratio * error
            slope = gain / expected
            step = band.sums((power / expected - 1) * slope) / band.sums(slope**2)
            scene *= np.clip(1 + step / scene, 0.2, 5)
        expected = scene[:, band.cells] * gain + noise + ratio * error
        deviances.append(2 * band.independent * np.sum(power / expected + np.log(expected)))
    ratio = float(_RATIOS[np.argmin(deviances)])
    if ratio < 1 or deviances[0] - min(deviances) < _EVIDENCE:
        return 0.0, 0.0, 0.0
    return math.sqrt(ratio * unit / busy.mean()), base, ratio


def _is_whole(tile: Pixels) -> bool:
    """Holes and clipped areas fill the dips too, and say nothing of the PSF."""
    values, doubt = tile.filled
    clipped = np.mean((values == values.min()) | (values == values.max()))
    return bool(np.isfinite(doubt).all() and clipped < 0.005)


class _Band:
    """The middle frequencies of a tile's windowed differences, scaled so that white noise is 1."""

    def __init__(self, shape: tuple[int, ...], kernel: Kernel) -> None:
        ends = [np.minimum(t, 1 - t) for t in (np.arange(1, n) / n for n in shape)]
        window = np.outer(*(np.sin(np.pi / 2 * np.minimum(t / 0.35, 1)) ** 2 for t in ends))
        down, across = np.meshgrid(
            fft.fftfreq(window.shape[0]), fft.rfftfreq(window.shape[1]), indexing="ij"
        )
        radius = np.hypot(down, across)
        self._inside = (radius > _BAND[0]) & (radius < _BAND[1]) & (across > 0)
        self._window, self._waves = window, (down[self._inside], across[self._inside])
        gain, white = expected_periodograms(window, kernel, (shape[0], shape[1]))[:, self._inside]
        self._white, self._gain = white, np.maximum(gain / white, 1e-12)
        self._octaves = np.log2(radius[self._inside] / _BAND[0])
        ring = (_RINGS * self._octaves / math.log2(_BAND[1] / _BAND[0])).astype(int)
        sector = np.floor(_SECTORS * np.arctan2(*self._waves) / np.pi).astype(int)
        self.cells = np.unique(sector * (_RINGS + 1) + ring, return_inverse=True)[1]
        #: The window makes neighbouring frequencies alike, so each counts for this much.
        self.independent = np.sum(window**2) ** 2 / np.sum(window**4) / window.size

    def mean(self, image: Array) -> float:
        return float(np.average(image[:-1, :-1], weights=self._window**2))

    def sums(self, rows: Array) -> Array:
        """Over each cell."""
        return np.array([np.bincount(self.cells, row) for row in rows])

    def periodogram(self, image: Array) -> Array:
        rows, columns = self._window.shape
        steps = np.array([np.diff(image, axis=axis)[:rows, :columns] for axis in (0, 1)])
        return np.sum(np.abs(fft.rfft2(self._window * steps)) ** 2, 0)[self._inside] / self._white

    def spectrum(self, correlation: Array | None) -> Array:
        if correlation is None:
            return np.ones(len(self.cells))
        down, across = (np.rint(wave * len(correlation)).astype(int) for wave in self._waves)
        return fft.fft2(correlation).real[down, across]

    def tilted_gain(self, power: Array) -> Array:
        """``|â|²`` times the power law of this tile's scene, which may be steep within a cell."""
        count, octaves, found, gain = self.sums(
            np.array([np.ones_like(power), self._octaves, power, self._gain])
        )
        tilt = np.polyfit(octaves / count, np.log2(found / gain), 1)[0]
        return self._gain * 2 ** (np.clip(tilt, -3, 2) * self._octaves)
