"""An image's noise SD and prior precision, by several methods."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from hpcdeblur import io
from hpcdeblur.api.inputs import read_blur, read_observation
from hpcdeblur.calibration.comparison import METHODS, Calibration, Method, compare_methods
from hpcdeblur.calibration.flat import flat_region_noise_sd
from hpcdeblur.checks import check_choice
from hpcdeblur.errors import InputError
from hpcdeblur.model.regions import extent
from hpcdeblur.model.types import Region
from hpcdeblur.noise import choose_noise
from hpcdeblur.options import FilePath, GridShape, InputOptions, ModelOptions, PsfCentre, Source

FIGURE_ENDINGS = (".png", ".pdf", ".svg")

_LARGEST_REGION = 4096**2


def calibrate(
    image: Source,
    psf: Source,
    *,
    method: Method | None = None,
    noise_sd: float | None = None,
    noise_region: str | Region | None = None,
    noise_model: str | None = None,
    boundary: str = "extended",
    figure: FilePath | None = None,
    overwrite: bool = False,
    frame: int | None = None,
    channel: int | str | None = None,
    mask: Source | None = None,
    noise_map: Source | None = None,
    flat: Source | None = None,
    dark: Source | None = None,
    saturation: float | None = None,
    mask_hot: bool = False,
    psf_centre: PsfCentre = "middle",
    psf_scale: float | None = None,
    psf_grid: GridShape | None = None,
) -> Calibration:
    """Estimate the noise SD and the prior precision, at a cost that does not grow with the image.

    `sample` and `restore` do this by themselves. Call it to see how far other methods, and
    different parts of the image, agree.

    Parameters
    ----------
    image, psf
        Arrays or paths. The PSF may also be a shape, such as ``"gaussian:2.5"``.
    method
        ``ml``, ``gcv``, ``upre`` or ``dp``. By default all four are compared, and the result's
        prior precision is that of ``ml``, which `hpcdeblur.sample` also uses.
    noise_sd, noise_region, noise_map
        At most one of: the noise SD; a part of the image without detail to measure it in, as
        ``"R0:R1,C0:C1"`` or ``np.s_[r0:r1, c0:c1]``; each pixel's SD. Otherwise it is estimated.
    figure, overwrite
        A .png, .pdf or .svg file to draw the methods' curves in, and whether it may exist already.
    noise_model, boundary, frame, channel, mask, flat, dark, saturation, mask_hot, psf_centre
        As in `hpcdeblur.sample`.
    psf_scale, psf_grid
        For a PSF with finer pixels, or one that varies over the image, as in `hpcdeblur.sample`.

    Returns
    -------
    Calibration
        The two estimates, and each method's answer for the image and for its parts.

    Raises
    ------
    InputError
        If an image, the PSF or an option cannot be used, or the figure exists already.

    Examples
    --------
    The demo's image was simulated with a noise SD of 0.0105.

    >>> found = hpcdeblur.calibrate("demo/blurred.tif", "demo/psf.tif", method="ml")
    >>> print(f"{found.noise_sd:.4f}")
    0.0105
    """
    inputs = InputOptions(
        frame,
        channel,
        mask,
        noise_map,
        flat,
        dark,
        saturation,
        mask_hot,
        psf_centre,
        psf_scale,
        psf_grid,
    )
    model = ModelOptions(noise_model=noise_model, boundary=boundary, noise_sd=noise_sd)
    choose_noise(model)  # Refuses an unknown name.
    if method is not None:
        check_choice("method", method, METHODS)
    if sum(given is not None for given in (noise_sd, noise_region, noise_map)) > 1:
        raise InputError("Give only one of --noise-sd, --noise-region and --noise-map.")
    if figure is not None:
        io.check_output(figure, overwrite, endings=FIGURE_ENDINGS)
    observed = read_observation(image, inputs, noise_sd is None and noise_region is None)
    blur = read_blur(psf, observed, inputs, model.boundary)
    if noise_region is not None:
        part = observed.data[read_region("--noise-region", noise_region, blur.data_shape)]
        noise_sd = flat_region_noise_sd(part.astype(np.float64))
        model = replace(model, noise_sd=noise_sd)
    fit = choose_noise(model).fit(observed, blur, model)
    likelihood = fit.likelihood(observed, blur)
    result = compare_methods(
        likelihood.data,
        likelihood.noise_map,
        likelihood.blur,
        None if noise_sd is None else float(noise_sd),
        list(METHODS) if method is None else [method],
    )
    result = replace(result, noise_model=fit.noise.name)
    if figure is not None:
        from hpcdeblur.report.calibration import calibration_figure

        with io.atomic_output(figure, overwrite) as temporary:
            calibration_figure(result).savefig(temporary)
    return result


def read_region(
    option: str, region: Any, shape: tuple[int, ...], largest: int = _LARGEST_REGION
) -> Region:
    """Text such as ``200:400,20:140`` or a pair of slices, with Python's rules for the bounds."""
    parts = region
    if isinstance(region, str):
        bounds = [re.fullmatch(r"(-?\d+)?:(-?\d+)?", p) for p in region.replace(" ", "").split(",")]
        parts = [m and slice(*(None if n is None else int(n) for n in m.groups())) for m in bounds]
    if not (isinstance(parts, tuple | list) and len(parts) == 2 and all(map(_is_span, parts))):
        raise InputError(
            f"Cannot read {option} {region!r}. Write rows and then columns, such as 200:400,20:140."
        )
    rows, columns = (slice(*part.indices(n)[:2]) for part, n in zip(parts, shape, strict=True))
    ends = [(end, n) for p, n in zip(parts, shape, strict=True) for end in (p.start, p.stop) if end]
    height, width = extent((rows, columns))
    if min(height, width) <= 0 or any(abs(end) > n for end, n in ends):
        raise InputError(
            f"{option} is empty or reaches outside the image, which has {shape[0]} rows and "
            f"{shape[1]} columns. Write R0:R1,C0:C1, counted from 0."
        )
    if height * width > largest:
        raise InputError(f"{height} × {width} pixels are too many. Choose a smaller {option}.")
    return rows, columns


def _is_span(part: Any) -> bool:
    return (
        isinstance(part, slice)
        and part.step in (None, 1)
        and all(isinstance(end, int | np.integer | None) for end in (part.start, part.stop))
    )
