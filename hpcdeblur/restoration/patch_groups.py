"""Denoising by low-rank shrinkage of groups of similar patches. Importing this loads Numba.

Patches are grouped as in BM3D (Dabov, Foi, Katkovnik and Egiazarian, 2007), and each group's
singular values are shrunk as in WNNM (Gu, Zhang, Zuo and Feng, 2014). The gain on a singular
value ``s`` is here ``s⁴ / (s⁴ + t⁴)``, which needs a Cholesky factor but no SVD.
"""

import numpy as np

from hpcdeblur.compiled.groups import MEMBERS, SIDE, group_noise, match
from hpcdeblur.model.types import Array

#: The step between reference patches, and how far from one its matches may lie.
_STRIDE, _RADIUS = 4, 12
#: The least side of an image in which every patch has enough matches.
_LEAST = SIDE + 3
#: ``t`` in noise SDs: half of the largest singular value that noise alone would have.
_KNEE = (SIDE + MEMBERS**0.5) / 2


def find_groups(image: Array, phase: int) -> Array:
    """The corners of each group's patches. Each ``phase`` has another grid of references."""
    image = _padded(image)
    rows, columns = (
        np.unique([0, *range(start % _STRIDE, length - SIDE, _STRIDE), length - SIDE])
        for length, start in zip(image.shape, (phase, phase + phase // _STRIDE), strict=True)
    )
    # With the nearest offsets first, few of the later ones displace a match.
    offsets = np.indices((2 * _RADIUS + 1,) * 2).reshape(2, -1).T - _RADIUS
    offsets = offsets[np.argsort(np.square(offsets).sum(axis=1), kind="stable")]
    return match(image, rows, columns, offsets).reshape(-1, MEMBERS, 2)


def shrink_groups(image: Array, noise_sd: Array, groups: Array) -> Array:
    """The image without white noise of this SD, which may vary from pixel to pixel."""
    noise = group_noise(_padded(image), _padded(_KNEE * noise_sd), groups)
    return image - noise[: image.shape[0], : image.shape[1]]


def _padded(image: Array) -> Array:
    padded = np.pad(image, [(0, max(_LEAST - length, 0)) for length in image.shape], "symmetric")
    return np.ascontiguousarray(padded, np.float32)
