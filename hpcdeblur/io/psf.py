"""A PSF from a file, an array or a built-in shape."""

from typing import Literal

import numpy as np

from hpcdeblur.io.image import open_image
from hpcdeblur.io.sources import Source
from hpcdeblur.model.kernel import normalise_psf
from hpcdeblur.model.types import Array


def load_psf(
    psf: Source,
    image_shape: tuple[int, ...] | None = None,
    *,
    centre: Literal["middle", "peak"] = "middle",
    trim: bool = True,
) -> Array:
    if isinstance(psf, str) and psf.startswith("gaussian:"):
        sd = float(psf.partition(":")[2])
        line = np.exp(-0.5 * (np.arange(-int(4 * sd + 1), int(4 * sd + 1) + 1) / sd) ** 2)
        return normalise_psf(np.outer(line, line))
    return normalise_psf(open_image(psf)[:, :])
