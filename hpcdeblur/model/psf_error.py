"""How far the true PSF may be from the one that is used."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array

#: A wide PSF has fewer modes, since every worker holds them all.
_MOST_MODES, _MOST_VALUES = 200, 1 << 22
#: Of a relative error's square, the share that is independent from pixel to pixel.
_GRAIN = 0.25


@dataclass(frozen=True, eq=False)
class PsfError:
    """A Gaussian error: the sum of the ``modes``, each times a standard normal. Each sums to 0."""

    modes: Array

    @classmethod
    def of_draws(cls, draws: Array, psf: Array) -> Self:
        """With the draws' second moments about the PSF, so that a bias counts as error too."""
        deviations = (draws - psf).reshape(len(draws), -1) / np.sqrt(len(draws))
        if len(draws) > _mode_count(psf):
            _, sizes, directions = np.linalg.svd(deviations, full_matrices=False)
            deviations = (sizes[:, None] * directions)[: _mode_count(psf)]
        return cls(deviations.reshape(-1, *psf.shape))

    @classmethod
    def relative(cls, kernel: Kernel, share: float) -> Self:
        """An error whose RMS is this share of the PSF's, and which follows the PSF's own height.

        Most of it is as smooth as the PSF, as a wrong width or shape is. It never shifts the image.
        """
        psf, rng = kernel.values, np.random.default_rng(0)
        height, modes = np.abs(psf), np.zeros((_mode_count(psf), *psf.shape))
        # The total and the centre of mass are kept by taking out a plane times the height.
        planes = np.stack([np.ones(psf.shape), *np.indices(psf.shape)]).reshape(3, -1)
        heights = planes * height.ravel()
        correction = np.linalg.pinv(heights @ planes.T, hermitian=True) @ heights
        for width, part in (0, _GRAIN), (kernel.width, 1 - _GRAIN):
            field = ndimage.gaussian_filter(rng.standard_normal(modes.shape), width, axes=(1, 2))
            errors = (height * field).reshape(len(modes), -1)
            errors -= errors @ planes.T @ correction
            # A PSF of a pixel or two has no shape to be wrong in.
            if (size := np.linalg.norm(errors)) > 1e-9 * np.linalg.norm(height * field):
                modes += errors.reshape(modes.shape) * (part**0.5 / size)
        return cls(modes * (share * np.linalg.norm(psf) / (np.linalg.norm(modes) or 1.0)))

    def map(self, change: Callable[[Array], Array]) -> "PsfError":
        """After a linear change of the PSF."""
        return PsfError(np.array([change(mode) for mode in self.modes]))

    def share(self, kernel: Kernel) -> float:
        """Its RMS over the PSF's."""
        return float(np.linalg.norm(self.modes) / np.linalg.norm(kernel.values))

    def combine(self, normals: Array) -> Array:
        # A threaded matrix product might round differently from one worker to the next.
        return np.einsum("n,nkl->kl", normals, self.modes)


def _mode_count(psf: Array) -> int:
    return min(_MOST_VALUES // psf.size, _MOST_MODES)
