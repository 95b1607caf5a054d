"""A nearly direct solver for the stationary precision on a window.

``H`` is circulant except near the window's four sides. So a pass solves exactly on three kinds of
piece in turn, each against the residual that the others left: the bulk by FFT, a strip along each
side, and each corner.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from hpcdeblur.model import fourier
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.regions import extent, grow, surround, whole
from hpcdeblur.model.types import Array, Region
from hpcdeblur.solvers.boundary_factors import CORNER_MODES, Corner, Span, Strip, corner, strip
from hpcdeblur.solvers.cg import inner
from hpcdeblur.solvers.stencil import Stencil


class _Factor(NamedTuple):
    """A factor, and how to turn its region of the window so that it lies at the top left."""

    factor: Strip | Corner
    region: Region
    mirror: Region
    transposed: bool = False


class WindowSolver:
    """Approximates the inverse of a `Stencil`.

    Strips and corners are built for ``factor_ratio``, which may be a few per cent off, so that a
    chain whose precisions move can go on using them.
    """

    def __init__(self, stencil: Stencil, factor_ratio: float) -> None:
        self.stencil, self.shape, self.kernel = stencil, stencil.shape, stencil.kernel
        rows, columns = self.kernel.reach
        self.torus = fourier.fast_shape((self.shape[0] + rows, self.shape[1] + columns))
        self._factor_ratio, self._excess = factor_ratio, stencil.ratio - factor_ratio
        # A small window is one corner, and that alone solves it.
        self.is_small = max(self.shape) <= CORNER_MODES
        self._factors = corners = self._corners()
        if not self.is_small:
            self._factors = [*corners, *self._strips(0), *self._strips(1), *corners]

    def reduce(self, residual: Array) -> Array:
        """One pass from the bulk outwards. Returns the step, and updates the residual in place."""
        step = self._bulk(residual)
        self._frame(residual, step, self._factors)
        return step

    def precondition(self, residual: Array) -> Array:
        """A pass inwards and back out, which is symmetric as conjugate gradients require."""
        if self.is_small:
            return self._factors[0].factor.solve(residual, self._excess)
        residual, step = residual.copy(), np.zeros_like(residual)
        self._frame(residual, step, self._factors[::-1])
        step += self.reduce(residual)
        return step

    def error(self, residual: Array) -> float:
        """Estimate ``√(eᵀ H e)`` after a pass, when the residual is away from the sides."""
        return math.sqrt(abs(inner(residual, self.circulant(residual))))

    def frame_error(self, residual: Array) -> float:
        """The same, more quickly, for what `reduce` leaves: that is zero far from the sides.

        It is scaled as if the whole window were as wrong as its frame.
        """
        rows, columns = (
            _strip_width(k) + reach
            for k, reach in zip(self.kernel.shape, self.kernel.reach, strict=True)
        )
        if min(self.shape) < 5 * max(rows, columns):
            return self.error(residual)
        energy, pixels = 0.0, 0
        for band in surround(whole(self.shape), grow(whole(self.shape), (-rows, -columns))):
            part = np.ascontiguousarray(residual[band])
            energy += abs(inner(part, self.stencil.inverse(fourier.fast_shape(part.shape))(part)))
            pixels += math.prod(extent(band))
        return math.sqrt(energy * residual.size / pixels)

    def circulant(self, residual: Array) -> Array:
        """The solve that ignores the sides."""
        return self.stencil.inverse(self.torus)(residual)

    def _bulk(self, residual: Array) -> Array:
        step = self.circulant(residual)
        # That solve is exact but within reach of the sides, so only there is anything left.
        bands = [
            _with_axis(whole(self.shape), axis, part)
            for axis in (0, 1)
            for part, _ in _ends(self.shape[axis], self.kernel.reach[axis])
        ]
        left = [
            residual[band] - self.stencil.apply(step[source], source, band)
            for band, source in zip(bands, map(self.stencil.near, bands), strict=True)
        ]
        residual.fill(0)
        for band, values in zip(bands, left, strict=True):
            residual[band] = values
        return step

    def _frame(self, residual: Array, step: Array, factors: list[_Factor]) -> None:
        excess = self._excess
        for factor, region, mirror, transposed in factors:
            part = residual[region][mirror]
            values = factor.solve(part.T, excess).T if transposed else factor.solve(part, excess)
            step[region] += values[mirror]
            near = self.stencil.near(region)
            residual[near] -= self.stencil.apply(values[mirror], region, near)

    def _strips(self, axis: int) -> list[_Factor]:
        factors = []
        for part, direction in _ends(self.shape[axis], _strip_width(self.kernel.shape[axis])):
            mirror = _with_axis((slice(None), slice(None)), axis, direction)
            kernel = Kernel(self.kernel.values[mirror].swapaxes(0, axis))
            across = _turned(self.stencil.spans[axis], part, direction)
            period = fft.next_fast_len(self.torus[1 - axis], real=True)
            factor = strip(kernel, across, period, self._factor_ratio, self.stencil.dtype)
            region = _with_axis(whole(self.shape), axis, part)
            factors.append(_Factor(factor, region, mirror, axis == 1))
        return factors

    def _corners(self) -> list[_Factor]:
        factors = []
        height, width = self.shape if self.is_small else map(_corner_width, self.kernel.shape)
        for rows, down in _ends(self.shape[0], height):
            for columns, across in _ends(self.shape[1], width):
                kernel = Kernel(self.kernel.values[down, across])
                spans = (
                    _turned(self.stencil.spans[0], rows, down),
                    _turned(self.stencil.spans[1], columns, across),
                )
                factor = corner(kernel, *spans, self._factor_ratio, self.stencil.dtype)
                factors.append(_Factor(factor, (rows, columns), (down, across)))
        return factors


def _strip_width(psf_width: int) -> int:
    return max(32, 3 * (psf_width - 1) // 2)


def _corner_width(psf_width: int) -> int:
    return max(24, 5 * (psf_width - 1) // 4)


def _ends(size: int, width: int) -> list[tuple[slice, slice]]:
    """The stretch of this width at each end of an axis, and the mirroring that puts it first."""
    if width >= size:
        return [(slice(0, size), slice(None))]
    return [(slice(0, width), slice(None)), (slice(size - width, size), slice(None, None, -1))]


def _turned(span: Span, part: slice, direction: slice) -> Span:
    stretch = span.part(part.start, part.stop)
    return stretch.mirrored() if direction.step else stretch


def _with_axis(region: Region, axis: int, part: slice) -> Region:
    return (part, region[1]) if axis == 0 else (region[0], part)
