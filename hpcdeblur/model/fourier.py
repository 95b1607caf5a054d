"""Filters and responses in the Fourier domain."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import fft

from hpcdeblur.model.regions import whole
from hpcdeblur.model.types import LEAST_COMPILED, Array, Region, Shape

if TYPE_CHECKING:
    from hpcdeblur.compiled.filter import PanelFilter


def fast_shape(shape: Shape) -> Shape:
    """The smallest shape at least this large on which FFTs are quick."""
    return _fast_length(shape[0]), _fast_length(shape[1])


def _fast_length(length: int) -> int:
    while (length := fft.next_fast_len(length)) % 11 == 0 or length % 49 == 0:
        length += 1
    return length


def to_spectrum(image: Array, shape: Shape) -> Array:
    """``rfft2`` of the image, padded with zeros to ``shape``."""
    rows, columns = image.shape
    if (rows, columns) != shape:
        # One copy here spares SciPy two of its own.
        image, values = np.empty(shape, np.result_type(image, np.float32)), image
        image[:rows, :columns], image[:rows, columns:], image[rows:] = values, 0, 0
    return fft.fft(fft.rfft(image, axis=1), axis=0, overwrite_x=True)


class Filter:
    """Multiplies an image's spectrum on a torus by a ``response``, laid out as ``rfft2`` does.

    SciPy is the reference. In single precision, all but small tori go to a compiled kernel.
    """

    def __init__(self, response: Array, torus: Shape) -> None:
        self.torus, self.nbytes = torus, response.nbytes
        self._apply: Callable[[Array, Region], Array] = partial(_by_scipy, response, torus)
        self.compiled = _compiled([response], torus)
        if self.compiled is not None:
            self._apply = self.compiled

    def __call__(self, image: Array, keep: Region | None = None) -> Array:
        """Pad with zeros, filter, and return the part ``keep``: by default, the image's own."""
        return self._apply(image, keep or whole(image.shape))


class FilterBank:
    """``B Bᵀ + diagonal``, for a filter ``B = Σ gain · response`` that varies from place to place.

    The gains are images, and the responses are real.
    """

    def __init__(
        self, responses: Sequence[Array], torus: Shape, gains: Sequence[Array], diagonal: Array
    ) -> None:
        compiled = _compiled(responses, torus, [*gains, diagonal])
        self._apply = compiled or partial(_bank_by_scipy, responses, torus, gains, diagonal)

    def __call__(self, image: Array) -> Array:
        return self._apply(image, whole(image.shape))


def _compiled(
    responses: Sequence[Array], torus: Shape, gains: Sequence[Array] = ()
) -> "PanelFilter | None":
    if responses[0].real.dtype != np.float32 or math.prod(torus) < LEAST_COMPILED:
        return None
    from hpcdeblur.compiled.filter import PanelFilter

    return PanelFilter(responses, torus, gains) if PanelFilter.takes(torus) else None


def _bank_by_scipy(
    responses: Sequence[Array],
    torus: Shape,
    gains: Sequence[Array],
    diagonal: Array,
    image: Array,
    keep: Region,
) -> Array:
    bands = list(zip(gains, responses, strict=True))
    total = sum(response * to_spectrum(gain * image, torus) for gain, response in bands)
    parts = (gain * fft.irfft2(response * total, torus)[keep] for gain, response in bands)
    return sum(parts, diagonal * image)


def _by_scipy(response: Array, torus: Shape, image: Array, keep: Region) -> Array:
    spectrum = to_spectrum(image, torus)
    spectrum *= response
    rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[keep[0]]
    return fft.irfft(rows, torus[1], axis=1)[:, keep[1]]


def second_difference(frequencies: Array) -> Array:
    """The response of the stencil (−1, 2, −1) at frequencies given in cycles per pixel."""
    return 4 * np.sin(np.pi * frequencies) ** 2


def laplacian_response(shape: Shape) -> Array:
    """The eigenvalues of the periodic ``L``, laid out as ``rfft2`` does."""
    rows, columns = fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])
    return second_difference(rows)[:, None] + second_difference(columns)
