"""Reading an image, its blur and its background, in the same way for every command."""

import math
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from hpcdeblur import io
from hpcdeblur.checks import read_grid_shape
from hpcdeblur.errors import InputError
from hpcdeblur.io import Observation
from hpcdeblur.io.sources import open_stack
from hpcdeblur.io.stack import describe_shape
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES, Boundary
from hpcdeblur.model.types import Array, Sliceable
from hpcdeblur.options import InputOptions, Source


def read_observation(
    image: Source,
    options: InputOptions,
    own_noise: bool,
    is_counts: bool | Callable[[Sliceable], bool] = False,
) -> Observation:
    """The image, corrected and masked. With ``own_noise``, SDs that come with it are its map."""
    keywords = {name: value for name, value in vars(options).items() if name[:4] != "psf_"}
    return io.load_observation(image, own_noise=own_noise, is_counts=is_counts, **keywords)


def read_blur(psf: Source, observed: Observation, options: InputOptions, boundary: str) -> Blur:
    """The blur of an image, under the boundary of this name."""
    shape, grid = observed.data.shape, read_grid_shape(options.psf_grid)
    keywords = _psf_keywords(observed, options, BOUNDARIES[boundary])
    values = io.load_psf(psf, shape, grid=grid, **keywords)
    blur = Blur.of(values, (shape[0], shape[1]), BOUNDARIES[boundary])
    if blur.boundary.wraps and not blur.is_uniform:
        raise InputError(
            "A PSF that varies over the field cannot wrap round it. Leave out --boundary periodic."
        )
    return blur


def read_psf_draws(
    draws: Source, observed: Observation, options: InputOptions, blur: Blur
) -> Array:
    """Draws of the blur's PSF, read with the same options as it was."""
    keywords = _psf_keywords(observed, options, blur.boundary)
    return io.load_psf_draws(draws, observed.data.shape, **keywords)


def _psf_keywords(
    observed: Observation, options: InputOptions, boundary: Boundary
) -> dict[str, Any]:
    return {
        "centre": options.psf_centre,
        "scale": options.psf_scale,
        # On a torus a wide PSF costs nothing extra, so none of it is cut off.
        "trim": not boundary.wraps,
        "image_metadata": observed.metadata,
    }


def read_background(background: float | Source | None, shape: tuple[int, ...]) -> float | Array:
    """A number, also one written as text, or an image of this shape."""
    if background is None:
        return 0.0
    if isinstance(background, str | Real):
        with suppress(ValueError):
            return float(background)
    source: Any = background
    own = tuple(open_stack(source).values.shape)
    if sum(n > 1 for n in own) == 2:
        source = io.open_image(source)
        own = source.shape
    if math.prod(own) == 1:
        return float(io.read_array(source).item())
    if [n for n in own if n > 1] != [n for n in shape if n > 1]:
        raise InputError(
            f"The background is {describe_shape(own)}, but the counts are "
            f"{describe_shape(shape)}. Give one number, or an image of that shape."
        )
    return io.read_array(source).astype(np.float64).reshape(shape)
