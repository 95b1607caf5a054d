"""The adaptive prior: each increment has a fixed weight, which is low across an edge."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hpcdeblur.calibration.tiles import PIXEL_BUDGET, informative_tiles
from hpcdeblur.calibration.weighted import weighted_precision
from hpcdeblur.errors import InputError
from hpcdeblur.io.stack import describe_shape
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.problem import Likelihood, Problem
from hpcdeblur.model.regions import enlarge, whole
from hpcdeblur.model.types import Array, Maps, Region, Sliceable
from hpcdeblur.options import ModelOptions
from hpcdeblur.priors.edge_map import LEAST_WEIGHT, open_edge_map, weights_of_map
from hpcdeblur.restoration.depa import depa
from hpcdeblur.restoration.tv import tv
from hpcdeblur.sampling.prior import Prior
from hpcdeblur.sampling.tiling import fit_tiling

logger = logging.getLogger(__name__)

_DIRECTIONS = "vertical", "horizontal"
#: The methods that find edges, each with the one parameter that it chooses from the image.
_METHODS: dict[str, tuple[Callable[..., Any], str]] = {
    "depa": (depa, "threshold"),
    "tv": (tv, "strength"),
}


@dataclass(frozen=True)
class Adaptive(Prior):
    name = "adaptive"
    caveat = (
        "The adaptive prior's weights are held fixed, so the SD and the intervals leave out their "
        "uncertainty."
    )
    options = "edges", "infer_precisions"
    # Its precision holds only where the weights are 1.
    has_smooth_precision = False
    bytes_per_pixel = 8

    #: Where the weights come from: ``depa``, ``tv`` or ``file``.
    edges: str = "file"
    #: What the method starts from, and its own parameter. All tiles share them.
    smooth_precision: float | None = None
    parameter: float | None = None

    @classmethod
    def check(cls, blur: Blur, options: ModelOptions) -> None:
        if min(blur.data_shape) < 2:
            size = describe_shape(blur.data_shape)
            raise InputError(f"The image is {size}. It needs two rows and columns.")
        _given_weights(blur, options)

    @classmethod
    def fit(
        cls, likelihood: Likelihood, smooth_precision: float, options: ModelOptions
    ) -> tuple[Self, Maps]:
        blur, regions = likelihood.blur, _sample(likelihood)
        problems = [likelihood.problem(smooth_precision, region) for region in regions]
        weights, prior = _given_weights(blur, options), cls(smooth_precision)
        if weights is None:
            prior = cls(smooth_precision, str(options.edges or "depa"), smooth_precision)
            logger.info("Finding the edges by %s.", prior.edges)
            if len(fit_tiling(blur).blocks) == 1:
                # No other tile has to agree with this one.
                weights = list(prior.fit_maps(likelihood.problem(smooth_precision)).values())
            elif problems:
                method, name = _METHODS[prior.edges]
                chosen = [method(problem).parameters[name] for problem in problems]
                prior = replace(prior, parameter=math.hypot(*chosen) / len(chosen) ** 0.5)
        precision = options.prior_precision
        if precision is None and problems:
            parts = [
                prior.fit_maps(problem).values()
                if weights is None
                else [w[enlarge(region, blur.data_shape, w.shape)] for w in weights]
                for region, problem in zip(regions, problems, strict=True)
            ]
            precision = weighted_precision(list(zip(problems, map(list, parts), strict=True)))
        maps = {} if weights is None else dict(zip(_DIRECTIONS, weights, strict=True))
        return replace(prior, precision=float(precision or smooth_precision)), maps

    def map_shapes(self, blur: Blur) -> dict[str, tuple[int, ...]]:
        return dict(zip(_DIRECTIONS, Laplacian(blur.boundary).shapes(blur.shape), strict=True))

    def fit_maps(self, problem: Problem) -> dict[str, Array]:
        method, name = _METHODS[self.edges]
        problem = replace(problem, prior_precision=self.smooth_precision or self.precision)
        weights = method(problem, **{name: self.parameter}).weights
        floored = (np.maximum(values, LEAST_WEIGHT, dtype=np.float32) for values in weights)
        return dict(zip(_DIRECTIONS, floored, strict=True))

    def operator(self, blur: Blur, maps: Mapping[str, Array]) -> Laplacian:
        return Laplacian(blur.boundary, [maps[name] for name in _DIRECTIONS])


def _given_weights(blur: Blur, options: ModelOptions) -> list[Sliceable] | None:
    edges = options.edges
    if edges is None or (isinstance(edges, str) and edges in _METHODS):
        return None
    return weights_of_map(open_edge_map(edges, blur.data_shape), blur)


def _sample(likelihood: Likelihood) -> list[Region]:
    blur = likelihood.blur
    if not blur.boundary.is_open:
        return [whole(blur.data_shape)]
    side = max(128, 3 * max(blur.kernel.shape))
    return [t.region for t in informative_tiles(likelihood.data, None, side, PIXEL_BUDGET // 4)]
