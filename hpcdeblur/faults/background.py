"""A given background that is more than the image holds."""

import logging

import numpy as np

from hpcdeblur.calibration.tiles import informative_tiles
from hpcdeblur.faults.steps import rounding_step
from hpcdeblur.model.types import Sliceable

logger = logging.getLogger(__name__)

_SAMPLE_SIDE, _SAMPLE_PIXELS = 128, 1 << 19
#: Each tile is judged whole, and in so many cells a side: a bright source may hide a dim sky.
_CELLS = 1, 4
#: A model of the background may be a little high. The counts must be under this share of it,
_SHARE = 0.8
#: by so many SDs, which chance gives to one cell in 10⁹.
_SDS = 6.0


def check_background_level(data: Sliceable, background: float | Sliceable) -> None:
    """A scene only adds light, so the counts cannot average less than the background."""
    if isinstance(background, float) and not background > 0:
        return
    worst = _SDS, 0.0, 0.0
    for tile in informative_tiles(data, None, _SAMPLE_SIDE, _SAMPLE_PIXELS):
        given = background if isinstance(background, float) else background[tile.region]
        both, step = np.array(np.broadcast_arrays(tile.values, given)), rounding_step(tile.values)
        for count in _CELLS:
            for strip in np.array_split(both, count, axis=1):
                for cell in np.array_split(strip, count, axis=2):
                    counts, expected = cell[:, np.isfinite(cell).all(axis=0)]
                    if counts.size > 1 and (level := expected.mean()) > 0:
                        # The first is Poisson's variance, and the second serves other units.
                        variance = max(step * level, np.var(counts - expected)) / counts.size
                        lack = (_SHARE * level - counts.mean()) / np.sqrt(variance)
                        worst = max(worst, (lack, level, counts.mean()))
    if worst[1]:
        logger.warning(
            "The background is more than the image holds: it is %.3g where the mean count is %.3g. "
            "Faint sources will be erased. Lower --background, or leave it out.",
            *worst[1:],
        )
