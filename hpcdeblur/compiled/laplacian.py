"""The product with a Laplacian in one pass over memory, where NumPy takes ten."""

from typing import Any

import numpy as np

from hpcdeblur.compiled import kernel


@kernel
def add_laplacian(scene: Any, down: Any, across: Any, own: Any, factor: Any, out: Any) -> None:
    """Add ``factor · (Dᵀ W D + own) x``. None stands for weights of 1, or for no ``own``."""
    rows, columns = scene.shape
    above, sideways = np.zeros(columns, np.float32), np.zeros(columns + 1, np.float32)
    for i in range(rows):
        line, target = scene[i], out[i]
        if own is not None:
            for j in range(columns):
                above[j] += own[i, j] * line[j]
        for j in range(columns - 1):
            sideways[j + 1] = line[j + 1] - line[j]
            if across is not None:
                sideways[j + 1] *= across[i, j]
        if i + 1 == rows:
            for j in range(columns):
                target[j] += factor * (above[j] + sideways[j] - sideways[j + 1])
            break
        following = scene[i + 1]
        for j in range(columns):
            below = following[j] - line[j]
            if down is not None:
                below *= down[i, j]
            target[j] += factor * (above[j] - below + sideways[j] - sideways[j + 1])
            above[j] = below
