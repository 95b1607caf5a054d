"""A user's own map of where the edges are, as weights of the increments."""

from pathlib import Path

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io import Source
from hpcdeblur.io.image import open_planes
from hpcdeblur.io.lazy import Box, LazyArray, pieces
from hpcdeblur.io.stack import describe_shape
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.types import Array, Shape, Sliceable

#: An increment with no weight at all could cut a pixel loose from both data and neighbours.
LEAST_WEIGHT = 1e-3


def open_edge_map(source: Source, shape: Shape) -> Sliceable:
    """The user's edge map, from 0 to 1."""
    if isinstance(source, str) and source.isalpha() and not Path(source).exists():
        raise InputError(f"--edges must be depa, tv or a file, not {source!r}.")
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


def weights_of_map(edges: Sliceable, blur: Blur) -> list[Sliceable]:
    """Each increment weighs 1 − the map at its first pixel, or at the nearest in the frame."""
    prior = Laplacian(blur.boundary)

    def weights(shape: Shape, step: Shape) -> Sliceable:
        def read(box: Box) -> Array:
            rows, columns = (
                np.arange(part.start, part.stop) - frame.start - n * blur.boundary.is_dark
                for part, frame, n in zip(box, blur.frame, step, strict=True)
            )
            rows, columns = rows.clip(0, edges.shape[0] - 1), columns.clip(0, edges.shape[1] - 1)
            values = edges[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            return np.maximum(
                1 - values[np.ix_(rows - rows[0], columns - columns[0])], LEAST_WEIGHT
            )

        return LazyArray(shape, np.float32, read)

    return list(map(weights, prior.shapes(blur.shape), prior.steps))
