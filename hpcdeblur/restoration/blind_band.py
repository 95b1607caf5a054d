"""The noise that shows at the frequencies which the PSF erases, whatever noise was stated.

A pipeline's noise map often leaves out a source's own photons. A fit that believed it would take
their noise for detail, and sharpen that into a checkerboard.
"""

import numpy as np
from scipy import fft, ndimage

from hpcdeblur.model.kernel import transfer
from hpcdeblur.model.problem import Problem
from hpcdeblur.model.types import Array

#: This share of the frequencies count as erased. The scene is measured where the PSF passes so
#: many times as much power, which is never known to be less than the third.
_ERASED, _PASSED, _UNKNOWN = 0.3, 20.0, 1e-5
#: Powers are averaged over a Gaussian of this SD, where chance makes them twice their mean at most.
_WINDOW, _CHANCE = 2.5, 2.0


def noise_excess(problem: Problem, scene: Array) -> Array:
    """The variance at each pixel over the stated one, and at least 1. Any rough fit will do."""
    blur, weights = problem.blur, problem.weights
    # Under the sharpest PSF, the most can be scene.
    kernel, (rows, columns) = blur.kernels[0], problem.data.shape
    margins = [(side, side) for side in kernel.shape]
    torus = tuple(np.add(problem.data.shape, 2 * np.array(kernel.shape)))
    gain = np.square(np.abs(transfer(kernel, torus, np.dtype(np.float32))))
    erased = 1 / (1 + np.square(gain / max(np.quantile(gain, _ERASED), _PASSED * _UNKNOWN)))
    least = np.average(gain, weights=np.square(erased)) + _UNKNOWN
    if _PASSED * least > 1:
        return np.ones_like(weights)
    passed = gain * np.exp(-gain / (_PASSED * least)) * (1 - gain)

    def power(padded: Array, band: Array) -> Array:
        detail = fft.irfft2(fft.rfft2(padded) * band, torus)
        detail = detail[margins[0][0] :, margins[1][0] :][:rows, :columns]
        return ndimage.gaussian_filter(np.square(detail), _WINDOW) / np.mean(np.square(band))

    found = power(np.pad(np.sqrt(weights) * (problem.data - blur.forward(scene)), margins), erased)
    # A scene's spectrum falls, or for points is level, and so this is the most that it can show.
    share = least / np.average(gain, weights=np.square(passed) + 1e-30)
    real = share * weights * power(np.pad(problem.data, margins, "edge"), passed)
    return np.maximum(_CHANCE * (found - _CHANCE * (1 + real)), 0) + 1
