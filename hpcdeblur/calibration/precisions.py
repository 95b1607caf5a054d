"""The noise SD and prior precision that make the data most likely."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcdeblur.calibration.modes import RATIO_RANGE, Modes, best_ratio, exact_modes, pooled
from hpcdeblur.calibration.periodogram import WindowedTile
from hpcdeblur.calibration.tiles import PIXEL_BUDGET, Tile, read_tile, sample_tiles
from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.fourier import first
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array, Boundary, Sliceable
from hpcdeblur.solvers.spectral import is_diagonal, spectrum

logger = logging.getLogger(__name__)

#: A fit that is better by less than this deviance is no better: about two standard errors.
_EVIDENCE = 4.0


class Precisions(NamedTuple):
    noise_sd: float
    prior_precision: float

    @property
    def ratio(self) -> float:
        """δ/λ, the Tikhonov parameter."""
        return self.prior_precision * self.noise_sd**2


def estimate_precisions(
    data: Sliceable,
    psf: Array,
    *,
    noise_map: Sliceable | None = None,
    noise_sd: float | None = None,
    prior_precision: float | None = None,
    boundary: Boundary = "extended",
) -> Precisions:
    """Maximise the marginal likelihood over whichever of the two is not given.

    NaN in ``data`` marks a pixel without data. About a million pixels are read, however large
    the image. A ``noise_map`` fixes the noise, and ``noise_sd`` is then only a typical level:
    the one given, or else the map's median.
    """
    if noise_sd is not None and prior_precision is not None:
        return Precisions(noise_sd, prior_precision)
    blur = Blur(Kernel(psf), (data.shape[0], data.shape[1]), boundary)
    tiles = representative_tiles(data, noise_map, blur)
    if noise_map is not None and noise_sd is None:
        noise_sd = median_noise_sd(tiles)
    found, modes = fit_tiles(tiles, blur, noise_sd, prior_precision)
    warn_if_undetermined(found, modes, noise_sd, prior_precision)
    return found


def representative_tiles(data: Sliceable, noise_map: Sliceable | None, blur: Blur) -> list[Tile]:
    """The whole image where its exact likelihood is cheap, and a sample of tiles elsewhere."""
    if noise_map is None and math.prod(blur.data_shape) <= PIXEL_BUDGET:
        whole = read_tile(data, None, first(blur.data_shape)) if is_diagonal(blur) else None
        if whole is not None and np.ptp(whole.values) > 0:
            return [whole]
    return sample_tiles(data, noise_map, max(128, min(3 * max(blur.kernel.shape), 512)))


def median_noise_sd(tiles: Sequence[Tile]) -> float:
    known = [t.noise_sd[~np.isnan(t.values)] for t in tiles if t.noise_sd is not None]
    return float(np.median(np.concatenate(known)))


def has_exact_modes(tile: Tile, blur: Blur) -> bool:
    """Whether a transform diagonalises the tile's problem: a whole image of equal pixels."""
    return (
        tile.values.shape == blur.data_shape
        and tile.noise_sd is None
        and is_diagonal(blur)
        and not np.isnan(tile.values).any()
    )


def fit_tiles(
    tiles: Sequence[Tile], blur: Blur, noise_sd: float | None, prior_precision: float | None
) -> tuple[Precisions, Modes]:
    """One fit to all the tiles of the image that ``blur`` describes, and the modes behind it."""
    if has_exact_modes(tiles[0], blur):
        basis = spectrum(blur.kernel, blur.data_shape, blur.boundary == "periodic")
        modes = pooled([exact_modes(tiles[0].values, basis)])
        return _fit(modes, noise_sd, prior_precision), modes
    windowed = [WindowedTile(tile, blur.kernel, seed) for seed, tile in enumerate(tiles)]
    modes = pooled([tile.modes(noise_sd) for tile in windowed])
    if not modes.energy.any():
        raise InputError(
            "The image has too few usable pixels next to each other to estimate from. "
            "Give both the noise SD and the prior precision."
        )
    found = _fit(modes, noise_sd, prior_precision)
    drawn = sum(tile.drawn_pixels for tile in windowed) / sum(tile.pixels for tile in windowed)
    for _ in range(30 if drawn else 0):
        for tile in windowed:
            tile.redraw(*found)
        modes = pooled([tile.modes(noise_sd) for tile in windowed])
        previous, found = found, _fit(modes, noise_sd, prior_precision)
        # Drawn pixels echo the previous fit, so a step covers only part of the way.
        if np.abs(np.log(np.divide(found, previous))).max() * drawn < 0.003 * (1 - drawn) ** 2:
            break
    return found, modes


def warn_if_undetermined(
    found: Precisions, modes: Modes, noise_sd: float | None, prior_precision: float | None
) -> None:
    """Say so if the data fit as well with no noise, or with no scene, as at the estimate."""
    best = profile_deviance(modes, found.ratio, noise_sd, prior_precision)
    no_noise, no_scene = (
        profile_deviance(modes, ratio, noise_sd, prior_precision) - best < _EVIDENCE
        for ratio in RATIO_RANGE
    )
    if no_noise and noise_sd is None:
        logger.warning(
            "The image shows no measurable white noise, so its estimated noise SD, %.3g, is "
            "only a stand-in. Give the noise SD if you know it.",
            found.noise_sd,
        )
    elif no_noise:
        logger.warning(
            "The noise SD, %.3g, is far too small for this image and PSF. Check its units.",
            found.noise_sd,
        )
    if no_scene and prior_precision is None:
        logger.warning(
            "The image shows little or no detail above its noise, so the estimated prior "
            "precision, %.3g, is only a stand-in and the result will be very smooth.",
            found.prior_precision,
        )


def profile_deviance(
    modes: Modes, ratio: float, noise_sd: float | None, prior_precision: float | None
) -> float:
    """The deviance at this δ/λ, with whatever is not given at its best."""
    return modes.deviance(ratio, _noise_variance(modes, ratio, noise_sd, prior_precision))


def _noise_variance(
    modes: Modes, ratio: float, noise_sd: float | None, prior_precision: float | None
) -> float:
    if noise_sd is not None:
        return noise_sd**2
    return modes.noise_variance(ratio) if prior_precision is None else ratio / prior_precision


def _fit(modes: Modes, noise_sd: float | None, prior_precision: float | None) -> Precisions:
    ratio = best_ratio(lambda ratio: profile_deviance(modes, ratio, noise_sd, prior_precision))
    variance = _noise_variance(modes, ratio, noise_sd, prior_precision)
    return Precisions(noise_sd or math.sqrt(variance), prior_precision or ratio / variance)
