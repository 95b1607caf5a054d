"""What every method starts from, in units of the noise, and what it returns, in the user's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpcdeblur.calibration.precisions import estimate_precisions
from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import EXTENDED, Boundary
from hpcdeblur.model.problem import Likelihood, Problem
from hpcdeblur.model.types import Array

#: Called with the share of the work that is done, from 0 to 1.
Progress = Callable[[float], None]
Parameters = Mapping[str, float | int | str]


@dataclass(frozen=True, eq=False)
class Restoration:
    """A restored image and the choices behind it, all in the units of the input.

    ``edge_map`` lies on the image's pixels: 0 where the method smoothed most, towards 1 where it
    let an edge through. ``scene`` includes the margin outside the frame. Where it minimises a
    quadratic, its prior is ``Laplacian(boundary, weights)`` with the precision ``prior_precision``.
    """

    image: Array
    edge_map: Array
    parameters: Parameters
    scene: Array
    weights: Sequence[Array] | None = None
    prior_precision: float | None = None


def in_user_units(
    problem: Problem,
    scene: Array,
    parameters: Parameters,
    edge_map: Array,
    *,
    weights: Sequence[Array] | None = None,
    ratio: float | None = None,
) -> Restoration:
    """Convert a scene from standard units, and crop it and its edge map to the frame."""
    scene = scene.astype(np.float64) * problem.noise_sd + problem.offset
    return Restoration(
        scene[problem.blur.frame],
        edge_map[problem.blur.frame],
        {"noise_sd": problem.noise_sd, **parameters},
        scene,
        weights,
        None if ratio is None else ratio / problem.noise_sd**2,
    )


def make_problem(
    data: Array,
    psf: Array,
    *,
    noise_sd: float | None = None,
    noise_map: Array | None = None,
    prior_precision: float | None = None,
    boundary: Boundary = EXTENDED,
) -> Problem:
    """Estimate what is not given by marginal likelihood. NaN marks a pixel without data."""
    known = np.isfinite(data)
    if noise_map is not None:
        known &= np.isfinite(noise_map) & (noise_map > 0)
    if not known.any():
        raise InputError("Every pixel is masked or not finite. Check the image and its mask.")
    blur = Blur.of(psf, (data.shape[0], data.shape[1]), boundary)
    noise_sd, prior_precision = estimate_precisions(
        data,
        blur,
        noise_map=noise_map,
        noise_sd=noise_sd,
        prior_precision=prior_precision,
    )
    return Likelihood(data, blur, noise_sd, noise_map).problem(prior_precision)


def stage(progress: Progress | None, begin: float, end: float) -> Progress:
    """The progress of a part of the work, which takes the whole from ``begin`` to ``end``."""
    return lambda done: None if progress is None else progress(begin + done * (end - begin))
