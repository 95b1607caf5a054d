"""A separable, symmetric filter, one row at a time."""

from typing import Any

import numpy as np

from hpcdeblur.compiled import kernel


@kernel
def correlate_both_ways(image: Any, taps: Any, rows: Any, columns: Any) -> Any:
    """``taps`` run from the centre outwards. ``rows`` and ``columns`` index the padded image."""
    (height, width), radius = image.shape, len(taps) - 1
    out, line = np.empty_like(image), np.empty(len(columns), np.float32)
    middle = line[radius : radius + width]
    for i in range(height):
        own, target = image[i], out[i]
        for j in range(width):
            middle[j] = taps[0] * own[j]
        for k in range(1, radius + 1):
            above, below, tap = image[rows[i + radius - k]], image[rows[i + radius + k]], taps[k]
            for j in range(width):
                middle[j] += tap * (above[j] + below[j])
        for k in range(radius):
            line[k], line[-1 - k] = middle[columns[k]], middle[columns[-1 - k]]
        for j in range(width):
            target[j] = taps[0] * middle[j]
        for k in range(1, radius + 1):
            before, after, tap = line[radius - k :], line[radius + k :], taps[k]
            for j in range(width):
                target[j] += tap * (before[j] + after[j])
    return out
