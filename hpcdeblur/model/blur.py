"""Convolution with the PSF under each boundary rule."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcdeblur.model.boundary import EXTENDED, Boundary, Margins
from hpcdeblur.model.fourier import fast_shape
from hpcdeblur.model.kernel import Kernel, convolution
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
