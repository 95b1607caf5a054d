"""Reading an image, its blur and its background, in the same way for every command."""

from contextlib import suppress
from functools import partial
from numbers import Real

import numpy as np

from hpcdeblur import io
from hpcdeblur.errors import InputError
from hpcdeblur.io import Observation
from hpcdeblur.io.stack import describe_shape
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.kernel import normalise_psf
from hpcdeblur.model.psf_grid import PsfGrid
from hpcdeblur.model.types import Array
from hpcdeblur.options import InputOptions, Source


def read_observation(image: Source, options: InputOptions, own_noise: bool) -> Observation:
    """The image, corrected and masked. With ``own_noise``, SDs that come with it are its map."""
    keywords = {name: value for name, value in vars(options).items() if name[:4] != "psf_"}
    return io.load_observation(image, own_noise=own_noise, **keywords)


def read_blur(psf: Source, observed: Observation, options: InputOptions, boundary: str) -> Blur:
    """The blur of an image, under the boundary of this name."""
    # On a torus a wide PSF costs nothing extra, so none of it is cut off.
    shape, trim = observed.data.shape, not BOUNDARIES[boundary].wraps
    load = partial(
        io.load_psf, centre=options.psf_centre, trim=trim, image_metadata=observed.metadata
    )
    values: Array | PsfGrid
    if (grid := options.psf_grid) is None:
        values = load(psf, shape)
    else:
        counts = [int(n) for n in (grid.split("x") if isinstance(grid, str) else grid)]
        stack = io.read_array(psf)
        planes = [normalise_psf(plane) for plane in stack.reshape(-1, *stack.shape[-2:])]
        values = PsfGrid.of_cells(np.reshape(planes, (*counts, *planes[0].shape)), shape)
    blur = Blur.of(values, (shape[0], shape[1]), BOUNDARIES[boundary])
    if blur.boundary.wraps and not blur.is_uniform:
        raise InputError(
            "A PSF that varies over the field cannot wrap round it. Leave out --boundary periodic."
        )
    return blur


def read_background(background: float | Source | None, shape: tuple[int, ...]) -> float | Array:
    """A number, also one written as text, or an image of this shape."""
    if background is None:
        return 0.0
    if isinstance(background, str | Real):
        with suppress(ValueError):
            return float(background)
    values = io.read_array(background).astype(np.float64)  # type: ignore[arg-type]
    if values.size == 1:
        return values.item()
    if values.shape != tuple(n for n in shape if n > 1):
        raise InputError(
            f"The background is {describe_shape(values.shape)}, but the counts are "
            f"{describe_shape(shape)}. Give one number, or an image of that shape."
        )
    return values.reshape(shape)
