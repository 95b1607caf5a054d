"""Reading ``--psf-error``: a relative error, or draws of the PSF."""

import logging
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from hpcdeblur.api.inputs import read_psf_draws
from hpcdeblur.errors import InputError
from hpcdeblur.io import Observation
from hpcdeblur.io.psf import MAX_PSF_WIDTH
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.psf_error import PsfError
from hpcdeblur.model.types import Array, Shape
from hpcdeblur.options import RunOptions

logger = logging.getLogger(__name__)

#: Beyond this relative error, a first-order account of it means nothing.
_MOST_ERROR = 0.5


def read_psf_error(
    options: RunOptions, blur: Blur, observed: Observation
) -> tuple[Blur, PsfError | None]:
    """Also the blur, whose PSF is padded with zeros to the draws' size."""
    given: Any = options.model.psf_error
    if isinstance(given, str):
        with suppress(ValueError):
            given = float(given[:-1]) / 100 if given.endswith("%") else float(given)
    if given is None or (isinstance(given, Real) and given == 0):
        return blur, None
    if options.model.infer_precisions:
        raise InputError(
            "--infer-precisions would take the PSF's error for detail in the image. "
            "Leave out either it or --psf-error."
        )
    if max(blur.kernel.shape) > MAX_PSF_WIDTH:
        raise InputError(
            f"--psf-error needs a PSF of at most {MAX_PSF_WIDTH} pixels a side. "
            "Crop the PSF about its centre."
        )
    if isinstance(given, Real):
        if not 0 < float(given) <= _MOST_ERROR:
            raise InputError(
                f"--psf-error is a share from 0 to {_MOST_ERROR}, such as 0.05 for 5%, or a file "
                f"of draws, and not {options.model.psf_error}."
            )
        return blur, PsfError.relative(blur.kernel, float(given))

    draws = read_psf_draws(given, observed, options.input, blur)
    rows, columns = np.maximum(draws.shape[1:], blur.kernel.shape).tolist()
    blur = blur.map(lambda psf: _padded(psf, (rows, columns)))
    draws = np.array([_padded(draw, (rows, columns)) for draw in draws])
    # Draws were measured in one place, which need not be the centre of a grid.
    error = PsfError.of_draws(draws, blur.kernel.values if blur.is_uniform else draws.mean(axis=0))
    if (share := error.share(blur.kernel)) > _MOST_ERROR:
        raise InputError(
            f"The draws of --psf-error differ from the PSF by {share:.0%}. Check that they are "
            "draws of this PSF, on the same pixels and with the same centre."
        )
    logger.info("The %d draws of the PSF put its error at %.2g%%.", len(draws), 100 * share)
    return blur, error


def _padded(psf: Array, shape: Shape) -> Array:
    """With its centre, index ``k // 2``, still the centre."""
    before = np.floor_divide(shape, 2) - np.floor_divide(psf.shape, 2)
    return np.pad(psf, np.transpose([before, np.subtract(shape, psf.shape) - before]))
