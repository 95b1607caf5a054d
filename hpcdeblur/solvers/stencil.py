"""The stationary precision on a window, applied to an image that is zero nearly everywhere."""

import math

import numpy as np

from hpcdeblur.model import fourier
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel, cache_by_size, transfer
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.regions import extent, grow, intersect, is_empty, surround, whole, within
from hpcdeblur.model.types import Array, Region, Shape
from hpcdeblur.solvers.boundary_factors import Span


class Stencil:
    """``AᵀA + ratio · L`` on the window that ``spans`` describe."""

    def __init__(
        self, kernel: Kernel, spans: tuple[Span, Span], ratio: float, dtype: np.dtype
    ) -> None:
        self.kernel, self.spans, self.ratio, self.dtype = kernel, spans, ratio, dtype
        self.shape = spans[0].size, spans[1].size
        rows, columns = (span.interior for span in spans)
        self._interior = rows, columns

    def inverse(self, torus: Shape) -> fourier.Filter:
        return _filter(self.kernel, torus, self.dtype, self.ratio, -1)

    def near(self, region: Region) -> Region:
        """The pixels of the window that are coupled to a region."""
        return intersect(grow(region, self.kernel.reach), whole(self.shape))

    def apply(self, values: Array, region: Region, target: Region) -> Array:
        """The product with ``values`` placed at ``region``, on the pixels of ``target``."""
        inner = intersect(region, self._interior)
        if inner == region:
            return self._inside(values, region, target)
        if math.prod(extent(inner)) < 0.8 * values.size:
            return self._at_border(values, region, target)
        # The border's product takes twice the transforms, so keep it to the ends of a long strip.
        result = self._inside(values[within(inner, region)], inner, target)
        for end in surround(region, inner):
            near = intersect(self.near(end), target)
            if not is_empty(near):
                result[within(near, target)] += self._at_border(
                    values[within(end, region)], end, near
                )
        return result

    def _inside(self, values: Array, region: Region, target: Region) -> Array:
        hull = _hull(region, target)
        # Whatever wraps around the torus must land outside the target.
        rows, columns = (
            max(a.stop - b.start, b.stop - a.start) + reach
            for a, b, reach in zip(region, target, self.kernel.reach, strict=True)
        )
        torus = fourier.fast_shape((max(rows, extent(hull)[0]), max(columns, extent(hull)[1])))
        padded = np.zeros(torus, self.dtype)
        padded[within(region, hull)] = values
        return _filter(self.kernel, torus, self.dtype, self.ratio, 1)(padded, within(target, hull))

    def _at_border(self, values: Array, region: Region, target: Region) -> Array:
        """Blur and adjoint one after the other, to leave out the rows that nobody saw."""
        widths = self.kernel.shape
        spans = [span.part(p.start, p.stop) for span, p in zip(self.spans, region, strict=True)]
        # Rows that do not reach the target are left out as well.
        seen = [
            (
                max(k - 1 - max(span.missing[0], goal.start - part.start), 0),
                max(k - 1 - max(span.missing[1], part.stop - goal.stop), 0),
            )
            for k, span, part, goal in zip(widths, spans, region, target, strict=True)
        ]
        scene, covered = _padded(values, region, seen)
        blur = Blur(self.kernel, (len(scene) - widths[0] + 1, scene.shape[1] - widths[1] + 1))
        result = np.zeros(extent(target), self.dtype)
        _add(result, target, blur.adjoint(blur.forward(scene)), covered)
        scene, covered = _padded(self.ratio * values, region, [span.pinned for span in spans])
        _add(result, target, Laplacian().apply(scene), covered)
        return result


@cache_by_size(96)
def _filter(
    kernel: Kernel, torus: Shape, dtype: np.dtype, ratio: float, power: int
) -> fourier.Filter:
    blur, roughness = _terms(kernel, torus, dtype)
    return fourier.Filter((blur + ratio * roughness) ** power, torus)


@cache_by_size(64)
def _terms(kernel: Kernel, torus: Shape, dtype: np.dtype) -> Array:
    power = np.abs(transfer(kernel, torus, dtype)) ** 2
    return np.array([power, fourier.laplacian_response(torus)], dtype)


def _hull(first: Region, second: Region) -> Region:
    rows, columns = (
        slice(min(a.start, b.start), max(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )
    return rows, columns


def _padded(values: Array, region: Region, margins: list) -> tuple[Array, Region]:
    rows, columns = (
        slice(part.start - before, part.stop + after)
        for part, (before, after) in zip(region, margins, strict=True)
    )
    padded = np.zeros(extent((rows, columns)), values.dtype)
    padded[within(region, (rows, columns))] = values
    return padded, (rows, columns)


def _add(result: Array, target: Region, values: Array, region: Region) -> None:
    shared = intersect(target, region)
    result[within(shared, target)] += values[within(shared, region)]
