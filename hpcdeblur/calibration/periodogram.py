"""The spectral modes of a tile that is cut from a larger scene and may lack some pixels.

Notes
-----
The prior's spectrum is so steep that a window alone would leak signal onto the noise floor.
The tile's row and column differences are flatter: their periodograms add up to ``|â|²/δ + l̂/λ``,
with ``â`` the PSF's transform and ``l̂`` the eigenvalues of ``L``. The leakage that remains is put
into the model, by comparing the periodogram with its exact expectation under the window (the
debiased Whittle likelihood of Sykulski, Olhede, Guillaumin, Lilly and Early, 2019).

The window closes smoothly over holes. Around scattered pixels it cannot, so those are drawn from
the model given their neighbours, and the caller repeats the fit until it settles.
"""

import math

import numpy as np
from scipy import fft, ndimage

from hpcdeblur.calibration.modes import Modes
from hpcdeblur.calibration.tiles import Tile
from hpcdeblur.model.fourier import laplacian_response
from hpcdeblur.model.kernel import Kernel, cache_by_size, transfer
from hpcdeblur.model.types import Array, Shape
from hpcdeblur.solvers.cg import conjugate_gradients
from hpcdeblur.solvers.spectral import spectrum

_HOLE_WIDTH = 5
_HOLE_RAMP = 8
#: A pixel whose noise SD is this many times the tile's median would drown the others.
_NOISY = 4


class WindowedTile:
    """A tile, its window, and what noise and signal each add to its periodogram.

    With a noise map, ``noise_sd`` is the tile's root mean square SD, and None otherwise.
    A tile ``is_empty``, and has no modes, if its data lie only in its last row and column.
    """

    def __init__(self, tile: Tile, kernel: Kernel, seed: int) -> None:
        self._kernel, self._seed = kernel, seed
        self._missing = np.isnan(tile.values)
        if tile.noise_sd is not None:
            self._missing |= tile.noise_sd > _NOISY * np.median(tile.noise_sd[~self._missing])
        self._values = tile.values - tile.values[~self._missing].mean()
        shape = self._values.shape
        self._inner = slice(max(shape[0] - 1, 1)), slice(max(shape[1] - 1, 1))
        self._window = _taper(self._values[self._inner].shape)
        holes = np.zeros(shape, bool)
        if self._missing.any():
            nearest = ndimage.distance_transform_edt(
                self._missing, return_distances=False, return_indices=True
            )
            self._values = self._values[tuple(nearest)]
            holes = ndimage.grey_opening(self._missing, _HOLE_WIDTH)
        if holes.any():
            distance = ndimage.distance_transform_edt(~holes)[self._inner]
            self._window = self._window * _ramp((distance - 0.9) / _HOLE_RAMP)
            self._signal, self._noise = expected_periodograms(self._window, kernel, shape)
        else:
            self._signal, self._noise = _plain_expectations(self._window.shape, kernel, shape)
        weights = self._window**2
        self.pixels = float(weights.sum())
        self.drawn_pixels = float(weights[self._missing[self._inner]].sum())
        self._scattered = bool((self._missing & ~holes).any())
        self.is_empty = bool(self._missing[self._inner].all())
        self.noise_sd = None
        if tile.noise_sd is not None and not self.is_empty:
            weights = np.pad(weights, [(0, int(n > 1)) for n in shape], "edge")
            self.noise_sd = math.sqrt(
                np.average(tile.noise_sd[~self._missing] ** 2, weights=weights[~self._missing])
            )

    def modes(self, noise_sd: float | None = None) -> Modes:
        """The modes, rescaled as if the noise map were ``noise_sd`` everywhere."""
        power = np.zeros(self._noise.shape)
        for axis, length in enumerate(self._values.shape):
            if length > 1:
                steps = np.diff(self._values, axis=axis)[self._inner]
                power += np.abs(fft.rfft2(self._window * steps)) ** 2
        counts = np.full(power.shape, self.pixels / self._window.size)
        counts[:, 1 : (self._window.shape[1] + 1) // 2] *= 2
        noise = self._noise
        if self.noise_sd is not None and noise_sd is not None:
            noise = noise * (self.noise_sd / noise_sd) ** 2
        return Modes(power / noise, self._signal / noise, counts, self._noise / self.pixels)

    def redraw(self, noise_sd: float, prior_precision: float) -> None:
        """Draw the missing pixels given the others, with the same random numbers each time."""
        if not self._scattered:
            return
        noise_sd = self.noise_sd or noise_sd
        basis = spectrum(self._kernel, self._values.shape, False)
        ratio = prior_precision * noise_sd**2
        # The data's precision as a multiple of λ. It is at most 1, so single precision will do.
        precision = (ratio * basis.roughness / basis.eigenvalues(1, ratio)).astype(np.float32)

        def apply(image: Array) -> Array:
            return self._missing * basis.synthesise(precision * basis.analyse(image))

        normals = np.random.default_rng(self._seed).standard_normal(precision.shape, np.float32)
        pull = np.sqrt(precision) * normals - precision * basis.analyse(self._values / noise_sd)
        rhs = (self._missing * basis.synthesise(pull)).astype(np.float32)
        # The more is missing, the larger the error that a small residual can hide.
        known = 1 - self.drawn_pixels / max(self.pixels, 1)
        tolerance = 0.02 * known**2 * math.sqrt(self._missing.sum() * precision.mean())
        change, _ = conjugate_gradients(
            apply, rhs, lambda residual: residual, absolute=tolerance, max_iterations=200
        )
        self._values += noise_sd * change.astype(np.float64)


def _ramp(position: Array) -> Array:
    return np.sin(np.pi / 2 * np.clip(position, 0, 1)) ** 2


def _taper(shape: Shape) -> Array:
    """A Tukey window that keeps the middle three quarters of each axis at full weight."""
    rows, columns = ((np.arange(n) + 0.5) / n for n in shape)
    return np.outer(*(_ramp(8 * np.minimum(t, 1 - t)) for t in (rows, columns)))


def expected_periodograms(window: Array, kernel: Kernel, tile_shape: Shape) -> Array:
    """The expected periodograms of the signal at δ = 1 and of the noise at λ = 1, stacked."""
    # A whole number of windows, and enough that no lag wraps. A single row is a 1-D problem.
    down, across = (
        1 if length == 1 else 1 + math.ceil(max(k, 2) / n)
        for length, n, k in zip(tile_shape, window.shape, kernel.shape, strict=True)
    )
    torus = down * window.shape[0], across * window.shape[1]
    overlap = fft.irfft2(np.abs(fft.rfft2(window, torus)) ** 2, torus)
    power = np.abs(transfer(kernel, torus, np.dtype(np.float64))) ** 2
    covariances = fft.irfft2(np.stack([power, laplacian_response(torus)]), torus)
    folded = (overlap * covariances).reshape(2, down, window.shape[0], across, -1).sum((1, 3))
    return np.maximum(fft.rfft2(folded).real, 0)


@cache_by_size(16)
def _plain_expectations(shape: Shape, kernel: Kernel, tile_shape: Shape) -> Array:
    return expected_periodograms(_taper(shape), kernel, tile_shape)
