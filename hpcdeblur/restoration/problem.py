"""What every method starts from, in units of the noise, and what it returns, in the user's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hpcdeblur.calibration.precisions import estimate_precisions
from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.posterior import Posterior
from hpcdeblur.model.prior import EDGES, Prior
from hpcdeblur.model.types import Array, Boundary

#: Called with the share of the work that is done, from 0 to 1.
Progress = Callable[[float], None]
Parameters = Mapping[str, float | int | str]


@dataclass(frozen=True, eq=False)
class Restoration:
    """A restored image and the choices behind it, all in the units of the input.

    ``edges`` lies on the image's pixels: 0 where the method smoothed most, towards 1 where it
    let an edge through. ``scene`` includes the margin outside the frame. Where it minimises a
    quadratic, its prior is ``Prior(edges, weights)`` with the precision ``prior_precision``.
    """

    image: Array
    edges: Array | None
    parameters: Parameters
    scene: Array
    weights: Sequence[Array] | None = None
    prior_precision: float | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """A blurred image in standard units: ``data = (observed − offset) / noise_sd``.

    The noise then has SD 1 whatever the input's units, so a method that looks only at ``data``
    and `ratio` is unit-free. Pixels without data have weight 0 in ``data_weights``, and hold
    values from nearby. ``noise_sd`` and ``prior_precision`` are in the input's units.
    """

    data: Array
    blur: Blur
    data_weights: Array | None
    noise_sd: float
    prior_precision: float
    offset: float = 0.0

    @property
    def ratio(self) -> float:
        """The smooth prior's precision in standard units, δ/λ."""
        return self.prior_precision * self.noise_sd**2

    def prior(self, weights: Sequence[Array] | None = None) -> Prior:
        """The prior with the edge rule that suits the blur's boundary."""
        return Prior(EDGES[self.blur.boundary], weights)

    def posterior(self, ratio: float, weights: Sequence[Array] | None = None) -> Posterior:
        """``H = Aᵀ W A + ratio · L`` in standard units."""
        return Posterior(self.blur, self.prior(weights), 1.0, ratio, self.data_weights)

    def result(
        self,
        scene: Array,
        parameters: Parameters,
        *,
        weights: Sequence[Array] | None = None,
        ratio: float | None = None,
        edges: Array | None = None,
    ) -> Restoration:
        """Convert a scene from standard units. By default the edge map comes from the weights."""
        if edges is None and weights is not None:
            edges = edge_map(self.prior(weights), self.blur)
        scene = scene.astype(np.float64) * self.noise_sd + self.offset
        return Restoration(
            scene[self.blur.frame],
            edges,
            {"noise_sd": self.noise_sd, **parameters},
            scene,
            weights,
            None if ratio is None else ratio / self.noise_sd**2,
        )


def make_problem(
    data: Array,
    psf: Array,
    *,
    noise_sd: float | None = None,
    noise_map: Array | None = None,
    prior_precision: float | None = None,
    boundary: Boundary = "extended",
) -> Problem:
    """Estimate what is not given by marginal likelihood. NaN marks a pixel without data."""
    known = np.isfinite(data)
    if noise_map is not None:
        known &= np.isfinite(noise_map) & (noise_map > 0)
    if not known.any():
        raise InputError("Every pixel is masked or not finite. Check the image and its mask.")
    noise_sd, prior_precision = estimate_precisions(
        data,
        psf,
        noise_map=noise_map,
        noise_sd=noise_sd,
        prior_precision=prior_precision,
        boundary=boundary,
    )
    weights = None if known.all() else known.astype(np.float32)
    if noise_map is not None:
        weights = np.square(noise_sd / np.where(known, noise_map, np.inf)).astype(np.float32)
    # The zero boundary ties the scene to the level 0, so there no offset may be taken out.
    offset = 0.0 if boundary == "zero" else float(np.mean(data, where=known, dtype=np.float64))
    standard = (np.subtract(data, offset, dtype=np.float64) / noise_sd).astype(np.float32)
    blur = Blur(Kernel(psf), (data.shape[0], data.shape[1]), boundary)
    return Problem(_filled(standard, known), blur, weights, noise_sd, prior_precision, offset)


def stage(progress: Progress | None, begin: float, end: float) -> Progress:
    """The progress of a part of the work, which takes the whole from ``begin`` to ``end``."""
    return lambda done: None if progress is None else progress(begin + done * (end - begin))


def edge_map(prior: Prior, blur: Blur) -> Array:
    """One less the weakest weight that ties each pixel to the next, as a share of the largest."""
    assert prior.weights is not None
    weakest = np.full(blur.shape, np.inf, np.float32)
    for axis, weights in enumerate(prior.weights[:2]):
        if prior.edges == "dirichlet":
            weights = np.delete(weights, 0, axis)
        part = weakest[: weights.shape[0], : weights.shape[1]]
        np.minimum(part, weights, out=part)
    largest = max(float(weights.max(initial=0)) for weights in prior.weights[:2]) or 1.0
    return 1 - np.minimum(weakest[blur.frame] / largest, 1)


def _filled(data: Array, known: Array) -> Array:
    """Give each pixel without data the value of the nearest one that has some."""
    if known.all():
        return data
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return data[tuple(nearest)]
