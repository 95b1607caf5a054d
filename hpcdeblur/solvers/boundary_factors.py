"""Exact inverses of ``AᵀA + ratio · L`` on a strip along a window's side, and on its corner.

Each is built for the top side or the top-left corner. The others are mirror images, so a
symmetric PSF needs few of them. All are pure functions of their arguments, and cached.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, linalg

from hpcdeblur.model.fourier import second_difference
from hpcdeblur.model.kernel import Kernel, cache_by_size
from hpcdeblur.model.types import Array

# Memory grows as the square of these for a strip and the fourth power for a corner.
_STRIP_MODES = 64
CORNER_MODES = 44


@dataclass(frozen=True)
class Span:
    """One axis of a window, and what lies beyond its two ends.

    A full convolution of the span has ``size + k − 1`` rows. ``missing`` counts those at each end
    that the detector does not see, and ``pinned`` says whether the prior ties that end to a fixed
    pixel beyond it. An end inside the image has (0, True), one on its border (k − 1, False).
    """

    size: int
    missing: tuple[int, int]
    pinned: tuple[bool, bool]

    @property
    def interior(self) -> slice:
        """The pixels that no missing row or free end affects."""
        before, after = (
            max(n, not tied) for n, tied in zip(self.missing, self.pinned, strict=True)
        )
        return slice(before, self.size - after)

    def mirrored(self) -> "Span":
        return replace(self, missing=self.missing[::-1], pinned=self.pinned[::-1])

    def part(self, start: int, stop: int) -> "Span":
        """The same for a stretch of this span, with the rest held fixed."""
        beyond = self.size - stop
        missing = max(0, self.missing[0] - start), max(0, self.missing[1] - beyond)
        pinned = self.pinned[0] or start > 0, self.pinned[1] or beyond > 0
        return Span(stop - start, missing, pinned)


@dataclass(frozen=True, eq=False)
class Strip:
    """An FFT along the side leaves one small system across it for each frequency."""

    inverses: Array
    basis: Array | None
    stiffness: Array
    along: Array
    period: int

    @property
    def nbytes(self) -> int:
        return self.inverses.nbytes

    def solve(self, residual: Array, excess: float) -> Array:
        """Solve for a ratio that exceeds the one built for by ``excess``."""
        reduced = residual if self.basis is None else self.basis.T @ residual
        rhs = fft.rfft(reduced.T, self.period, axis=0)
        solution = self._invert(rhs)
        for _ in range(_refinements(excess)):
            roughness = solution @ self.stiffness + self.along * solution
            solution = self._invert(rhs - excess * roughness)
        values = fft.irfft(solution, self.period, axis=0)[: residual.shape[1]].T
        return values if self.basis is None else self.basis @ values

    def _invert(self, rhs: Array) -> Array:
        rhs = np.ascontiguousarray(rhs)
        columns = rhs.view(self.inverses.dtype).reshape(*rhs.shape, -1)
        return (self.inverses @ columns).view(rhs.dtype)[..., 0]


@dataclass(frozen=True, eq=False)
class Corner:
    """A dense inverse."""

    inverse: Array
    bases: tuple[Array, Array]
    stiffnesses: tuple[Array, Array]

    @property
    def nbytes(self) -> int:
        return self.inverse.nbytes

    def solve(self, residual: Array, excess: float) -> Array:
        """Solve for a ratio that exceeds the one built for by ``excess``."""
        rhs = self.bases[0].T @ residual @ self.bases[1]
        solution = self._invert(rhs)
        for _ in range(_refinements(excess)):
            roughness = self.stiffnesses[0] @ solution + solution @ self.stiffnesses[1]
            solution = self._invert(rhs - excess * roughness)
        return self.bases[0] @ solution @ self.bases[1].T

    def _invert(self, rhs: Array) -> Array:
        # The product is bound by memory, and the symmetric routine reads half as much.
        multiply = linalg.get_blas_funcs("symv", (self.inverse,))
        return multiply(1.0, self.inverse, rhs.ravel()).reshape(rhs.shape)


@cache_by_size(160)
def strip(kernel: Kernel, across: Span, period: int, ratio: float, dtype: np.dtype) -> Strip:
    basis = _basis(across.size, _STRIP_MODES)
    modes, stiffness = basis.shape[1], _stiffness(across, basis)
    along = second_difference(fft.rfftfreq(period))[:, None]
    width = kernel.shape[1]
    # Taken about its middle, an even function has a real spectrum, which halves the inverses.
    phases = np.outer(fft.rfftfreq(period), np.arange(width) - (width - 1) / 2)
    profiles = np.exp(-2j * np.pi * phases) @ kernel.values.T
    if np.abs(profiles.imag).max() < 1e-12:
        profiles = profiles.real
    kind = np.result_type(dtype, np.complex64) if np.iscomplexobj(profiles) else dtype
    inverses = np.empty((len(profiles), modes, modes), kind)
    for start in range(0, len(profiles), 32):
        batch = slice(start, start + 32)
        blur = _convolutions(profiles[batch], across) @ basis
        roughness = stiffness + along[batch, :, None] * np.eye(modes)
        inverses[batch] = np.linalg.inv(blur.conj().mT @ blur + ratio * roughness)
    reduction = None if modes == across.size else basis.astype(dtype)
    return Strip(inverses, reduction, stiffness.astype(dtype), along.astype(dtype), period)


@cache_by_size(160)
def corner(kernel: Kernel, rows: Span, columns: Span, ratio: float, dtype: np.dtype) -> Corner:
    # A PSF is a sum of a few separable terms, so AᵀA is a short sum of Kronecker products.
    left, strengths, right = np.linalg.svd(kernel.values, full_matrices=False)
    rank = np.count_nonzero(strengths > 1e-7 * strengths[0])
    bases = _basis(rows.size, CORNER_MODES), _basis(columns.size, CORNER_MODES)
    down = _convolutions((left * strengths).T[:rank], rows) @ bases[0]
    across = _convolutions(right[:rank], columns) @ bases[1]
    height, width = down.shape[2], across.shape[2]
    products = np.zeros((height**2, width**2))
    for start in range(0, rank, 16):
        vertical, horizontal = (
            (terms[start : start + 16, None].mT @ terms).reshape(-1, terms.shape[2] ** 2)
            for terms in (down, across)
        )
        products += vertical.T @ horizontal
    entries = products.reshape(height, height, width, width)
    stiffnesses = _stiffness(rows, bases[0]), _stiffness(columns, bases[1])
    np.einsum("ijkk->ijk", entries)[:] += ratio * stiffnesses[0][:, :, None]
    np.einsum("iikl->ikl", entries)[:] += ratio * stiffnesses[1]
    matrix = entries.transpose(0, 2, 1, 3).reshape(height * width, -1)
    factor, _ = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    inverse, _ = linalg.lapack.dpotri(factor, overwrite_c=True)
    return Corner(
        np.asfortranarray(inverse, dtype),
        (bases[0].astype(dtype), bases[1].astype(dtype)),
        (stiffnesses[0].astype(dtype), stiffnesses[1].astype(dtype)),
    )


def _refinements(excess: float) -> int:
    # Each step squares or cubes a relative mismatch of a few per cent.
    return 2 if excess else 0


def _convolutions(profiles: Array, span: Span) -> Array:
    """For each 1-D profile, the rows of its convolution matrix that the detector sees."""
    width = profiles.shape[1]
    seen = np.arange(span.missing[0], span.size + width - 1 - span.missing[1])
    lags = seen[:, None] - np.arange(span.size)
    return np.pad(profiles, ((0, 0), (0, 1)))[:, np.where((lags >= 0) & (lags < width), lags, -1)]


def _stiffness(span: Span, basis: Array) -> Array:
    ends = [(int(span.pinned[0]), int(span.pinned[1])), (0, 0)]
    differences = np.diff(np.pad(basis, ends), axis=0)
    return differences.T @ differences


def _basis(size: int, modes: int) -> Array:
    """Single pixels if few enough, else the outermost pixels and the smoothest cosines.

    A wide PSF couples only smooth patterns over long distances, so little is lost.
    """
    if size <= modes:
        return np.eye(size)
    sharp = modes // 8
    smooth = fft.idct(np.eye(size - sharp, modes - sharp), axis=0, norm="ortho")
    return linalg.block_diag(np.eye(sharp), smooth)
