"""The PSF as a run used it: its shape across the field, and its transfer function."""

from typing import Any

import numpy as np
from scipy import fft

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.psf_error import PsfError
from hpcdeblur.model.types import Array
from hpcdeblur.report import charts
from hpcdeblur.report.pictures import Scale, image_address

_MOST_SHOWN, _RINGS = 5, 48
#: The faintest part that is shown, as a share of the highest peak.
_FAINTEST = 1e-3
_FWHM_PER_SD = 2.355


def psf_section(blur: Blur, error: PsfError | None) -> dict[str, Any]:
    kernels = {"PSF": blur.kernel}
    if not blur.is_uniform:
        kernels = {"Sharpest": blur.kernels[0], "Centre": blur.kernel, "Widest": blur.kernels[-1]}
    side = max(128, 2 * max(blur.kernel.shape))
    gains = {name: np.abs(fft.fft2(each.values, (side, side))) for name, each in kernels.items()}
    curves = {name: _ring_means(gain) for name, gain in gains.items()}
    frequencies, doubt = (np.arange(_RINGS + 1) / _RINGS / 2), None
    if error is not None:
        power = sum(np.abs(fft.fft2(mode, (side, side))) ** 2 for mode in error.modes)
        doubt = np.sqrt(_ring_means(np.asarray(power)))
    shown, scale = _shown(blur), Scale(np.log10(_FAINTEST), 0, "magma")
    gain = fft.fftshift(gains["PSF" if blur.is_uniform else "Centre"])
    return {
        "shape": blur.kernel.shape,
        "nodes": blur.grid and blur.grid.values.shape[:2],
        "scale": scale,
        "mosaic": image_address(_logarithm(_mosaic(shown / shown.max())), scale),
        "transfer": image_address(_logarithm(gain), scale),
        "figure": charts.figure_address(charts.transfer_figure(frequencies, curves, doubt)),
        "rows": [
            (name, _equivalent_fwhm(each.values), _falls_to(0.1, frequencies, curves[name]))
            for name, each in kernels.items()
        ],
    }


def _shown(blur: Blur) -> Array:
    """PSFs from corner to corner of the frame, cut to where any of them can be seen."""
    psfs = blur.kernel.values[None, None]
    if (grid := blur.grid) is not None:
        rows, columns = (
            np.linspace(0, length - 1, min(count, _MOST_SHOWN))
            for length, count in zip(blur.data_shape, grid.values.shape[:2], strict=True)
        )
        psfs = np.array([[grid.at(row, column) for column in columns] for row in rows])
    centre = np.floor_divide(blur.kernel.shape, 2)
    reach = np.abs(np.argwhere(psfs.max(axis=(0, 1)) > _FAINTEST * psfs.max()) - centre).max() + 1
    padded = np.pad(psfs, [(0, 0), (0, 0), (reach, reach), (reach, reach)])
    return padded[..., centre[0] :, centre[1] :][..., : 2 * reach + 1, : 2 * reach + 1]


def _mosaic(psfs: Array) -> Array:
    return np.block([list(row) for row in psfs])


def _logarithm(shares: Array) -> Array:
    return np.log10(np.maximum(shares, _FAINTEST))


def _ring_means(spectrum: Array) -> Array:
    """Over all directions, from frequency 0 to half a cycle a pixel."""
    frequencies = fft.fftfreq(len(spectrum))
    rings = np.rint(2 * _RINGS * np.hypot(frequencies[:, None], frequencies)).astype(int).ravel()
    return (np.bincount(rings, spectrum.ravel()) / np.bincount(rings).clip(1))[: _RINGS + 1]


def _equivalent_fwhm(psf: Array) -> float:
    """That of the Gaussian with the same noise-equivalent area."""
    return _FWHM_PER_SD * float(4 * np.pi * np.square(psf).sum()) ** -0.5


def _falls_to(level: float, frequencies: Array, curve: Array) -> float | None:
    if curve.min() > level:
        return None
    below = int(np.argmax(curve <= level))
    return float(np.interp(level, curve[[below, below - 1]], frequencies[[below, below - 1]]))
