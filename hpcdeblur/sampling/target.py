"""What a chain samples, and each block's fixed share of it.

Values are in units of the noise SD first given or estimated. So λ starts at 1, δ at ``ratio``,
and no size of data can overflow single precision. A chain holds the scene as a float32 deviation
from a float64 reference, so that a large background costs it no digits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.mixture import Mixture
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.regions import within
from hpcdeblur.model.types import Array, Sliceable
from hpcdeblur.sampling.precisions import Counts
from hpcdeblur.sampling.spectral import SpectralSampler
from hpcdeblur.sampling.tiling import Index, Tiling
from hpcdeblur.solvers.spectral import is_diagonal


@dataclass(frozen=True)
class Target:
    """The posterior, and how it is explored. A ``noiseless`` chain converges to the mean."""

    tiling: Tiling
    noise_sd: float
    prior_precision: float
    observed: int
    seed: int = 0
    burn_in: int = 0
    infer_precisions: bool = False
    #: Whether some data or increments have weights of their own.
    weighted: bool = False
    noiseless: bool = False
    #: How many Gaussians the edge prior mixes, or 0 for a Gaussian prior.
    components: int = 0
    #: Pixels on strong edges, to be traced beside the usual probes.
    edge_pixels: tuple[Index, ...] = ()

    @property
    def ratio(self) -> float:
        return self.prior_precision * self.noise_sd**2

    @property
    def is_gaussian(self) -> bool:
        """If so, the reference is the mean, and the deviation has mean zero."""
        return not (self.infer_precisions or self.components)

    @cached_property
    def mixture(self) -> Mixture:
        return Mixture(self.ratio, self.components)

    @cached_property
    def is_spectral(self) -> bool:
        is_plain = not (self.weighted or self.noiseless or self.components)
        return is_plain and is_diagonal(self.tiling.blur)

    @property
    def redraws_precisions(self) -> bool:
        """Whether each sweep must wait for sums over the whole of the one before."""
        return self.infer_precisions and not self.is_spectral

    @property
    def counts(self) -> Counts:
        blur = self.tiling.blur
        rank = Laplacian(blur.boundary).rank(blur.shape)
        return Counts(self.observed, rank, math.prod(blur.shape))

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
        return probes | {f"pixel edge {n}": pixel for n, pixel in enumerate(self.edge_pixels, 1)}


@dataclass(frozen=True)
class Inputs:
    """Whole images, in the user's units, of which a block reads only its own part."""

    data: Sliceable
    noise_map: Sliceable | None = None
    prior_weights: Sequence[Sliceable] | None = None
    reference: Sliceable | None = None


@dataclass(frozen=True, eq=False)
class Patch:
    """A block's part of the problem, posed for the deviation from the reference."""

    operator: PrecisionOperator
    #: The data less the blurred reference.
    data: Array
    #: Minus the reference's increments. None where they and the data's pull cancel.
    offsets: list[Array] | None = None
    #: The reference on the block's pixels of the result, in the user's units.
    reference: Array | None = None
    spectral: SpectralSampler | None = None


def load_patch(target: Target, index: Index, inputs: Inputs) -> Patch:
    tiling, unit = target.tiling, target.noise_sd
    blur, region = tiling.patch_blur(index), tiling.data(index)
    data = np.divide(inputs.data[region], unit, dtype=np.float64)
    missing = np.isnan(data)
    weights = None
    if inputs.noise_map is not None or missing.any():
        sd = unit if inputs.noise_map is None else np.where(missing, unit, inputs.noise_map[region])
        weights = np.where(missing, 0, np.square(unit / sd)).astype(np.float32)
        data[missing] = 0
    prior = Laplacian(blur.boundary, _prior_weights(tiling, index, inputs.prior_weights))
    operator = PrecisionOperator(blur, prior, 1.0, target.ratio, weights)
    if inputs.reference is None:
        return Patch(operator, data)

    reference = np.asarray(inputs.reference[tiling.patch(index)], np.float64)
    scaled = reference / unit
    residual = np.where(missing, 0, data - blur.forward(scaled)).astype(np.float32)
    offsets = spectral = None
    if target.is_spectral:
        spectral = SpectralSampler(blur, scaled, residual, target.ratio, target.infer_precisions)
    elif not target.is_gaussian:
        offsets = [-values.astype(np.float32) for values in prior.increments(scaled)]
    visible = reference[within(tiling.visible(index), tiling.patch(index))].copy()
    return Patch(operator, residual, offsets, visible, spectral)


def _prior_weights(
    tiling: Tiling, index: Index, weights: Sequence[Sliceable] | None
) -> list[Array] | None:
    if weights is None:
        return None
    if len(tiling.blocks) == 1:
        return [np.asarray(values[:, :], np.float32) for values in weights]
    regions = tiling.stencils(index, (2, 1)), tiling.stencils(index, (1, 2))
    return [np.asarray(w[region], np.float32) for w, region in zip(weights, regions, strict=True)]
