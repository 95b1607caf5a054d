"""The noise SD and prior precision that make the data most likely."""

import logging
import math
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy import optimize

from hpcdeblur.calibration.modes import RATIO_RANGE, Modes, best_ratio, exact_modes, pooled
from hpcdeblur.calibration.periodogram import WindowedTile
from hpcdeblur.calibration.tiles import PIXEL_BUDGET, Tile, read_tile, sample_tiles
from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.regions import whole
from hpcdeblur.model.types import Sliceable
from hpcdeblur.solvers.spectral import is_diagonal, spectrum

logger = logging.getLogger(__name__)

#: A fit that is better by less than this deviance is no better: about two standard errors.
_EVIDENCE = 4.0
#: The deviance by which a steeper spectrum must win before it is believed.
_STRONG_EVIDENCE = 20.0
#: Data without noise get this share of the scene's increments. Under less, solves would stall.
_STAND_IN = 0.005


class Precisions(NamedTuple):
    noise_sd: float
    prior_precision: float

    @property
    def ratio(self) -> float:
        """δ/λ, the Tikhonov parameter."""
        return self.prior_precision * self.noise_sd**2


class Fit(NamedTuple):
    """``steeper`` says that the noise SD comes from `_noise_beside_steeper_scene`, and
    ``settled`` that redrawing the missing pixels no longer moved the fit.
    """

    precisions: Precisions
    modes: Modes
    steeper: bool
    settled: bool = True


def estimate_precisions(
    data: Sliceable,
    blur: Blur,
    *,
    noise_map: Sliceable | None = None,
    noise_sd: float | None = None,
    prior_precision: float | None = None,
    shows_noise: bool = False,
) -> Precisions:
    """Maximise the marginal likelihood over whichever of the two is not given.

    NaN in ``data`` marks a pixel without data. About a million pixels are read, however large
    the image. A ``noise_map`` fixes the noise, and ``noise_sd`` is then only a typical level:
    the one given, or else the map's median. If other evidence ``shows_noise``, no warning says
    that the image has none.
    """
    if noise_sd is not None and prior_precision is not None:
        return Precisions(noise_sd, prior_precision)
    tiles = representative_tiles(data, noise_map, blur)
    if noise_map is not None and noise_sd is None:
        noise_sd = median_noise_sd(tiles)
    fit = fit_tiles(tiles, blur, noise_sd, prior_precision)
    warn_if_undetermined(fit, noise_sd, prior_precision, shows_noise)
    return fit.precisions


def representative_tiles(data: Sliceable, noise_map: Sliceable | None, blur: Blur) -> list[Tile]:
    """The whole image where its exact likelihood is cheap, and a sample of tiles elsewhere."""
    if noise_map is None and math.prod(blur.data_shape) <= PIXEL_BUDGET:
        image = read_tile(data, None, whole(blur.data_shape)) if is_diagonal(blur) else None
        if image is not None and np.ptp(image.values) > 0:
            return [image]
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
) -> Fit:
    """One fit to all the tiles of the image that ``blur`` describes."""
    if has_exact_modes(tiles[0], blur):
        basis = spectrum(blur.kernel, blur.data_shape, blur.boundary.wraps)
        modes = pooled([exact_modes(tiles[0].values, basis)])
        return _fit(modes, noise_sd, prior_precision)
    windowed = [
        WindowedTile(tile, blur.part(tile.region).kernel, seed) for seed, tile in enumerate(tiles)
    ]
    windowed = [tile for tile in windowed if not tile.is_empty]
    parts = [tile.modes(noise_sd) for tile in windowed]
    if not any(part.energy.any() for part in parts):
        raise InputError(
            "The image has too few usable pixels next to each other to estimate from. "
            "Give both the noise SD and the prior precision."
        )
    fit = _fit(pooled(parts), noise_sd, prior_precision)
    drawn = sum(tile.drawn_pixels for tile in windowed) / sum(tile.pixels for tile in windowed)
    if not drawn:
        return fit
    for _ in range(30):
        for tile in windowed:
            tile.redraw(*fit.precisions)
        modes = pooled([tile.modes(noise_sd) for tile in windowed])
        previous, fit = fit, _fit(modes, noise_sd, prior_precision)
        # Drawn pixels echo the previous fit, so a step covers only part of the way.
        step = np.abs(np.log(np.divide(fit.precisions, previous.precisions))).max()
        if step * drawn < 0.003 * (1 - drawn) ** 2:
            return fit
    return fit._replace(settled=False)


def warn_if_undetermined(
    fit: Fit, noise_sd: float | None, prior_precision: float | None, shows_noise: bool = False
) -> None:
    """Say so if the fit did not settle, or is no better than one with no noise or no scene."""
    found, modes, steeper, settled = fit
    if not settled:
        logger.warning(
            "So many scattered pixels are masked that the estimates did not settle, and the "
            "noise SD may be too high. Give it if you know it."
        )
    if steeper:
        return
    best = profile_deviance(modes, found.ratio, noise_sd, prior_precision)
    no_noise, no_scene = (
        profile_deviance(modes, ratio, noise_sd, prior_precision) - best < _EVIDENCE
        for ratio in RATIO_RANGE
    )
    if no_noise and noise_sd is None and not shows_noise:
        logger.warning(
            "The image shows no measurable white noise, so its estimated noise SD, %.3g, is "
            "only a stand-in. That is right for a simulated blur. But if the image was denoised, "
            "smoothed or enlarged, its noise will be sharpened as if it were detail: use the raw "
            "image, or give the noise SD that it had.",
            found.noise_sd,
        )
    elif no_noise and noise_sd is not None:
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


def _fit(modes: Modes, noise_sd: float | None, prior_precision: float | None) -> Fit:
    found = _maximise(modes, noise_sd, prior_precision)
    if noise_sd is None:
        noise_sd = _noise_beside_steeper_scene(modes)
        if noise_sd > 1.1 * found.noise_sd:
            return Fit(_maximise(modes, noise_sd, prior_precision), modes, steeper=True)
        noise_free, best = (
            profile_deviance(modes, ratio, None, prior_precision)
            for ratio in (RATIO_RANGE[0], found.ratio)
        )
        if noise_free - best < _EVIDENCE and found.ratio < _STAND_IN**2:
            found = found._replace(noise_sd=_STAND_IN / math.sqrt(found.prior_precision))
    return Fit(found, modes, steeper=False)


def _maximise(modes: Modes, noise_sd: float | None, prior_precision: float | None) -> Precisions:
    def cost(ratio: float) -> float:
        return profile_deviance(modes, ratio, noise_sd, prior_precision)

    ratio = best_ratio(cost)
    if ratio == RATIO_RANGE[0]:
        # No noise at all makes for a badly conditioned solve: take the most that fits as well.
        limit = cost(ratio) + 1
        ratio = max(
            takewhile(lambda ratio: cost(ratio) < limit, np.geomspace(ratio, 1, 33).tolist())
        )
    variance = _noise_variance(modes, ratio, noise_sd, prior_precision)
    return Precisions(noise_sd or math.sqrt(variance), prior_precision or ratio / variance)


def _noise_beside_steeper_scene(modes: Modes) -> float:
    """The noise SD if the scene's spectrum clearly falls faster than the prior's, and else 0.

    Real scenes often have less fine detail than the prior expects of them. Unless the blur leaves
    a band of pure noise, the likelihood then counts the noise as the missing detail, and the noise
    SD collapses. Freeing the exponent of the scene's spectrum, ``l̂^−(1 + excess)``, prevents that.
    """

    def fitted(excess: float) -> tuple[float, float, Modes]:
        gain = modes.gain * (modes.roughness / 8) ** -excess
        tilted = pooled([modes._replace(gain=gain, roughness=np.ones_like(gain))])
        found = _maximise(tilted, None, None)
        return tilted.deviance(found.ratio, found.noise_sd**2), found.noise_sd, tilted

    search = optimize.minimize_scalar(
        lambda excess: fitted(excess)[0], bounds=(0, 3), method="bounded", options={"xatol": 0.01}
    )
    deviance, noise_sd, tilted = fitted(search.x)
    noise_free = profile_deviance(tilted, RATIO_RANGE[0], None, None)
    if deviance < min(fitted(0)[0] - _STRONG_EVIDENCE, noise_free - _EVIDENCE):
        return noise_sd
    return 0.0
