"""Block matching, and the shrinkage of the groups that it finds."""

from functools import partial
from typing import Any

import numpy as np

from hpcdeblur.compiled import kernel

#: A patch's side, and the number of patches in a group. As constants, they let loops unroll.
SIDE, MEMBERS = 5, 16
#: Groups are worked on side by side, along the last axis, so that the loops vectorise.
_BATCH = 32

_kernel = partial(kernel, fastmath=True)


@_kernel
def match(image: Any, rows: Any, columns: Any, offsets: Any) -> Any:
    """For a reference patch at each row and column, the corners of the nearest, in order."""
    height, width = image.shape
    corners = np.zeros((len(rows), len(columns), MEMBERS, 2), np.int32)
    distances, line = np.empty((len(columns), MEMBERS), np.float32), np.empty(width, np.float32)
    for r, top in enumerate(rows):
        distances[:] = 3e38
        for index in range(len(offsets)):
            down, across = offsets[index, 0], offsets[index, 1]
            start, stop = max(0, -across), min(width, width - across)
            if not 0 <= top + down <= height - SIDE or stop - start < SIDE:
                continue
            squares = line[start:stop]
            squares[:] = 0
            for i in range(top, top + SIDE):
                here, there = image[i, start:stop], image[i + down, start + across : stop + across]
                for j in range(stop - start):
                    squares[j] += (here[j] - there[j]) * (here[j] - there[j])
            for c in range(len(columns)):
                left, distance, place = columns[c], np.float32(0), MEMBERS - 1
                if left < start or left + SIDE > stop:
                    continue
                for j in range(SIDE):
                    # An unsigned index spares Numba its check for negative ones.
                    distance += line[np.uint64(left + j)]
                if distance >= distances[c, place]:
                    continue
                while place > 0 and distances[c, place - 1] > distance:
                    distances[c, place] = distances[c, place - 1]
                    corners[r, c, place, 0] = corners[r, c, place - 1, 0]
                    corners[r, c, place, 1] = corners[r, c, place - 1, 1]
                    place -= 1
                distances[c, place] = distance
                corners[r, c, place, 0], corners[r, c, place, 1] = top + down, left + across
    return corners


@_kernel
def group_noise(image: Any, knee: Any, groups: Any) -> Any:
    """``(1 + (Z Zᵀ)²)⁻¹ Z`` for each centred group ``Z`` over its knee, averaged by pixel."""
    total, count, size = np.zeros_like(image), np.zeros_like(image), min(_BATCH, len(groups))
    patches, knees = np.zeros((MEMBERS, SIDE * SIDE, size)), np.ones(size)
    gram, system = np.zeros((MEMBERS, MEMBERS, size)), np.zeros((MEMBERS, MEMBERS, size))
    for first in range(0, len(groups), size):
        batch = groups[first : first + size]
        for g in range(len(batch)):
            knees[g] = knee[batch[g, 0, 0] + SIDE // 2, batch[g, 0, 1] + SIDE // 2]
            for k in range(MEMBERS):
                for i in range(SIDE):
                    for j in range(SIDE):
                        pixel = np.uint64(batch[g, k, 0] + i), np.uint64(batch[g, k, 1] + j)
                        patches[k, i * SIDE + j, g] = image[pixel] / knees[g]
        _centre(patches)
        _gram(patches, gram)
        _gram(gram, system)
        _factor(system)
        _substitute(system, patches)
        for g in range(len(batch)):
            for k in range(MEMBERS):
                for i in range(SIDE):
                    for j in range(SIDE):
                        pixel = np.uint64(batch[g, k, 0] + i), np.uint64(batch[g, k, 1] + j)
                        total[pixel] += patches[k, i * SIDE + j, g] * knees[g]
                        count[pixel] += 1
    return total / count


@_kernel
def _centre(patches: Any) -> None:
    members, pixels, size = patches.shape
    total = np.empty(size)
    for i in range(pixels):
        total[:] = 0
        for k in range(members):
            for g in range(size):
                total[g] += patches[k, i, g]
        for k in range(members):
            for g in range(size):
                patches[k, i, g] -= total[g] / members


@_kernel
def _gram(matrix: Any, out: Any) -> None:
    """``M Mᵀ``."""
    rows, columns, size = matrix.shape
    total = np.empty(size)
    for i in range(rows):
        for j in range(i + 1):
            total[:] = 0
            for k in range(columns):
                for g in range(size):
                    total[g] += matrix[i, k, g] * matrix[j, k, g]
            for g in range(size):
                out[i, j, g] = out[j, i, g] = total[g]


@_kernel
def _factor(matrix: Any) -> None:
    """The Cholesky factor of ``1 + M`` in place, with the reciprocals of its diagonal."""
    rows, _, size = matrix.shape
    rest = np.empty(size)
    for i in range(rows):
        for g in range(size):
            # In proportion, so that rounding cannot outweigh it beside a very bright star.
            matrix[i, i, g] += 1 + 1e-13 * matrix[i, i, g]
        for j in range(i + 1):
            for g in range(size):
                rest[g] = matrix[i, j, g]
            for k in range(j):
                for g in range(size):
                    rest[g] -= matrix[i, k, g] * matrix[j, k, g]
            if j < i:
                for g in range(size):
                    matrix[i, j, g] = rest[g] * matrix[j, j, g]
        for g in range(size):
            matrix[i, i, g] = 1 / np.sqrt(max(rest[g], 1.0))


@_kernel
def _substitute(factor: Any, values: Any) -> None:
    """Solve in place with a factor from `_factor`."""
    rows, columns, size = values.shape
    rest = np.empty(size)
    for j in range(columns):
        for i in range(rows):
            for g in range(size):
                rest[g] = values[i, j, g]
            for k in range(i):
                for g in range(size):
                    rest[g] -= factor[i, k, g] * values[k, j, g]
            for g in range(size):
                values[i, j, g] = rest[g] * factor[i, i, g]
        for i in range(rows - 1, -1, -1):
            for g in range(size):
                rest[g] = values[i, j, g]
            for k in range(i + 1, rows):
                for g in range(size):
                    rest[g] -= factor[k, i, g] * values[k, j, g]
            for g in range(size):
                values[i, j, g] = rest[g] * factor[i, i, g]
