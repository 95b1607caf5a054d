"""A PSF from an image of an opaque edge, a line-out across one, or an image of stars or beads."""

import logging
import math
from contextlib import ExitStack
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from hpcdeblur import io
from hpcdeblur.api.calibrate import FIGURE_ENDINGS, read_region
from hpcdeblur.calibration.edge import edge_response, level_shares
from hpcdeblur.calibration.psf import (
    EDGE_CROP,
    STAR_CROP,
    PsfEstimate,
    psf_from_edge,
    psf_from_stars,
)
from hpcdeblur.checks import check_choice, read_grid_shape
from hpcdeblur.errors import InputError
from hpcdeblur.io.image import MAX_IMAGE_SIDE
from hpcdeblur.io.lazy import within
from hpcdeblur.io.sources import open_stack, user_path
from hpcdeblur.io.stack import describe_shape
from hpcdeblur.model.types import Array, Region, Shape, Sliceable
from hpcdeblur.options import FilePath, GridShape, PsfTarget, Source

logger = logging.getLogger(__name__)

_LARGEST_EDGE = 4096**2
#: The PSF varies as a cubic at most, so more cells a side would add nothing.
_MOST_CELLS = 32
_SIZES = ("pixel_size", "pixel_unit", "detector_pixel_size")


def estimate_psf(
    edge: Source,
    *,
    target: PsfTarget | None = None,
    psf_grid: GridShape | None = None,
    region: str | Region | None = None,
    crop: float | None = None,
    output: FilePath | None = None,
    draws: FilePath | None = None,
    figure: FilePath | None = None,
    overwrite: bool = False,
    frame: int | None = None,
    channel: int | str | None = None,
    mask: Source | None = None,
    flat: Source | None = None,
    dark: Source | None = None,
    saturation: float | None = None,
) -> PsfEstimate:
    """Measure a PSF and its uncertainty, from an edge or from stars or beads.

    An edge gives a radially symmetric PSF. Stars or beads give one of any shape, or a grid of
    them over the field. Hot pixels are left out, and so are saturated or blended stars.

    Parameters
    ----------
    edge : path or array
        An image of a straight edge at any tilt, or of stars or beads. Or a line-out at right
        angles to an edge: one value a pixel, or two columns with position in pixels, and value.
    target : {"edge", "stars"}, optional
        What the image shows. Beads count as stars. By default the image decides.
    psf_grid : str or pair of int, optional
        Such as ``"3x3"``: measure a PSF for the centre of each of so many equal cells, from stars.
    region : str or pair of slices, optional
        The part of the image to use, as ``"R0:R1,C0:C1"`` or ``np.s_[r0:r1, c0:c1]``. With an
        edge, it must hold nothing else.
    crop : float, optional
        The PSF ends where its profile has fallen to this share of the peak: by default 0.01 for
        an edge, and 0.0001 for stars.
    output, draws, figure : path, optional
        Files for the PSF, for a stack of draws of it, and for a picture of the fit.
    overwrite : bool
        Whether those files may exist already.
    frame, channel, mask, flat, dark, saturation : optional
        As in `hpcdeblur.sample`.

    Returns
    -------
    PsfEstimate
        The PSF with its draws. Pass it as ``psf`` and as ``psf_error``.

    Raises
    ------
    InputError
        If the image shows neither one straight edge nor usable stars, if stars need the
        ``formats`` extra, or if a file cannot be read or written.

    Examples
    --------
    Three beads, blurred with an SD of 1.5 pixels and so a FWHM of 3.5:

    >>> import numpy as np, hpcdeblur
    >>> rows, columns = np.indices((64, 64))
    >>> image = np.random.default_rng(0).normal(100, 1, (64, 64))
    >>> for row, column in (15.2, 20.7), (30.5, 48.1), (50.8, 22.4):
    ...     image += 900 * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 4.5)
    >>> found = hpcdeblur.estimate_psf(image)
    >>> found.target, len(found.stars), round(found.fwhm, 1)
    ('stars', 3, 3.5)
    """
    if crop is not None and not (isinstance(crop, Real) and 0 < crop < 1):
        raise InputError(f"--crop is a share of the peak, such as 0.01 for 1%, and not {crop!r}.")
    if target is not None:
        check_choice("target", target, ("edge", "stars"))
    grid = read_grid_shape(psf_grid)
    grid = None if grid == (1, 1) else grid
    if grid and (target == "edge" or region is not None):
        raise InputError(
            "--psf-grid needs stars or beads over the whole image, so it goes with neither "
            "--target edge nor --region. Use --mask to leave parts out."
        )
    if grid and max(grid) > _MOST_CELLS:
        raise InputError(
            f"--psf-grid {grid[0]}x{grid[1]} is over the limit of {_MOST_CELLS} cells a side for "
            "a measured PSF. A grid of 3x3 to 7x7 follows all that stars can show."
        )
    _check_outputs(output, draws, figure, overwrite, grid)
    options: dict[str, Any] = {
        "frame": frame,
        "channel": channel,
        "mask": mask,
        "flat": flat,
        "dark": dark,
        "saturation": saturation,
    }
    if _is_line_out(shape := open_stack(edge).values.shape):
        if max(shape, default=1) > MAX_IMAGE_SIDE:
            raise InputError(
                f"The line-out has {max(shape):,} points, over the limit of {MAX_IMAGE_SIDE:,}. "
                "Keep those about the edge."
            )
        if grid or target == "stars":
            raise InputError("Stars or beads need an image, but this is a line-out.")
        for name, value in {"region": region, **options}.items():
            if value is not None:
                raise InputError(f"--{name} applies to an image, not to a line-out. Leave it out.")
        response = edge_response(*_line_out(io.read_array(edge).astype(np.float64)))
        result = psf_from_edge(response, crop or EDGE_CROP)
    else:
        observed = io.load_observation(edge, **options)
        shape = observed.data.shape
        part = read_region("--region", ":,:" if region is None else region, shape, math.prod(shape))
        result = _measure(within(observed.data, part), "stars" if grid else target, crop, grid)
        sizes = {key: observed.metadata[key] for key in _SIZES if key in observed.metadata}
        result = replace(_shifted(result, part), _metadata=sizes)
    _write(result, output, draws, figure, overwrite)
    return result


def _measure(
    image: Sliceable, target: str | None, crop: float | None, grid: Shape | None
) -> PsfEstimate:
    if target == "stars":
        return _from_stars(image, crop, grid)
    if math.prod(image.shape) > _LARGEST_EDGE:
        no_edge = InputError(
            f"{describe_shape(image.shape)} pixels are too many for an edge. Choose a --region."
        )
    else:
        image = np.asarray(image[:, :])
        try:
            return psf_from_edge(edge_response(image), crop or EDGE_CROP)
        except InputError as error:
            no_edge = error
        # Broad dark and bright ground is an object's shadow, whose specks are no stars.
        dark, middle, bright = level_shares(image)
        if min(dark, bright) > 0.1 and middle < 0.15:
            raise no_edge
    if target == "edge":
        raise no_edge
    try:
        return _from_stars(image, crop, None)
    except InputError as no_stars:
        raise InputError(f"{no_edge}\n{no_stars}") from None


def _from_stars(image: Sliceable, crop: float | None, grid: Shape | None) -> PsfEstimate:
    try:
        return psf_from_stars(image, crop or STAR_CROP, grid)
    except ModuleNotFoundError:
        raise InputError(
            "Stars and beads need photutils. In your clone of hpcdeblur, run: "
            "pip install '.[formats]'"
        ) from None


def _shifted(result: PsfEstimate, region: Region) -> PsfEstimate:
    """With positions counted in the whole image."""
    top, left = (span.start for span in region)
    centre = result.edge_centre and (result.edge_centre[0] + top, result.edge_centre[1] + left)
    return replace(result, edge_centre=centre, stars=result.stars + np.array([top, left]))


def _check_outputs(
    output: Any, draws: Any, figure: Any, overwrite: bool, grid: Shape | None
) -> None:
    for path, is_stack in (output, grid is not None), (draws, True):
        ending = "" if path is None else io.check_output(path, overwrite).suffix.lower()
        if ending == ".png":
            raise InputError("A PNG has too few grey levels for a PSF. Use .tif, .npy or .fits.")
        if is_stack and ending in (".csv", ".txt"):
            raise InputError(f"{path} cannot hold a stack of PSFs. Use .tif, .npy or .fits.")
    if (
        draws is not None
        and output is not None
        and user_path(draws).resolve() == user_path(output).resolve()
    ):
        raise InputError("The PSF and its draws need a file each. Give --draws another name.")
    if figure is not None:
        io.check_output(figure, overwrite, endings=FIGURE_ENDINGS)


def _write(result: PsfEstimate, output: Any, draws: Any, figure: Any, overwrite: bool) -> None:
    # The figure is moved into place last, so that it never stands without its PSF.
    with ExitStack() as stack:
        if figure is not None:
            from hpcdeblur.report.calibration import psf_figure

            psf_figure(result).savefig(stack.enter_context(io.atomic_output(figure, overwrite)))
        if output is not None:
            values, metadata = result.psf, dict(result._metadata)
            # A .npy file has no header, so its axes show a grid's layout.
            if values.ndim == 4 and user_path(output).suffix.lower() != ".npy":
                metadata["psf_grid"] = list(values.shape[:2])
                values = values.reshape(-1, *values.shape[2:])
            io.write_image(output, values, metadata, overwrite=overwrite)
        if draws is not None:
            io.write_image(draws, result.draws, result._metadata, overwrite=overwrite)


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
