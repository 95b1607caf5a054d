"""The places that stand out of a significance map, and whether chance can account for them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from hpcdeblur.model.matched import SCALES
from hpcdeblur.model.regions import within
from hpcdeblur.model.types import Array, Region

#: At most this share of the images of pure noise have a place beyond the limit.
_FALSE_ALARM = 1e-3
_LISTED, _NAMED = 8, 3


class Place(NamedTuple):
    row: int
    column: int
    #: Positive where the data are brighter than the fit.
    sds: float

    @property
    def shade(self) -> str:
        return "bright" if self.sds > 0 else "dark"


def chance_limit(pixels: int) -> float:
    """In SDs. It counts every pixel, size and sign as a trial of its own (Bonferroni's bound)."""
    return float(-special.ndtri(_FALSE_ALARM / (2 * len(SCALES) * pixels)))


def separation(width: float) -> int:
    """Under a PSF of this width, peaks any nearer belong to one spot, or to the ring around it."""
    return math.ceil(2 * SCALES[-1] * width)


@dataclass(frozen=True)
class Places:
    #: The strongest few, in order, whether or not they pass the limit.
    strongest: list[Place]
    limit: float
    #: How many pass it.
    count: int

    @classmethod
    def find(
        cls, values: Array, window: Region, part: Region, apart: int, limit: float
    ) -> "Places":
        """Those in one part of a map, given its values on a window that is ``apart`` wider."""
        sizes, inner = np.abs(values), within(part, window)
        is_peak = (sizes == ndimage.maximum_filter(sizes, 2 * apart + 1)) & (sizes > 0)
        peaks, sds = np.argwhere(is_peak[inner]), values[inner][is_peak[inner]]
        strongest = [
            Place(int(peaks[n, 0]) + part[0].start, int(peaks[n, 1]) + part[1].start, float(sds[n]))
            for n in np.argsort(-np.abs(sds))[:_LISTED]
        ]
        return cls(strongest, limit, int(np.sum(np.abs(sds) > limit)))

    def __add__(self, other: "Places") -> "Places":
        both = sorted(self.strongest + other.strongest, key=lambda place: -abs(place.sds))
        return Places(both[:_LISTED], self.limit, self.count + other.count)

    @property
    def warnings(self) -> tuple[str, ...]:
        if not self.count:
            return ()
        named = "; ".join(
            f"row {place.row}, column {place.column} ({abs(place.sds):.1f} SDs, {place.shade})"
            for place in self.strongest[: min(self.count, _NAMED)]
        )
        places = "1 place" if self.count == 1 else f"{self.count:,} places"
        return (
            f"The result does not account for the data at {places}"
            f"{', most of all' if self.count > _NAMED else ''}: {named}. Chance stays under "
            f"{self.limit:.1f} SDs. Compare the result with the input there: a feature may be "
            "missing or false. On a bright star or a strong edge, a slight error in the PSF or "
            "the prior is enough to do this, and its intervals are then too narrow. Mask a defect "
            "with --mask. `hpcdeblur export RUN significance OUT` gives the whole map.",
        )
