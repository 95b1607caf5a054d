"""Two-dimensional real FFTs that work in place, and skip the rows that are not wanted."""

import numpy as np
from scipy import fft

from hpcdeblur.model.types import Array, Region, Shape


def fast_shape(shape: Shape) -> Shape:
    """The smallest shape at least this large on which FFTs are quick.

    The first axis has a complex transform, which has more quick lengths than a real one.
    """
    return fft.next_fast_len(shape[0]), fft.next_fast_len(shape[1], real=True)


def to_spectrum(image: Array, shape: Shape) -> Array:
    """``rfft2`` of the image, padded with zeros to ``shape``."""
    rows, columns = image.shape
    if (rows, columns) != shape:
        # One copy here spares SciPy two of its own.
        image, values = np.empty(shape, np.result_type(image, np.float32)), image
        image[:rows, :columns], image[:rows, columns:], image[rows:] = values, 0, 0
    return fft.fft(fft.rfft(image, axis=1), axis=0, overwrite_x=True)


def from_spectrum(spectrum: Array, shape: Shape, keep: Region) -> Array:
    """``irfft2(spectrum, shape)[keep]``. Overwrites the spectrum."""
    rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[keep[0]]
    return fft.irfft(rows, shape[1], axis=1)[:, keep[1]]


def filtered(image: Array, response: Array, shape: Shape, keep: Region) -> Array:
    """Multiply the image's spectrum on a torus of ``shape``, and return the part ``keep``."""
    spectrum = to_spectrum(image, shape)
    spectrum *= response
    return from_spectrum(spectrum, shape, keep)


def second_difference(frequencies: Array) -> Array:
    """The response of the stencil (−1, 2, −1) at frequencies given in cycles per pixel."""
    return 4 * np.sin(np.pi * frequencies) ** 2


def laplacian_response(shape: Shape) -> Array:
    """The eigenvalues of the periodic ``L``, laid out as ``rfft2`` does."""
    rows, columns = fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])
    return second_difference(rows)[:, None] + second_difference(columns)
