"""A PSF from an image of an opaque edge, or from a line-out across one."""

import logging
from contextlib import ExitStack
from numbers import Real
from typing import Any

import numpy as np

from hpcdeblur import io
from hpcdeblur.api.calibrate import FIGURE_ENDINGS, read_region
from hpcdeblur.calibration.edge import edge_response
from hpcdeblur.calibration.psf import PsfEstimate, psf_from_edge
from hpcdeblur.errors import InputError
from hpcdeblur.io.sources import open_stack
from hpcdeblur.model.types import Array, Region
from hpcdeblur.options import FilePath, Source

logger = logging.getLogger(__name__)


def estimate_psf(
    edge: Source,
    *,
    region: str | Region | None = None,
    crop: float = 0.01,
    output: FilePath | None = None,
    figure: FilePath | None = None,
    overwrite: bool = False,
    frame: int | None = None,
    channel: int | str | None = None,
    mask: Source | None = None,
    flat: Source | None = None,
    dark: Source | None = None,
) -> PsfEstimate:
    """Estimate a radially symmetric PSF, with a credible band. Hot pixels are left out.

    Parameters
    ----------
    edge
        An array or path: an image of a straight edge at any tilt, or a line-out at right angles to
        one. A line-out has one value a pixel, or two columns: position in pixels, and value.
    region
        The part of the image that holds the edge and nothing else, as ``"R0:R1,C0:C1"`` or
        ``np.s_[r0:r1, c0:c1]``.
    crop
        The PSF ends where its profile has fallen to this share of the peak.
    output, figure, overwrite
        Files for the PSF and for a picture of the fit, and whether they may exist already.
    frame, channel, mask, flat, dark
        As in `hpcdeblur.sample`.
    """
    if not (isinstance(crop, Real) and 0 < crop < 1):
        raise InputError(f"--crop is a share of the peak, such as 0.01 for 1%, and not {crop!r}.")
    _check_outputs(output, figure, overwrite)
    options: dict[str, Any] = {
        "frame": frame,
        "channel": channel,
        "mask": mask,
        "flat": flat,
        "dark": dark,
    }
    if _is_line_out(open_stack(edge).values.shape):
        for name, value in {"region": region, **options}.items():
            if value is not None:
                raise InputError(f"--{name} applies to an image, not to a line-out. Leave it out.")
        response = edge_response(*_line_out(io.read_array(edge).astype(np.float64)))
    else:
        data = io.load_observation(edge, **options).data
        rows, columns = read_region("--region", ":,:" if region is None else region, data.shape)
        response = edge_response(data[rows, columns])
        row, column = response.centre
        response = response._replace(centre=(row + rows.start, column + columns.start))
    result = psf_from_edge(response, crop)
    # The figure is moved into place last, so that it never stands without its PSF.
    with ExitStack() as stack:
        if figure is not None:
            from hpcdeblur.report.calibration import psf_figure

            psf_figure(result).savefig(stack.enter_context(io.atomic_output(figure, overwrite)))
        if output is not None:
            io.write_image(output, result.psf, overwrite=overwrite)
    return result


def _check_outputs(output: Any, figure: Any, overwrite: bool) -> None:
    if output is not None and io.check_output(output, overwrite).suffix.lower() == ".png":
        raise InputError("A PNG has too few grey levels for a PSF. Use .tif, .npy or .fits.")
    if figure is not None:
        io.check_output(figure, overwrite, endings=FIGURE_ENDINGS)


def _is_line_out(shape: tuple[int, ...]) -> bool:
    lengths = [length for length in shape if length > 1]
    return len(lengths) < 2 or (len(lengths) == 2 and min(lengths) == 2)


def _line_out(table: Array) -> tuple[Array, Array | None]:
    """The values as an image of one row, and their positions if the table has them."""
    if table.ndim == 1:
        return table[None], None
    positions, values = table.T if table.shape[1] == 2 else table
    steps = np.diff(positions)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(
            "The first of a line-out's two columns must hold positions, in order. "
            "Sort them, or keep only the column of values."
        )
    if not np.allclose(np.abs(steps), 1, rtol=0.01):
        logger.warning(
            "The line-out's positions are about %.3g apart, and are taken to be in pixels. "
            "If they are in other units, keep only the column of values.",
            np.median(np.abs(steps)),
        )
    order = np.argsort(positions)
    return values[None, order], positions[order]
