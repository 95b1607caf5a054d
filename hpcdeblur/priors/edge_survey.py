"""What the edge prior needs to know of an image: how high its edges are, and where some lie."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hpcdeblur.calibration.precisions import Precisions
from hpcdeblur.calibration.tiles import Tile
from hpcdeblur.priors.mixture import SPACING

_FEWEST_COMPONENTS, _MOST_COMPONENTS = 3, 6
_SHORTEST_BURN_IN, _LONGEST_BURN_IN = 60, 300
_PROBES = 3


class EdgeSurvey(NamedTuple):
    components: int
    burn_in: int
    #: The steepest pixels of the tiles with the highest contrast.
    pixels: list[list[int]]


def survey_edges(tiles: Sequence[Tile], precisions: Precisions) -> EdgeSurvey:
    """Reach the highest edge with the mixture, and allow the chain the time to move it."""
    found = sorted((_strongest_edge(tile, precisions.noise_sd) for tile in tiles), reverse=True)
    # The height in units of the smooth prior's slope.
    height = max(found[0][0] * precisions.prior_precision**0.5 if found else 0.0, 1.0)
    # Blur spreads an edge over several pixels. A Gaussian wider than a quarter of the height is
    # not needed for it, and would only turn small spots into spikes.
    components = 1 + math.ceil(math.log(height, SPACING))
    # A sweep changes an increment by about the narrowest width.
    burn_in = 20 * math.ceil(2 * height * SPACING / 20)
    return EdgeSurvey(
        min(max(components, _FEWEST_COMPONENTS), _MOST_COMPONENTS),
        min(max(burn_in, _SHORTEST_BURN_IN), _LONGEST_BURN_IN),
        [pixel for _, pixel in found[:_PROBES]],
    )


def _strongest_edge(tile: Tile, noise_sd: float) -> tuple[float, list[int]]:
    """The tile's range, less what noise and hot pixels add to it, and its steepest pixel."""
    known = ~np.isnan(tile.values)
    values = ndimage.median_filter(np.where(known, tile.values, np.median(tile.values[known])), 3)
    if tile.noise_sd is not None:
        noise_sd = float(np.median(tile.noise_sd[known]))
    slope = ndimage.gaussian_gradient_magnitude(values, 1.5)
    slope *= ndimage.minimum_filter(known, 7)
    steepest = np.unravel_index(slope.argmax(), slope.shape)
    pixel = [int(at) + part.start for at, part in zip(steepest, tile.region, strict=True)]
    return float(np.ptp(values)) - 4 * noise_sd, pixel
