"""Block matching, and the shrinkage of the groups that it finds.

Groups are worked on side by side, along the last axis, so that the loops vectorise.
"""

from functools import partial
from typing import Any

import numpy as np

from hpcdeblur.compiled import inner_kernel, kernel
from hpcdeblur.compiled.lanes import BATCH, dot, pointer

#: A patch's side, and the number of patches in a group. As constants, they let loops unroll.
SIDE, MEMBERS = 5, 16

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
    total, count, knees = np.zeros_like(image), np.zeros_like(image), np.ones(BATCH)
    patches = np.zeros((MEMBERS, SIDE * SIDE, BATCH))
    gram, system = np.zeros((MEMBERS, MEMBERS, BATCH)), np.zeros((MEMBERS, MEMBERS, BATCH))
    pixels, sums, counts, values = pointer(image), pointer(total), pointer(count), pointer(patches)
    width = image.shape[1]
    for first in range(0, len(groups), BATCH):
        batch = groups[first : first + BATCH]
        for g in range(len(batch)):
            knees[g] = knee[batch[g, 0, 0] + SIDE // 2, batch[g, 0, 1] + SIDE // 2]
            scale = 1 / knees[g]
            for k in range(MEMBERS):
                corner = batch[g, k, 0] * width + batch[g, k, 1]
                for i in range(SIDE):
                    for j in range(SIDE):
                        pixel = corner + i * width + j
                        values[((k * SIDE + i) * SIDE + j) * BATCH + g] = pixels[pixel] * scale
        _centre(patches)
        _gram(patches, gram)
        _gram(gram, system)
        _factor(system)
        _substitute(system, patches)
        for g in range(len(batch)):
            scale = knees[g]
            for k in range(MEMBERS):
                corner = batch[g, k, 0] * width + batch[g, k, 1]
                for i in range(SIDE):
                    for j in range(SIDE):
                        pixel = corner + i * width + j
                        sums[pixel] += values[((k * SIDE + i) * SIDE + j) * BATCH + g] * scale
                        counts[pixel] += 1
    return total / count


@inner_kernel
def _centre(patches: Any) -> None:
    ones, values = np.full(BATCH, 1 / MEMBERS), pointer(patches)
    mean = np.empty(BATCH)
    for i in range(SIDE * SIDE):
        dot(pointer(mean), values, i, SIDE * SIDE, pointer(ones), 0, 0, MEMBERS)
        for k in range(MEMBERS):
            for g in range(BATCH):
                patches[k, i, g] -= mean[g]


@inner_kernel
def _gram(matrix: Any, out: Any) -> None:
    """``M Mᵀ``."""
    columns, values, total = matrix.shape[1], pointer(matrix), np.empty(BATCH)
    for i in range(MEMBERS):
        for j in range(i + 1):
            dot(pointer(total), values, i * columns, 1, values, j * columns, 1, columns)
            for g in range(BATCH):
                out[i, j, g] = out[j, i, g] = total[g]


@inner_kernel
def _factor(matrix: Any) -> None:
    """The Cholesky factor of ``1 + M`` in place, with the reciprocals of its diagonal."""
    values, known = pointer(matrix), np.empty(BATCH)
    for i in range(MEMBERS):
        for j in range(i):
            dot(pointer(known), values, i * MEMBERS, 1, values, j * MEMBERS, 1, j)
            for g in range(BATCH):
                matrix[i, j, g] = (matrix[i, j, g] - known[g]) * matrix[j, j, g]
        dot(pointer(known), values, i * MEMBERS, 1, values, i * MEMBERS, 1, i)
        for g in range(BATCH):
            # In proportion, so that rounding cannot outweigh it beside a very bright star.
            rest = 1 + (1 + 1e-13) * matrix[i, i, g] - known[g]
            matrix[i, i, g] = 1 / np.sqrt(max(rest, 1.0))


@inner_kernel
def _substitute(factor: Any, patches: Any) -> None:
    """Solve in place with a factor from `_factor`."""
    lower, values, known, pixels = pointer(factor), pointer(patches), np.empty(BATCH), SIDE * SIDE
    for i in range(MEMBERS):
        for j in range(pixels):
            dot(pointer(known), lower, i * MEMBERS, 1, values, j, pixels, i)
            for g in range(BATCH):
                patches[i, j, g] = (patches[i, j, g] - known[g]) * factor[i, i, g]
    for i in range(MEMBERS - 1, -1, -1):
        below, later = (i + 1) * MEMBERS + i, MEMBERS - 1 - i
        for j in range(pixels):
            dot(pointer(known), lower, below, MEMBERS, values, (i + 1) * pixels + j, pixels, later)
            for g in range(BATCH):
                patches[i, j, g] = (patches[i, j, g] - known[g]) * factor[i, i, g]
