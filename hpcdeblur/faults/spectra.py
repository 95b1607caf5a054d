"""The power spectra of small patches of an image, beside what the PSF lets through."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from hpcdeblur.calibration.tiles import informative_tiles
from hpcdeblur.faults.mending import mended
from hpcdeblur.faults.steps import rounding_step
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array, Sliceable

#: A patch's side, in widths of the PSF: enough to tell what it passes from what it erases.
_WIDTHS, _LARGEST_SIDE = 14, 256
_SAMPLE_SIDE, _SAMPLE_PIXELS = 192, 1 << 19
#: Patches overlap by two thirds, since their window is narrow.
_OVERLAP = 3
#: A patch that varies by less than this share of the sample's range is constant.
_CONSTANT = 1e-12
#: The range of the PSF's power in the *passed* band, where the scene is measured.
_PASSED = 0.03, 0.3
#: The scene's spectrum falls, or for stars is level. It is allowed to rise by this factor.
RISE = 3.0
#: No PSF's response is known to better than 1%, which in power is this.
UNKNOWN = 1e-4
#: Noise whose neighbours correlate by 0.3 has up to this many times the power of its finest band.
MOST_COLOUR = 16.0


@dataclass(frozen=True, eq=False)
class Spectra:
    """White noise has its variance as its power, at every frequency of every patch."""

    kernel: Kernel
    #: The sample's range of values, which is the unit of all else here.
    unit: float
    power: Array
    #: Each patch's centre, and the noise SD that was given there, or NaN.
    centres: Array
    given_sd: Array
    #: What the values were rounded to.
    step: float

    @property
    def side(self) -> int:
        return self.power.shape[1]

    @cached_property
    def transfer(self) -> Array:
        """The share of a white scene's power that the PSF passes."""
        return self.seen(psf_power(self.kernel, self.side))

    @cached_property
    def passed(self) -> Array:
        band = (self.transfer >= _PASSED[0]) & (self.transfer < _PASSED[1])
        return band if band.any() else self.transfer >= _PASSED[1]

    @cached_property
    def fine(self) -> Array:
        """Periods of under three pixels."""
        return np.hypot(fft.fftfreq(self.side)[:, None], fft.rfftfreq(self.side)) > 1 / 3

    @cached_property
    def finest(self) -> Array:
        """Of the corners of the spectrum, the half where the PSF passes the least."""
        corners = np.outer(np.abs(fft.fftfreq(self.side)) > 0.3, fft.rfftfreq(self.side) > 0.3)
        return corners & (self.transfer <= np.median(self.transfer[corners]))

    @cached_property
    def quiet(self) -> Array:
        """The half of the patches with the least detail."""
        detail = self.mean(self.passed)
        return detail <= np.median(detail)

    def mean(self, band: Array) -> Array:
        """Each patch's power in a band of frequencies."""
        return self.power[:, band].mean(axis=1)

    def most_scene(self, band: Array) -> Array:
        """The most of that power that can have come through the PSF."""
        share = (self.transfer[band].mean() + UNKNOWN) / self.transfer[self.passed].mean()
        return RISE * share * self.mean(self.passed)

    def seen(self, spectrum: Array) -> Array:
        """The power that a patch shows of a spectrum, which is given on a grid twice as fine."""
        return _leaked(spectrum, self.side) / self._white

    @cached_property
    def _white(self) -> Array:
        return _leaked(1.0, self.side)


def patch_spectra(
    data: Sliceable, noise_map: Sliceable | None, noise_sd: float | None, kernel: Kernel
) -> Spectra | None:
    """From a bounded sample. None if the image has no room for a patch between its gaps."""
    wanted = 2 * round(_WIDTHS * max(kernel.width, 1.5) / 2)
    if (side := min(wanted, _LARGEST_SIDE, min(data.shape) - 2)) < _WIDTHS:
        return None
    tiles = informative_tiles(data, noise_map, max(_SAMPLE_SIDE, 2 * side), _SAMPLE_PIXELS)
    if not tiles:
        return None
    sample = np.array([tile.values for tile in tiles])
    unit, step = float(np.nanmax(sample) - np.nanmin(sample)), rounding_step(sample)
    window, stride = np.outer(_window(side), _window(side)), side // _OVERLAP
    powers, centres, given = [], [], []
    for tile in tiles:
        sds = tile.noise_sd
        if sds is None:
            sds = np.full(tile.values.shape, noise_sd or np.nan)
        # The Laplacian keeps a scene's strong, slow changes from leaking through the window.
        rough = ndimage.laplace(mended(tile.values, np.fmax(sds, step)) / unit)
        patches = sliding_window_view(rough[1:-1, 1:-1], (side, side))[::stride, ::stride]
        # This also leaves out patches with a gap, whose range is NaN.
        usable = np.ptp(patches, axis=(2, 3)) > _CONSTANT
        powers.append(np.abs(fft.rfft2(patches[usable] * window)) ** 2)
        middles = np.argwhere(usable) * stride + 1 + side // 2
        centres.append(middles + [part.start for part in tile.region])
        given.append(sds[tuple(middles.T)])
    if not len(power := np.concatenate(powers) / _leaked(1.0, side)):
        return None
    return Spectra(
        kernel, unit, power, np.concatenate(centres), np.concatenate(given) / unit, step / unit
    )


def psf_power(kernel: Kernel, side: int, scale: float = 1.0) -> Array:
    """On the fine grid of `Spectra.seen`, for the PSF at this share of its width."""
    down, across = (
        np.exp(-2j * np.pi * scale * np.outer(frequencies, np.arange(n)))
        for frequencies, n in zip(_frequencies(side), kernel.shape, strict=True)
    )
    return np.abs(down @ kernel.values @ across.T) ** 2


def roughness(side: int) -> Array:
    """The Laplacian's response on that grid, which is about the square of the frequency."""
    down, across = (4 * np.sin(np.pi * each) ** 2 for each in _frequencies(side))
    return np.add.outer(down, across)


def _frequencies(side: int) -> tuple[Array, Array]:
    return fft.fftfreq(2 * side), fft.rfftfreq(2 * side)


def _window(side: int) -> Array:
    return np.blackman(side + 2)[1:-1]


def _leaked(spectrum: float | Array, side: int) -> Array:
    """The expected periodogram of the windowed Laplacian of an image with this spectrum."""
    overlap = fft.irfft(np.abs(fft.rfft(_window(side), 2 * side)) ** 2)
    lags = fft.irfft2(spectrum * roughness(side) ** 2) * np.outer(overlap, overlap)
    return np.abs(fft.rfft2(lags)[::2, ::2])
