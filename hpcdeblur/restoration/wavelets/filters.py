"""Orthonormal filters whose wavelets are a Hilbert pair, by Selesnick's common-factor method."""

from functools import cache
from itertools import product

import numpy as np
from scipy import linalg, special

from hpcdeblur.model.types import Array


@cache
def hilbert_pair(moments: int = 6, order: int = 2) -> tuple[Array, Array]:
    """Two lowpass filters of ``2 (moments + order)`` taps, the second half a sample later.

    Notes
    -----
    They are ``F(z) D(z)`` and ``F(z) z⁻ᴸ D(1/z)``, whose ratio is Thiran's allpass filter of
    ``order`` L for that delay. The common factor is ``F = Q (1 + z⁻¹)ᴷ``, with K vanishing
    ``moments``, and ``Q`` the shortest filter that makes both orthonormal.
    """
    taps = np.arange(order + 1)
    allpass = (-1.0) ** taps * special.comb(order, taps)
    allpass *= special.poch(0.5 - order, taps) / special.poch(1.5, taps)
    binomial = special.comb(moments, np.arange(moments + 1))

    # Orthonormality is linear in Q's autocorrelation: every other lag of the product vanishes.
    fixed = np.convolve(binomial, allpass)
    size = 2 * (moments + order) - 1
    even_lags = linalg.convolution_matrix(np.convolve(fixed, fixed[::-1]), size)[1::2]
    autocorrelation = np.linalg.solve(even_lags, np.eye(size)[size // 2])

    factor = min(_spectral_factors(autocorrelation), key=lambda q: _spread(np.convolve(q, fixed)))
    factor *= np.sqrt(2) / (factor.sum() * fixed.sum())
    common = np.convolve(_polished(factor, fixed), binomial)
    return np.convolve(common, allpass), np.convolve(common, allpass[::-1])


def highpass(lowpass: Array) -> Array:
    """The filter that completes ``lowpass`` to an orthonormal pair of channels."""
    return lowpass[::-1] * (-1.0) ** np.arange(len(lowpass))


def centre(taps: Array) -> float:
    """The index around which a filter's energy lies."""
    return float(np.average(np.arange(len(taps)), weights=taps**2))


def _spread(taps: Array) -> float:
    return float(np.average((np.arange(len(taps)) - centre(taps)) ** 2, weights=taps**2))


def _polished(factor: Array, fixed: Array) -> Array:
    """One Newton step towards orthonormality, which returns the digits that the roots lost."""
    taps = np.convolve(factor, fixed)
    correlate = linalg.convolution_matrix(taps[::-1], len(taps))
    even_lags = slice(len(taps) - 1, None, 2)
    error = correlate[even_lags] @ taps - np.eye(len(factor))[0]
    slope = (correlate + correlate[::-1])[even_lags] @ linalg.convolution_matrix(fixed, len(factor))
    return factor - np.linalg.solve(slope, error)


def _spectral_factors(autocorrelation: Array) -> list[Array]:
    """Every real filter with this autocorrelation, up to scale: a root may swap with 1/root."""
    roots = [root for root in np.roots(autocorrelation) if abs(root) < 1 and root.imag >= 0]
    return [
        np.poly([*chosen, *(root.conjugate() for root in chosen if root.imag)]).real
        for chosen in product(*((root, 1 / root) for root in roots))
    ]
