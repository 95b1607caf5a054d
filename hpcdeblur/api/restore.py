"""One sharp image, quickly, by any of the restoration methods."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from hpcdeblur import io
from hpcdeblur.api.inputs import read_background, read_blur, read_observation
from hpcdeblur.campaign.notebook import notebook_progress
from hpcdeblur.campaign.resources import free_memory
from hpcdeblur.checks import check_count, check_positive
from hpcdeblur.errors import InputError
from hpcdeblur.faults import screen
from hpcdeblur.io import Observation
from hpcdeblur.io.stack import Metadata, describe_shape
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.photons import without_negatives
from hpcdeblur.model.problem import Problem
from hpcdeblur.model.types import Array
from hpcdeblur.noise import choose_noise
from hpcdeblur.options import (
    FilePath,
    GridShape,
    InputOptions,
    ModelOptions,
    PsfCentre,
    Source,
    check_one_noise,
)
from hpcdeblur.restoration.counts import Counts, make_counts
from hpcdeblur.restoration.flux import check_result
from hpcdeblur.restoration.methods import choose_method
from hpcdeblur.restoration.problem import Restoration, stage

logger = logging.getLogger(__name__)


_STACK_ENDINGS = (".tif", ".tiff", ".fits", ".npy", ".h5", ".hdf5", ".zarr")
_BYTES_PER_PIXEL = 150


@dataclass(frozen=True, eq=False, repr=False)
class Restored:
    """A restored image. NumPy functions take it as they would its ``image``.

    Attributes
    ----------
    image
        Floats in the input's units, on its pixels. With ``channel="all"``, channels come first.
    edges
        The edge map, shaped like ``image``: 0 in flat areas, towards 1 where an edge was kept.
    parameters
        What the method chose, by name. With ``channel="all"``, each is a list by channel.

    Examples
    --------
    >>> restored = hpcdeblur.restore("demo/blurred.tif", "demo/psf.tif", method="tikhonov")
    >>> restored.image.shape
    (512, 512)
    >>> sorted(restored.parameters)
    ['noise_sd', 'prior_precision']
    >>> print(np.mean(restored) == restored.image.mean())
    True
    """

    image: Array
    edges: Array
    parameters: dict[str, Any]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.image, dtype, copy=copy)

    def __repr__(self) -> str:
        return f"<Restored {describe_shape(self.image.shape)}, {self.parameters}>"


def restore(
    image: Source,
    psf: Source,
    *,
    method: str | None = None,
    output: FilePath | None = None,
    edge_map: FilePath | None = None,
    overwrite: bool = False,
    noise_sd: float | None = None,
    prior_precision: float | None = None,
    noise_model: str | None = None,
    boundary: str = "extended",
    rule: str | None = None,
    iterations: int | None = None,
    strength: float | None = None,
    background: float | Source | None = None,
    neighbours: Literal[4, 8] | None = None,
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
    progress: Callable[[float], None] | None = None,
) -> Restored:
    """Deblur an image quickly, without error bars.

    The method chooses whatever parameters are not given.

    Parameters
    ----------
    image, psf
        Arrays or paths. The PSF may also be a shape, such as ``"gaussian:2.5"``.
    method
        ``local``, ``tikhonov``, ``tv``, ``poisson``, ``rhea``, ``cowpath`` or ``depa``. The default
        is ``local``, or ``tv`` with ``rule``, ``iterations``, ``strength`` or ``prior_precision``.
    output, edge_map, overwrite
        Files to write the image and its edge map to, and whether they may exist already.
    noise_sd, prior_precision
        The noise, and the smooth prior that all methods but ``poisson`` start from.
    boundary
        What lies outside the frame: ``extended``, ``reflect``, ``periodic`` or ``zero``.
    rule
        How parameters are chosen. ``tikhonov``: ``ml`` or ``gcv``. ``tv``: ``gcv`` or
        ``gcv-once``. ``rhea``: ``mcmcml`` or ``gaussian``. The first is the default.
    iterations
        How often ``tv`` (16) or ``poisson`` (10) solves.
    strength
        The weight of ``tv``'s prior, per unit of the image, in place of GCV's choice.
    background
        For ``poisson``, the expected counts that do not come from the scene: a number or an image.
    neighbours
        For ``depa``, 8 adds the diagonals to the usual 4.
    noise_model, frame, channel, mask, noise_map, flat, dark, saturation, mask_hot, psf_centre
        As in `hpcdeblur.sample`. ``channel="all"`` restores each channel by itself.
    psf_scale, psf_grid
        For a PSF with finer pixels, or one that varies over the image, as in `hpcdeblur.sample`.
    progress
        Called now and then with the share of the work that is done, from 0 to 1. Without it, a
        notebook shows a bar.

    Returns
    -------
    Restored
        The sharp image, its edge map and the parameters that were chosen.

    Raises
    ------
    InputError
        If an image, the PSF or an option cannot be used, an output exists, or memory is too small.
    HpcdeblurError
        If a solve does not converge.

    See Also
    --------
    sample : Nearly the same image, with its uncertainty, and at any size.

    Examples
    --------
    >>> from scipy import ndimage
    >>> scene = np.pad(np.full((16, 16), 100.0), 16)
    >>> noise = np.random.default_rng(0).normal(0, 1, scene.shape)
    >>> image = ndimage.gaussian_filter(scene, 2) + noise
    >>> restored = hpcdeblur.restore(image, "gaussian:2")
    >>> print(np.std(restored.image - scene) < np.std(image - scene) / 3)
    True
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
    model = ModelOptions(
        None, noise_model, None, boundary, noise_sd, prior_precision, background=background
    )
    chosen = choose_method(
        method,
        rule=rule,
        iterations=iterations,
        strength=strength,
        prior_precision=prior_precision,
        noise_model=noise_model,
    )
    check_count(iterations=iterations)
    check_positive(strength=strength)
    check_one_noise(inputs, model)
    choose_noise(model)  # Refuses an unknown name.
    options = chosen.keywords(
        rule=rule,
        iterations=iterations,
        strength=strength,
        background=background,
        neighbours=neighbours,
    )
    every = isinstance(channel, str) and channel.lower() == "all"
    channels: list[Any] = (io.channel_names(image, frame=frame) or [None]) if every else [channel]
    _check_outputs(output, edge_map, overwrite, stacked=len(channels) > 1)

    progress = progress or notebook_progress("Restoring")
    blur, results = None, []
    for index, name in enumerate(channels):
        own_noise = noise_sd is None and not chosen.takes_counts
        observed = read_observation(image, replace(inputs, channel=name), own_noise)
        if blur is None:
            _check_size(observed.data.shape)
            blur = read_blur(psf, observed, inputs, boundary)
        problem: Problem | Counts
        if chosen.takes_counts:
            if noise_sd or prior_precision or noise_map is not None:
                logger.warning(
                    "%s takes its noise and prior from the counts, not as given.", chosen.name
                )
            known = read_background(background, observed.data.shape)
            observed = replace(observed, noise_map=None, background=known)
            problem = _counts(screen(observed, blur, inputs, None), blur, known)
        else:
            problem = _problem(screen(observed, blur, inputs, noise_sd), blur, model)
        report = stage(progress, index / len(channels), (index + 1) / len(channels))
        result = chosen.run(problem, progress=report, **options)
        check_result(result, problem, observed.data.dtype)
        results.append(public(result, observed.data.dtype))
    restored = results[0] if len(results) == 1 else _stacked(results)
    _write(restored, output, edge_map, observed.metadata, overwrite)
    return restored


def public(result: Restoration, dtype: Any) -> Restored:
    parameters = {name: np.asarray(value).item() for name, value in result.parameters.items()}
    return Restored(result.image.astype(dtype), result.edge_map.astype(np.float32), parameters)


def _check_outputs(
    output: FilePath | None, edge_map: FilePath | None, overwrite: bool, stacked: bool
) -> None:
    paths = [io.check_output(path, overwrite) for path in (output, edge_map) if path is not None]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("The image and its edge map need files of their own. Rename one.")
    for path in paths if stacked else ():
        io.check_output(path, overwrite, endings=_STACK_ENDINGS)


def _check_size(shape: tuple[int, ...]) -> None:
    if min(shape) < 2:
        raise InputError(f"The image is {describe_shape(shape)}. It needs two rows and columns.")
    needed, free = _BYTES_PER_PIXEL * math.prod(shape), free_memory()
    if needed > free:
        raise InputError(
            f"Restoring {describe_shape(shape)} pixels needs about {needed / 1e9:.1f} GB, and "
            f"{free / 1e9:.1f} GB are free. Crop the image, or use `hpcdeblur run`, which tiles it."
        )


def _problem(observed: Observation, blur: Blur, model: ModelOptions) -> Problem:
    observed = replace(observed, data=observed.data[:, :])
    if np.isnan(observed.data[:, :]).all():
        raise InputError("Every pixel is masked or not finite. Check the image and its mask.")
    fit = choose_noise(model).fit(observed, blur, model)
    return fit.likelihood(observed, blur).problem(fit.smooth_precision)


def _counts(observed: Observation, blur: Blur, background: float | Array) -> Counts:
    data = observed.data[:, :]
    if min(kernel.values.min() for kernel in blur.kernels) < 0:
        logger.info(
            "Expected counts cannot be negative, so the PSF's negative values are set to 0."
        )
    blur = blur.map(without_negatives)
    return make_counts(data, blur, background, blur.boundary)


def _stacked(results: list[Restored]) -> Restored:
    return Restored(
        np.stack([result.image for result in results]),
        np.stack([result.edges for result in results]),
        {name: [result.parameters[name] for result in results] for name in results[0].parameters},
    )


def _write(
    result: Restored,
    output: FilePath | None,
    edge_map: FilePath | None,
    metadata: Metadata,
    overwrite: bool,
) -> None:
    if result.image.ndim > 2:
        metadata = {name: value for name, value in metadata.items() if name != "channel"}
    if output is not None:
        io.write_image(output, result.image, metadata, overwrite=overwrite)
    if edge_map is not None:
        unitless = {name: value for name, value in metadata.items() if name != "unit"}
        io.write_image(edge_map, result.edges, unitless, overwrite=overwrite)
