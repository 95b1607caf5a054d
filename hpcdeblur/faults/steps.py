"""The step to which an image's values were rounded."""

import numpy as np

from hpcdeblur.model.types import Array


def rounding_step(values: Array) -> float:
    """The least difference between two values: 1 for counts, and next to nothing for floats."""
    distinct = np.unique(values[np.isfinite(values)]).astype(np.float64)
    return float(np.diff(distinct).min()) if len(distinct) > 1 else 0.0
