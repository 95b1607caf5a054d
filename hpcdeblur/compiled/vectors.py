"""An iteration's sums and updates, without temporaries and without the interpreter's lock."""

from functools import partial
from typing import Any

import numpy as np

from hpcdeblur.compiled import kernel

_kernel = partial(kernel, fastmath={"reassoc", "contract"})


@_kernel
def inner(first: Any, second: Any) -> float:
    """Each row is summed in single precision, and the rows in double."""
    total = 0.0
    for i in range(len(first)):
        left, right, row = first[i], second[i], np.float32(0)
        for j in range(len(left)):
            row += left[j] * right[j]
        total += np.float64(row)
    return total


@_kernel
def add_multiple(target: Any, factor: Any, source: Any, keep: Any) -> None:
    for i in range(len(target)):
        own, other = target[i], source[i]
        for j in range(len(own)):
            own[j] = keep * own[j] + factor * other[j]
