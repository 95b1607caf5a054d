"""The two-dimensional dual-tree complex wavelet packet transform, on a torus.

Each axis has two orthonormal filter trees whose atoms are nearly a Hilbert pair. The four
products of those trees give, for each subband, two complex arrays: one for each diagonal.
"""

from collections.abc import Collection
from functools import lru_cache
from itertools import product

import numpy as np
from scipy import fft, sparse

from hpcdeblur.model.types import Array
from hpcdeblur.restoration.wavelets.filters import centre, highpass, hilbert_pair

#: The channel taken at each stage along one axis: 0 is lowpass, and 1 highpass.
Path = tuple[int, ...]
#: A subband: its path down the rows, and its path across the columns.
Band = tuple[Path, Path]

ROOT: Band = ((), ())
_PAIRS = tuple(product((0, 1), repeat=2))


def children(band: Band) -> list[Band]:
    """The four subbands that a band splits into."""
    return [((*band[0], down), (*band[1], across)) for down, across in _PAIRS]


def analyse(image: Array, bands: Collection[Band]) -> dict[Band, Array]:
    """The complex coefficients of each band, shaped (2 diagonals, rows, columns).

    ``bands`` are the leaves of a tree grown from `ROOT` by `children`, and the image's sides must
    be multiples of two to the power of its depth. The coefficients keep the image's precision,
    and hold four times its energy.
    """
    found, pending = {}, [(ROOT, [image] * 4)]
    while pending:
        band, trees = pending.pop()
        if band in bands:
            found[band] = _to_complex(trees)
            continue
        quarters = []
        for tree, pair in zip(trees, _PAIRS, strict=True):
            down, across = _stages(band, pair, tree)
            halves = np.vsplit(down @ tree @ across.T, 2)
            quarters.append([quarter for half in halves for quarter in np.hsplit(half, 2)])
        pending += zip(children(band), map(list, zip(*quarters, strict=True)), strict=True)
    return found


def synthesise(coefficients: dict[Band, Array]) -> Array:
    """The inverse of `analyse`: the mean of the four trees' images. Empties its argument."""

    def merge(band: Band) -> list[Array]:
        if band in coefficients:
            return _to_trees(coefficients.pop(band))
        trees = []
        for pair, *quarters in zip(_PAIRS, *map(merge, children(band)), strict=True):
            whole = np.block([quarters[:2], quarters[2:]])
            down, across = _stages(band, pair, whole)
            trees.append(down.T @ whole @ across)
        return trees

    first, *others = merge(ROOT)
    return sum(others, first) / 4


def band_variance(band: Band, power: Array) -> Array:
    """The mean of ``|coefficient|²`` on each diagonal, for a stationary noise.

    ``power`` is the noise's spectrum, 1 for unit white noise, as ``rfft2`` lays it out on a
    square of even side. Further spectra may be stacked before it.
    """
    side, half = power.shape[-2:]
    down, across = (_passband(path, side) for path in band)
    # Each column but the first and the last also stands for the opposite frequencies.
    share = np.pad(np.ones(half - 2), 1, constant_values=0.5)
    rows, columns = (np.stack([gain, np.roll(gain[::-1], 1)]) for gain in (down, across))
    quadrants = rows @ power @ (columns[:, :half] * share).T / (2 * side**2)
    return quadrants[..., 0, :] + quadrants[..., 1, ::-1]


def _filters(path: Path, tree: int) -> list[tuple[Array, int]]:
    """The two channels that split ``path``, each as taps and the index of the first.

    The second tree lags by one sample at the first stage, then by half a sample at each stage up
    to its next highpass. From there on the trees are a Hilbert pair, and they stay one only if
    they share their filters (Bayram and Selesnick, 2008).
    """
    pair = hilbert_pair()
    lowpass = pair[tree if path and not any(path[1:]) else 0]
    lag = 0 if path else tree
    # Even shifts keep the channels orthogonal, and put each coefficient over its own pixels.
    starts = [-2 * round((centre(taps) - 0.5) / 2) for taps in (pair[0], highpass(pair[0]))]
    return [(lowpass, starts[0] + lag), (highpass(lowpass), starts[1] + lag)]


@lru_cache(maxsize=256)
def _stage(path: Path, tree: int, size: int, dtype: np.dtype) -> sparse.csr_array:
    """The orthogonal matrix that splits a line: lowpass rows first, then highpass rows."""
    channels = []
    for taps, start in _filters(path, tree):
        rows, offsets = np.indices((size // 2, len(taps))).reshape(2, -1)
        where = rows, (2 * rows + start + offsets) % size
        channels.append(sparse.csr_array((taps[offsets], where), (size // 2, size), dtype))
    return sparse.vstack(channels, format="csr")


def _stages(band: Band, pair: tuple[int, ...], values: Array) -> list[sparse.csr_array]:
    return [_stage(*axis, values.dtype) for axis in zip(band, pair, values.shape, strict=True)]


@lru_cache(maxsize=256)
def _passband(path: Path, size: int) -> Array:
    """The squared response of the complex atom at the end of ``path``, at ``size`` frequencies."""
    responses = np.ones((2, size), complex)
    for tree, (stage, channel) in product((0, 1), enumerate(path)):
        taps, start = _filters(path[:stage], tree)[channel]
        positions = 2**stage * (start + np.arange(len(taps)))
        responses[tree] *= np.exp(-2j * np.pi * np.outer(fft.fftfreq(size), positions)) @ taps
    return np.abs(responses[0] + 1j * responses[1]) ** 2


def _to_complex(trees: list[Array]) -> Array:
    """Atoms ``ψ(row) ψ(column)`` and ``ψ(row) ψ*(column)``, from the four real products."""
    both_real, mixed, swapped, both_imaginary = trees
    values = np.empty((2, *both_real.shape), np.result_type(both_real, np.complex64))
    values.real = both_real - both_imaginary, both_real + both_imaginary
    values.imag = swapped + mixed, swapped - mixed
    values *= 0.5**0.5
    return values


def _to_trees(values: Array) -> list[Array]:
    total, difference = (values[0] + values[1]) * 0.5**0.5, (values[0] - values[1]) * 0.5**0.5
    return [total.real, difference.imag, total.imag, -difference.real]
