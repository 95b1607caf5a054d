"""Fitting the prior of a run to its image."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

import numpy as np
import psutil

from hpcdeblur.calibration.contrast import survey_edges
from hpcdeblur.calibration.precisions import Precisions
from hpcdeblur.calibration.tiles import PIXEL_BUDGET, Tile, read_tile, sample_tiles
from hpcdeblur.calibration.weighted import weighted_precision
from hpcdeblur.errors import InputError
from hpcdeblur.io import Source
from hpcdeblur.io.image import open_planes
from hpcdeblur.io.lazy import Box, LazyArray, pieces
from hpcdeblur.io.stack import describe_shape
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.prior import EDGES, Prior
from hpcdeblur.model.regions import whole
from hpcdeblur.model.types import Array, Shape, Sliceable
from hpcdeblur.restoration.problem import make_problem
from hpcdeblur.sampling.target import Inputs
from hpcdeblur.store.layout import write_weights

logger = logging.getLogger(__name__)

_METHODS = "depa", "tv"
_BYTES_PER_PIXEL = 150
#: An increment with no weight at all could cut a pixel loose from both data and neighbours.
_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True)
class FittedPrior:
    prior_precision: float
    components: int = 0
    edge_pixels: list[list[int]] = field(default_factory=list)
    burn_in: int = 0


def plan_weights(edges: Source | None, blur: Blur) -> str | list[Sliceable]:
    """The method that will give the weights, or the weights of the user's edge map."""
    shape = blur.data_shape
    if min(shape) < 2:
        raise InputError(f"The image is {describe_shape(shape)}. It needs two rows and columns.")
    if edges is not None and not (isinstance(edges, str) and edges in _METHODS):
        return _weights_of_map(_open_map(edges, shape), blur)
    method = edges or _METHODS[0]
    needed, free = _BYTES_PER_PIXEL * math.prod(shape), psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"Finding the edges by {method} needs about {needed / 1e9:.0f} GB, and "
            f"{free / 1e9:.0f} GB are free. Give --edges a file, or use --prior edge."
        )
    return method


def fit_adaptive(
    draft: Path,
    inputs: Inputs,
    blur: Blur,
    source: str | list[Sliceable],
    smooth: Precisions,
    prior_precision: float | None,
) -> FittedPrior:
    """Store the weights, and match the prior precision to them unless it is given."""
    weights = write_weights(
        draft,
        _restored_weights(source, inputs, blur, smooth) if isinstance(source, str) else source,
    )
    if prior_precision is None:
        if blur.boundary == "extended":
            tiles = _tiles(inputs, max(128, 3 * max(blur.kernel.shape)), PIXEL_BUDGET // 4)
        else:
            tiles = [read_tile(inputs.data, inputs.noise_map, whole(blur.data_shape))]
        prior_precision = weighted_precision(tiles, blur, weights, smooth)
    return FittedPrior(prior_precision)


def fit_edge(inputs: Inputs, blur: Blur, smooth: Precisions) -> FittedPrior:
    side = min(max(64, 2 * max(blur.kernel.shape)), 512)
    survey = survey_edges(_tiles(inputs, side, PIXEL_BUDGET), smooth)
    return FittedPrior(smooth.prior_precision, survey.components, survey.pixels, survey.burn_in)


def _tiles(inputs: Inputs, side: int, budget: int) -> list[Tile]:
    # A constant image has no tiles worth reading, but can be sampled if its precisions are given.
    with suppress(InputError):
        return sample_tiles(inputs.data, inputs.noise_map, side, budget)
    return []


def _restored_weights(
    method: str, inputs: Inputs, blur: Blur, smooth: Precisions
) -> list[Sliceable]:
    logger.info("Finding the edges by %s.", method)
    problem = make_problem(
        inputs.data[:, :],
        blur.kernel.values,
        noise_sd=smooth.noise_sd,
        noise_map=None if inputs.noise_map is None else inputs.noise_map[:, :],
        prior_precision=smooth.prior_precision,
        boundary=blur.boundary,
    )
    restore = getattr(import_module(f"hpcdeblur.restoration.{method}"), method)
    return [
        np.maximum(values, _LEAST_WEIGHT, dtype=np.float32) for values in restore(problem).weights
    ]


def _open_map(source: Source, shape: Shape) -> Sliceable:
    """The user's edge map, from 0 to 1."""
    if isinstance(source, str) and source.isalpha() and not Path(source).exists():
        raise InputError(f"--edges must be {', '.join(_METHODS)} or a file, not {source!r}.")
    planes = open_planes(source).without_gaps()
    if planes.shape != shape or planes.frames > 1 or not planes.is_grey():
        raise InputError(
            f"--edges must be one grey image of {describe_shape(shape)} pixels, like the image. "
            "`hpcdeblur restore --edge-map` writes one."
        )
    image = planes.image(0, None)
    ranges = np.array([(band.min(), band.max()) for _, band in pieces(image)], np.float64)
    low, high = ranges.min(), ranges.max()
    # Whole numbers are grey levels, as in a painted picture.
    scale = max(high, 1) if image.dtype.kind in "iu" else 1
    if not 0 <= low <= high <= scale:
        raise InputError(
            f"--edges must run from 0 (flat) to 1 (an edge), but runs from {low:.3g} to "
            f"{high:.3g}. Rescale it, and fill any gaps with 0."
        )
    return LazyArray(shape, np.float32, lambda box: np.divide(image[box], scale, dtype=np.float32))


def _weights_of_map(edges: Sliceable, blur: Blur) -> list[Sliceable]:
    """Each increment weighs one less the map at its first pixel, or at the nearest in the frame."""
    prior = Prior(EDGES[blur.boundary])

    def weights(shape: Shape, step: Shape) -> Sliceable:
        def read(box: Box) -> Array:
            rows, columns = (
                np.arange(part.start, part.stop) - frame.start - n * (prior.edges == "dirichlet")
                for part, frame, n in zip(box, blur.frame, step, strict=True)
            )
            rows, columns = rows.clip(0, edges.shape[0] - 1), columns.clip(0, edges.shape[1] - 1)
            values = edges[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            return np.maximum(
                1 - values[np.ix_(rows - rows[0], columns - columns[0])], _LEAST_WEIGHT
            )

        return LazyArray(shape, np.float32, read)

    return list(map(weights, prior.shapes(blur.shape), prior.steps))
