"""The doubt about how thin a feature is.

A blur leaves a narrow, deep line much like a wide, shallow one. The pilot picks one of them, and
errs in the same way all along the line. The field's own deviations are independent from one
stretch to the next, so they average away where that error does not.
"""

import numpy as np
from scipy import ndimage

from hpcdeblur.model.types import Array

#: A feature is thin if a square of this half-width, in widths of the PSF, does not fit into it.
_THIN = 1.4
#: The power of its blurred profile by which its light is drawn to its middle.
_POWER = 6
_TINY = 1e-6


def narrowing(scene: Array, width: float, has_floor: bool = False) -> Array:
    """The change that makes each thin feature, bright or dark, narrower at the same flux.

    Above a floor, the gap between two stars is no feature: it could not be any deeper.
    """
    side, change = 2 * round(_THIN * width) + 1, np.zeros_like(scene)
    for sign in (1,) if has_floor else (1, -1):
        light = ndimage.white_tophat(sign * scene, side)
        profile = ndimage.gaussian_filter(light, width / 2)
        narrow = light * (profile / (ndimage.maximum_filter(profile, side) + _TINY)) ** _POWER
        before, after = (ndimage.gaussian_filter(each, 1.5 * width) for each in (light, narrow))
        change += sign * (narrow * before / (after + _TINY) - light)
    return change
