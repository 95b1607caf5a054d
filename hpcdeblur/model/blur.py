"""Convolution with the PSF under each boundary rule."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce

import numpy as np

from hpcdeblur.model.boundary import EXTENDED, Boundary, Margins
from hpcdeblur.model.fourier import fast_shape
from hpcdeblur.model.interpolated import InterpolatedFilter
from hpcdeblur.model.kernel import Kernel, convolution
from hpcdeblur.model.psf_grid import PsfGrid
from hpcdeblur.model.regions import extent, whole
from hpcdeblur.model.types import Array, Operator, Region, Shape


@dataclass(frozen=True)
class Blur:
    """The matrix-free operator ``A``, from a scene to an image of ``data_shape``.

    Both directions keep their argument's precision, float32 or float64.

    Notes
    -----
    With a PSF ``a`` of width ``k``, on each axis ``(A x)[i] = Σ_j a[j] x̃[i + k − 1 − j]``,
    which is SciPy's ``"valid"`` convolution of ``x̃``. Under ``extended``, ``x̃`` is the scene
    itself, ``k − 1`` larger than the data. Otherwise the scene has the data's shape and ``x̃``
    continues it by ``(k − 1) // 2`` pixels before and ``k // 2`` after, so the PSF's centre is
    index ``k // 2``. The adjoint is the ``"full"`` correlation, folded back onto the scene.
    """

    kernel: Kernel
    data_shape: Shape
    boundary: Boundary = EXTENDED
    #: Only a `VaryingBlur` has one.
    grid: PsfGrid | None = None

    @staticmethod
    def of(psf: Array | PsfGrid, data_shape: Shape, boundary: Boundary = EXTENDED) -> "Blur":
        if not isinstance(psf, PsfGrid):
            return Blur(Kernel(psf), data_shape, boundary)
        if (psf.values == psf.values[0, 0]).all():
            return Blur(Kernel(psf.values[0, 0]), data_shape, boundary)
        centre = psf.at((data_shape[0] - 1) / 2, (data_shape[1] - 1) / 2)
        return VaryingBlur(Kernel(centre), data_shape, boundary, grid=psf)

    @property
    def is_uniform(self) -> bool:
        return self.grid is None

    @property
    def kernels(self) -> list[Kernel]:
        """Each of its PSFs, from the sharpest to the widest."""
        return [self.kernel]

    def interpolate(self, image_for: Callable[[Kernel], Array]) -> Array:
        """Blend maps of the scene or its increments, one for each PSF, as the PSFs are blended."""
        return image_for(self.kernel)

    def part(self, region: Region, boundary: Boundary = EXTENDED) -> "Blur":
        """The blur of a region of the data, as an image of its own."""
        return Blur(self.kernel, extent(region), boundary)

    def map(self, change: Callable[[Array], Array]) -> "Blur":
        """With each of its PSFs changed."""
        return replace(self, kernel=Kernel(change(self.kernel.values)))

    @property
    def margins(self) -> Margins:
        """Pixels outside the frame whose light enters it: (before, after) on each axis."""
        rows, columns = (((k - 1) // 2, k // 2) for k in self.kernel.shape)
        return rows, columns

    @property
    def shape(self) -> Shape:
        """The shape of the unknown scene."""
        return self._extended_shape if self.boundary.is_open else self.data_shape

    @property
    def frame(self) -> Region:
        """The part of the scene that lies on the data's pixels."""
        return self._inner if self.boundary.is_open else whole(self.data_shape)

    def extend(self, image: Array) -> Array:
        """A scene that continues an image of the data's shape, as a first guess."""
        return np.pad(image, self.margins, "edge") if self.boundary.is_open else image.copy()

    def forward(self, scene: Array) -> Array:
        """``A x``."""
        if self.boundary.wraps:
            centre = self.margins[0][1], self.margins[1][1]
            return convolution(self.kernel, self.data_shape, scene.dtype, centre)(scene)
        scene = self.boundary.pad(scene, self.margins)
        torus = fast_shape(self._extended_shape)
        return convolution(self.kernel, torus, scene.dtype, self._last)(
            scene, whole(self.data_shape)
        )

    def adjoint(self, image: Array) -> Array:
        """``Aᵀ y``."""
        if self.boundary.wraps:
            centre = self.margins[0][0], self.margins[1][0]
            return convolution(self.kernel.flipped, self.data_shape, image.dtype, centre)(image)
        torus = fast_shape(self._extended_shape)
        spread = convolution(self.kernel.flipped, torus, image.dtype, (0, 0))
        return self.boundary.fold(spread(image, whole(self._extended_shape)), self.margins)

    def squared_adjoint(self, image: Array) -> Array:
        """The diagonal of ``Aᵀ diag(image) A``, but where a boundary folds the PSF onto itself."""
        return self.map(np.square).adjoint(image)

    def on_window(self, window: Region, dtype: np.dtype) -> tuple[Operator, Operator]:
        """`forward` and `adjoint` for a scene that is given on a window, and zero elsewhere."""
        if extent(window) == self.shape:
            return self.forward, self.adjoint
        assert self.boundary.is_open
        # On this smaller torus, whatever wraps around still misses the data.
        rows, columns = (
            max(part.stop, n - part.start, m)
            for part, n, m in zip(window, self.shape, self.data_shape, strict=True)
        )
        torus, (top, left) = fast_shape((rows, columns)), (part.start for part in window)
        origin = self._last[0] - top, self._last[1] - left
        forward = convolution(self.kernel, torus, dtype, origin)
        adjoint = convolution(self.kernel.flipped, torus, dtype, (top, left))
        data, own = whole(self.data_shape), whole(extent(window))
        return partial(forward, keep=data), partial(adjoint, keep=own)

    @property
    def _last(self) -> Shape:
        return self.kernel.shape[0] - 1, self.kernel.shape[1] - 1

    @property
    def _extended_shape(self) -> Shape:
        return self.data_shape[0] + self._last[0], self.data_shape[1] + self._last[1]

    @property
    def _inner(self) -> Region:
        (top, _), (left, _) = self.margins
        return slice(top, top + self.data_shape[0]), slice(left, left + self.data_shape[1])


@dataclass(frozen=True)
class VaryingBlur(Blur):
    """A blur whose PSF changes over the field. ``kernel`` is the central one, as a stand-in."""

    grid: PsfGrid = field(kw_only=True)

    @property
    def kernels(self) -> list[Kernel]:
        every = (kernel for row in self.grid.kernels for kernel in row)
        return sorted(every, key=lambda kernel: -np.square(kernel.values).sum())

    def interpolate(self, image_for: Callable[[Kernel], Array]) -> Array:
        down, across = self.grid.weights(self.data_shape)
        terms = (
            (self.extend(np.outer(rows, columns)), image_for(kernel))
            for rows, kernels in zip(down, self.grid.kernels, strict=True)
            for columns, kernel in zip(across, kernels, strict=True)
        )
        return reduce(np.add, (weights[whole(image.shape)] * image for weights, image in terms))

    def part(self, region: Region, boundary: Boundary = EXTENDED) -> Blur:
        return Blur.of(self.grid.part(region), extent(region), boundary)

    def map(self, change: Callable[[Array], Array]) -> Blur:
        return Blur.of(self.grid.map(change), self.data_shape, self.boundary)

    def forward(self, scene: Array) -> Array:
        return self._filter.forward(self.boundary.pad(scene, self.margins))

    def adjoint(self, image: Array) -> Array:
        return self.boundary.fold(self._filter.adjoint(image), self.margins)

    def squared_adjoint(self, image: Array) -> Array:
        squared = InterpolatedFilter.squared(self.grid, self.data_shape)
        return self.boundary.fold(squared.adjoint(image), self.margins)

    def on_window(self, window: Region, dtype: np.dtype) -> tuple[Operator, Operator]:
        def forward(values: Array) -> Array:
            scene = np.zeros(self.shape, dtype)
            scene[window] = values
            return self.forward(scene)

        return forward, lambda image: np.ascontiguousarray(self.adjoint(image)[window])

    @cached_property
    def _filter(self) -> InterpolatedFilter:
        return InterpolatedFilter.of(self.grid, self.data_shape)
