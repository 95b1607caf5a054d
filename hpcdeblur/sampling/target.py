"""What a chain samples, and each block's fixed share of it.

Values are in units of the noise SD first given or estimated. So λ starts at 1, δ at ``ratio``,
and no size of data can overflow single precision. A chain holds the scene as a float32 deviation
from a float64 reference, so that a large background costs it no digits.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.psf_error import PsfError
from hpcdeblur.model.regions import within
from hpcdeblur.model.types import Array, Maps, Region, Sliceable
from hpcdeblur.sampling.precisions import Dimensions
from hpcdeblur.sampling.streams import stream
from hpcdeblur.sampling.tiling import Index, Tiling
from hpcdeblur.sampling.update import BlockUpdate

if TYPE_CHECKING:
    from hpcdeblur.sampling.prior import Prior

#: No block's key is as long.
_PSF_STREAM = 0, 0, 1


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior, and how it is explored. A ``noiseless`` chain converges to the reference."""

    tiling: Tiling
    noise_sd: float
    prior: "Prior"
    observed: int
    seed: int = 0
    burn_in: int = 0
    infer_precisions: bool = False
    #: Whether some pixels are missing, or have an SD of their own.
    has_data_weights: bool = False
    noiseless: bool = False
    #: If not, the SD is the draws' sample SD.
    denoises_sd: bool = False
    #: See `hpcdeblur.sampling.subchains`.
    subchains: int = 1
    psf_error: PsfError | None = None

    @cached_property
    def update(self) -> BlockUpdate:
        return self.prior.solve(self) if self.noiseless else self.prior.update(self)

    @property
    def ratio(self) -> float:
        return self.prior.precision * self.noise_sd**2

    @property
    def is_gaussian(self) -> bool:
        """If so, the reference is the mean, and the deviation has mean zero."""
        return self.prior.is_gaussian and not self.infer_precisions

    @cached_property
    def conditions_draws(self) -> bool:
        """Whether the SD comes from conditional means, for one more product with ``H`` a draw.

        Without weights the SD is so even that smoothing it is enough. Other boundaries fold the
        PSF onto itself, so that the diagonal of ``H`` is not known exactly.
        """
        blur = self.tiling.blur
        is_uneven = self.has_data_weights or bool(self.prior.map_shapes(blur))
        return self.denoises_sd and self.is_gaussian and is_uneven and blur.boundary.is_open

    @property
    def redraws_precisions(self) -> bool:
        """Whether each sweep must wait for sums over the whole of the one before."""
        return self.infer_precisions and not self.update.is_marginal

    def psf_change(self, chain: int, sweep: int) -> Array:
        """A draw of the PSF's error, the same for every block.

        It glides from one independent draw to the next, and has the error's law all the way.
        """
        assert self.psf_error is not None
        stretch, done = divmod(sweep, self.update.psf_sweeps)
        angle = math.pi / 2 * done / self.update.psf_sweeps
        first, second = (
            stream(self.seed, chain, n, *_PSF_STREAM).standard_normal(len(self.psf_error.modes))
            for n in (stretch, stretch + 1)
        )
        return self.psf_error.combine(math.cos(angle) * first + math.sin(angle) * second)

    @property
    def dimensions(self) -> Dimensions:
        blur = self.tiling.blur
        rank = Laplacian(blur.boundary).rank(blur.shape)
        return Dimensions(self.observed, rank, math.prod(blur.shape))

    @cached_property
    def probes(self) -> dict[str, Index]:
        """Pixels of the image whose every draw is traced, where a chain is most likely to stick."""
        (rows, columns), (height, width) = self.tiling.blur.data_shape, self.tiling.size
        down, across = self.tiling.counts
        row, column = down // 2 * height, across // 2 * width
        inside = min(row + height // 2, rows - 1), min(column + width // 2, columns - 1)
        probes = {
            "pixel interior 1": inside,
            "pixel interior 2": (height // 3, width // 3),
            "pixel corner 1": (0, 0),
            "pixel corner 2": (rows - 1, columns - 1),
            "pixel frame 1": (0, inside[1]),
            "pixel frame 2": (inside[0], columns - 1),
        }
        if len(self.tiling.blocks) > 1:
            seams = (row, inside[1]), (inside[0], column), (row, column)
            probes |= {f"pixel seam {n}": pixel for n, pixel in enumerate(seams, 1)}
        return probes | self.prior.probes

    @cached_property
    def traced(self) -> dict[str, Region]:
        """The probe pixels and the prior's apertures. The sum over each is traced."""
        pixels = {n: (slice(i, i + 1), slice(j, j + 1)) for n, (i, j) in self.probes.items()}
        return pixels | self.prior.apertures(self.tiling.blur)


@dataclass(frozen=True, eq=False)
class Patch:
    """A block's part of the problem, posed for the deviation from the reference."""

    operator: PrecisionOperator
    #: The data less the blurred reference.
    data: Array
    #: The reference on the block's pixels of the result, in the user's units.
    reference: Array | None = None
    #: Whatever `BlockUpdate.prepare` has worked out for itself.
    prepared: Any = None
    #: If the PSF is uncertain: the reference on the patch, less any level that it cannot affect,
    #: and the part of ``data`` that is due to this sweep's error.
    detail: Array | None = None
    shift: Array | None = None


def load_patch(
    target: Target,
    index: Index,
    likelihood: Likelihood,
    prior_maps: Maps,
    reference: Sliceable | None = None,
) -> Patch:
    """Read a block's own part of whole images, which are in the user's units."""
    tiling, unit, blur = target.tiling, target.noise_sd, target.tiling.patch_blur(index)
    data, weights = likelihood.read(tiling.data(index))
    missing = np.isnan(data)
    data /= unit
    data[missing] = 0
    maps = {
        name: np.asarray(values[..., *tiling.part(index, values.shape)], np.float32)
        for name, values in prior_maps.items()
    }
    prior = target.prior.operator(blur, maps)
    patch = Patch(PrecisionOperator(blur, prior, 1.0, target.ratio, weights), data)
    patch = target.update.attach(patch, index, likelihood, maps)
    if reference is None:
        return patch
    scene = np.asarray(reference[tiling.patch(index)], np.float64)
    visible = scene[within(tiling.visible(index), tiling.patch(index))].copy()
    scene = scene / unit
    residual = np.where(missing, 0, data - blur.forward(scene)).astype(np.float32)
    patch = replace(patch, data=residual, reference=visible)
    if target.psf_error is not None:
        level = 0 if blur.boundary.is_dark else scene.mean()
        patch = replace(patch, detail=(scene - level).astype(np.float32))
    return target.update.prepare(patch, scene)
