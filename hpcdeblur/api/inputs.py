"""Reading an image and its blur, in the same way for every command."""

from hpcdeblur import io
from hpcdeblur.checks import check_choice
from hpcdeblur.io import Observation
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.options import InputOptions, Source


def read_observation(image: Source, options: InputOptions) -> Observation:
    """The image, corrected and masked."""
    keywords = {name: value for name, value in vars(options).items() if name != "psf_centre"}
    return io.load_observation(image, **keywords)


def read_blur(psf: Source, shape: tuple[int, ...], options: InputOptions, boundary: str) -> Blur:
    """The blur of an image of this shape, under the boundary of this name."""
    check_choice("boundary", boundary, BOUNDARIES)
    # On a torus a wide PSF costs nothing extra, so none of it is cut off.
    values = io.load_psf(psf, shape, centre=options.psf_centre, trim=not BOUNDARIES[boundary].wraps)
    return Blur(Kernel(values), (shape[0], shape[1]), BOUNDARIES[boundary])
