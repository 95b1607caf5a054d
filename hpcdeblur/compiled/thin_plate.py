"""The product with a quadratic in the Laplacian, in double precision and two passes."""

from typing import Any

import numpy as np

from hpcdeblur.compiled import inner_kernel, kernel


@inner_kernel
def _laplacian_row(image: Any, i: int, out: Any) -> None:
    line, above, below = image[i], image[max(i - 1, 0)], image[min(i + 1, len(image) - 1)]
    for j in range(len(line)):
        out[j] = 2 * line[j] - above[j] - below[j]
    for j in range(len(line) - 1):
        out[j] += line[j] - line[j + 1]
    for j in range(len(line) - 1):
        out[j + 1] += line[j + 1] - line[j]


@kernel
def thin_plate(image: Any, level: float, own: float, slope: float, curvature: float) -> Any:
    """``(own + slope · L + curvature · L²)(image − level)``, where ``L`` has free edges."""
    once, out = np.empty(image.shape), np.empty(image.shape)
    for i in range(len(image)):
        _laplacian_row(image, i, once[i])
    for i in range(len(image)):
        line, first, target = image[i], once[i], out[i]
        _laplacian_row(once, i, target)
        for j in range(len(line)):
            target[j] = curvature * target[j] + slope * first[j] + own * (line[j] - level)
    return out
