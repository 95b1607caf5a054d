"""The local prior: a Gaussian whose mean and variances are read from a pilot estimate.

Notes
-----
The pilot ``p`` has fitted the data already, so a prior centred on it would count them twice. The
prior is therefore tilted by ``Aᵀ W (b − A p)``, as a site's own data are divided out in
expectation propagation (Minka, 2001). The posterior's mean is then ``p``, but for blending the
tiles, and the variances are free to describe its error.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Self

import numpy as np
from scipy import ndimage, special

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.field import Field
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.problem import Likelihood, Problem
from hpcdeblur.model.types import Array, Maps
from hpcdeblur.options import ModelOptions
from hpcdeblur.priors.thin_features import narrowing
from hpcdeblur.restoration.pilot import MARGIN, Pilot, at_increments, find_pilot
from hpcdeblur.restoration.sky import find_sky
from hpcdeblur.sampling.block import Block
from hpcdeblur.sampling.gaussian import GaussianDraw
from hpcdeblur.sampling.prior import Prior
from hpcdeblur.sampling.streams import stream
from hpcdeblur.sampling.target import Patch
from hpcdeblur.sampling.tiling import Index, geometry
from hpcdeblur.solvers.solve import solve
from hpcdeblur.solvers.spectral import spectrum

logger = logging.getLogger(__name__)

_WEIGHTS, _SLOPES = ("vertical", "horizontal"), ("vertical_slope", "horizontal_slope")
#: The shares, in an increment's energy, of the other direction's and of the neighbourhood's.
_ISOTROPY, _NEIGHBOURHOOD = 0.3, 0.1
#: For a pilot whose increments have the RMS ``r`` in noise SDs, the data are taken to have
#: resolved a variance that is a polynomial in ``r`` with these coefficients, the highest first.
_RESOLVED = 0.4, 0.5, 0.25
#: Around a source, a pixel's SD grows with its light, beyond the sky's ripple and up to a limit.
#: The last two are in noise SDs, and the limit is for each pixel of the PSF's width.
_SOURCE_GAIN, _SKY_RIPPLE, _MOST_SOURCE_SD = 4.0, 0.2, 6.5
#: No block has so long a key. Multiples of the golden ratio fill the unit interval evenly.
_DOUBT_STREAM, _GOLDEN = (0, 0, 2), (5**0.5 - 1) / 2


class LocalDraw(GaussianDraw):
    def attach(
        self, patch: Patch, index: Index, likelihood: Likelihood, maps: Mapping[str, Array]
    ) -> Patch:
        return replace(patch, prepared=maps["doubt"][geometry(self.target.tiling, index).visible])

    def doubt(self, block: Block, sweep: int) -> Array:
        """The map ``doubt``, times one standard normal for the whole image.

        Successive normals are spread evenly, so that few draws get the variance right.
        """
        first = stream(self.target.seed, block.chain, 0, *_DOUBT_STREAM).random()
        return float(special.ndtri((first + sweep * _GOLDEN) % 1)) * block.patch.prepared

    def prepare(self, patch: Patch, reference: Array) -> Patch:
        """A deviation from the mean needs only the precision, so the other maps are let go."""
        field = replace(patch.operator.prior, slopes=None, tilt=None)
        return replace(patch, operator=replace(patch.operator, prior=field))


@dataclass(frozen=True)
class Local(Prior):
    name = "local"
    note = "Under the local prior it is large at edges and in texture, and small in flat areas."
    caveat = (
        "The local prior is fitted to this image and then held fixed, so the SD and the intervals "
        "leave out the uncertainty of that fit."
    )
    follows_pilot = True
    margin, block_side = MARGIN, 512
    # Its SD is within about 2% by then, and 16 subchains share the draws evenly.
    default_samples = 48
    # Up to four maps, and the solver's filters.
    draw, bytes_per_pixel = LocalDraw, 40

    #: In a star field, the level of the sky in noise SDs.
    sky: float | None = None
    #: Why it has a sky or none.
    reason: str = ""

    @property
    def has_floor(self) -> bool:
        return self.sky is not None

    @classmethod
    def fit(
        cls, likelihood: Likelihood, smooth_precision: float, options: ModelOptions
    ) -> tuple[Self, Maps]:
        sky, form = find_sky(likelihood), "for edges, texture and flat areas"
        reason = "the image is no star field"
        if sky is not None:
            form = "with a floor at the sky"
            reason = f"the image shows points on a level of {sky * likelihood.noise_sd:.4g}"
        logger.info("Local prior %s, since %s.", form, reason)
        return cls(smooth_precision, sky, reason), {}

    def map_shapes(self, blur: Blur) -> dict[str, tuple[int, ...]]:
        shapes = [*2 * Laplacian().shapes(blur.shape), blur.shape, blur.shape]
        named: dict[str, tuple[int, ...]] = dict(
            zip((*_WEIGHTS, *_SLOPES, "tilt", "doubt"), shapes, strict=True)
        )
        return named if self.sky is None else named | {"pixel": blur.shape}

    def fit_maps(self, problem: Problem) -> dict[str, Array]:
        pilot, ratio = find_pilot(problem, self.sky), problem.ratio
        # Increments carry no level, so tiles join smoothly even inside a hole in the data.
        slopes = Laplacian().increments(pilot.scene)
        weights = [1 / (ratio * values) for values in increment_variances(problem, pilot)]
        maps = dict(zip((*_WEIGHTS, *_SLOPES), (*weights, *slopes), strict=True))
        scene = pilot.scene.astype(np.float64)
        tilt = problem.operator(ratio).pull_back(problem.data - problem.blur.forward(scene)) / ratio
        if self.sky is not None and pilot.height is not None:
            variance = np.square(pilot.noise_sd) + np.square(pilot.height)
            maps["pixel"] = 1 / (ratio * (variance + _unseen_variance(problem, pilot)))
            if problem.data_weights is None or problem.data_weights.any():
                # This moves the centre of the term on the pixels from the sky to the pilot.
                tilt -= maps["pixel"] * (scene + problem.offset / problem.noise_sd - self.sky)
        maps["tilt"] = tilt.astype(np.float32)
        return maps | {"doubt": _doubt(problem, pilot, self.operator(problem.blur, maps))}

    def operator(self, blur: Blur, maps: Mapping[str, Array]) -> Field:
        weights, slopes = ([maps[name] for name in names] for names in (_WEIGHTS, _SLOPES))
        laplacian = Laplacian(weights=weights)
        return Field(laplacian, slopes, maps.get("pixel"), self.sky or 0.0, maps["tilt"])


def _doubt(problem: Problem, pilot: Pilot, field: Field) -> Array:
    """How far the mean would move if the pilot's thin features were thinner."""
    width, has_floor = problem.blur.kernel.width, pilot.height is not None
    change = pilot.flatness * narrowing(pilot.scene, width, has_floor)
    operator = PrecisionOperator(problem.blur, field, 1.0, problem.ratio, problem.data_weights)
    pull = field.add_product(change, problem.ratio, np.zeros_like(change))
    return solve(operator, pull, tolerance=0.001, relative=0.02, steps=100)[0]


def increment_variances(problem: Problem, pilot: Pilot) -> list[Array]:
    """The prior variances of the vertical and the horizontal increments, in standard units."""
    increments = Laplacian().increments(pilot.scene)
    both = ndimage.gaussian_filter(sum(map(_at_pixels, increments, (0, 1))) / 2, 1.0)
    around = np.square(ndimage.gaussian_filter(np.sqrt(both), 5.0, truncate=3))
    shared = _ISOTROPY * both + _NEIGHBOURHOOD * around
    unseen = _unseen_variance(problem, pilot)

    variances = []
    for values in increments:
        energy = (1 - _ISOTROPY) * ndimage.gaussian_filter(np.square(values), 1.0)
        noise_sd = at_increments(pilot.noise_sd, values)
        size = np.sqrt(energy + at_increments(shared, values)) / (noise_sd * pilot.faintness)
        resolved = pilot.faintness**2 * np.polyval(_RESOLVED, size)
        variance = problem.blur.interpolate(partial(_whole_variance, resolved))
        variance = variance * np.square(noise_sd) + at_increments(unseen, values)
        variances.append(variance.astype(np.float32))
    return variances


def _unseen_variance(problem: Problem, pilot: Pilot) -> Array:
    """Where no data are, the pilot is flat for want of evidence, and the smooth prior holds.

    Among stars, all the light in a saturated core may also belong to any one of its pixels.
    """
    blur, weights = problem.blur, problem.data_weights
    known = np.ones_like(problem.data) if weights is None else (weights > 0).astype(np.float32)
    variance = np.clip(1 - 2 * blur.adjoint(known), 0, 1) / np.float32(problem.ratio)
    if pilot.height is not None:
        for core in pilot.cores:
            variance[core] += np.square(pilot.height[core].sum())
        variance += _source_variance(pilot.height, pilot.noise_sd, blur.kernel.width)
    return variance


def _source_variance(height: Array, noise_sd: Array, width: float) -> Array:
    """A faint source may be a point or a small cloud, whichever of them the pilot has made it."""
    near, far = (ndimage.gaussian_filter(height, n * width) for n in (1, 3))
    light = _SOURCE_GAIN * width**2 * np.maximum((near - far) / noise_sd - _SKY_RIPPLE, 0)
    return np.square(noise_sd * light) / (1 + np.square(light / (_MOST_SOURCE_SD * width)))


def _at_pixels(increments: Array, axis: int) -> Array:
    """The mean square of the increments before and after each pixel."""
    padded = np.pad(np.square(increments), [(1 - axis, 1 - axis), (axis, axis)])
    return (np.delete(padded, 0, axis) + np.delete(padded, -1, axis)) / 2


def _whole_variance(resolved: Array, kernel: Kernel) -> Array:
    """From the part of a prior variance that the data resolve, to the whole of it.

    The rest is the posterior's own variance, which no estimate shows. In a stationary field of
    variance ``v`` the resolved part is ``γ v``, where ``γ`` is the share of the parameters that
    are well determined (MacKay, 1992).
    """
    return np.exp(np.interp(np.log(resolved), *_variance_table(kernel)))


@lru_cache(64)
def _variance_table(kernel: Kernel) -> tuple[Array, Array]:
    rows, columns = (max(64, 2 * length) for length in kernel.shape)
    basis, variances = spectrum(kernel, (rows, columns), True), np.geomspace(1e-14, 1e20, 69)
    shares = [np.mean(basis.power / basis.eigenvalues(1.0, 1 / v)) for v in variances]
    return np.log(variances * shares), np.log(variances)
