"""Whether an image's fine detail is that of sources, or of edges and textures.

A source is only ever brighter than its surroundings, while an edge has a dark side that is as
strong. If the prior allowed sources in such an image, it would line the edges with false ones.
"""

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.photons import Photons
from hpcdeblur.model.smoothing import smooth
from hpcdeblur.model.types import Array

#: The dark side's strength over the bright side's, which is 0.01 for a source and 1 for an edge.
_MOST_DARK = 0.12
_CHANCE_SDS = 3


def has_sources(parts: list[Photons]) -> bool:
    """True unless the dark side of the detail is strong, and beyond what chance would give."""
    bright, dark, dark_pixels = np.sum([_sides(part) for part in parts], axis=0)
    if dark_pixels < 0.003 * sum(part.counts.size for part in parts) + 10:
        return True
    return bool(dark < bright * max(_MOST_DARK, 4 * _point_darkness(parts[0].blur)))


def _sides(photons: Photons) -> tuple[float, float, int]:
    """The summed cubes of the plain detail on each side, and the number of its dark pixels."""
    blur, exposure = photons.blur, photons.exposure
    detail, around = _detail(blur, photons.counts - exposure * photons.background, exposure)
    variance = blur.squared_adjoint(exposure * (np.maximum(around, 0) + photons.background))
    is_plain = (exposure > 0) & (detail**2 > _CHANCE_SDS**2 * variance[blur.frame])
    cubes = np.where(is_plain, np.abs(detail), 0) ** 3
    return cubes[detail > 0].sum(), cubes[detail < 0].sum(), int(np.sum(cubes[detail < 0] > 0))


def _detail(blur: Blur, net: Array, exposure: Array) -> tuple[Array, Array]:
    """The matched filter of the counts' excess over their surroundings, and those surroundings."""
    around, weight = (smooth(each, 2 * blur.kernel.width) for each in (net, exposure))
    around = around.astype(np.float64) / (weight + 1e-30)
    return blur.adjoint(net - exposure * around)[blur.frame], around


def _point_darkness(blur: Blur) -> float:
    """What a lone point gives, which is more under a PSF with rings or streaks."""
    image = np.pad(blur.kernel.values, round(6 * blur.kernel.width))
    detail, _ = _detail(Blur(blur.kernel, image.shape), image, np.ones(image.shape))
    return float(np.sum(np.maximum(-detail, 0) ** 3) / np.sum(np.maximum(detail, 0) ** 3))
