"""The step to which an image's values were rounded."""

import numpy as np

from hpcdeblur.model.types import Array

#: Differences under this share of an image's range may be the rounding of float32 arithmetic.
_ARITHMETIC = 2e-6


def rounding_step(values: Array) -> float:
    """The least difference between two values: 1 for counts, and next to nothing for floats."""
    distinct = np.unique(values[np.isfinite(values)]).astype(np.float64)
    if len(distinct) < 2:
        return 0.0
    return float(max(np.diff(distinct).min(), _ARITHMETIC * np.ptp(distinct)))
