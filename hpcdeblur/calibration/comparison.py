"""The ways to choose the prior precision, side by side on several sub-images."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from hpcdeblur.calibration import precisions
from hpcdeblur.calibration.precisions import Fit
from hpcdeblur.calibration.selection import Rule, combined, survey
from hpcdeblur.calibration.tiles import Tile, sample_tiles
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.problem import Likelihood, Problem
from hpcdeblur.model.types import Array, Region, Sliceable

logger = logging.getLogger(__name__)

Method = Literal["ml", "gcv", "upre", "dp"]

METHODS: dict[Method, str] = {
    "ml": "marginal likelihood",
    "gcv": "generalised cross-validation",
    "upre": "unbiased predictive risk",
    "dp": "discrepancy principle",
}

_SUB_IMAGES = 9


@dataclass(frozen=True, eq=False)
class MethodChoice:
    """One method's prior precision for the image, and for each sub-image by itself.

    ``found`` is false if the method has no optimum, and the value is where the search ended.
    A sub-image whose own optimum lies outside the range searched has None.
    ``curve`` has two rows: prior precisions, and the score that the method minimises.
    """

    prior_precision: float
    found: bool
    sub_images: tuple[float | None, ...]
    curve: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class Calibration:
    """The noise SD and prior precision of an image, and how far the methods agree.

    Attributes
    ----------
    noise_sd, prior_precision
        The values to sample with. Where the noise varies, ``noise_sd`` is only its median.
    method
        The method that gave ``prior_precision``.
    estimates
        By method: ``prior_precision``, ``found``, ``sub_images`` and ``curve``.
    regions
        The sub-images, each a pair of slices.
    sub_image_noise_sd
        The noise SD that each sub-image suggests by itself.
    noise_model
        The noise model that was given or chosen.

    Examples
    --------
    If the noise is the same everywhere, the parts of the image agree on it.

    >>> found = hpcdeblur.calibrate("demo/blurred.tif", "demo/psf.tif", method="ml")
    >>> found.noise_model, list(found.estimates)
    ('constant', ['ml'])
    >>> print(max(found.sub_image_noise_sd) / min(found.sub_image_noise_sd) < 1.1)
    True
    """

    noise_sd: float
    prior_precision: float
    method: Method
    estimates: dict[Method, MethodChoice]
    regions: tuple[Region, ...] = field(repr=False)
    sub_image_noise_sd: tuple[float, ...] = field(repr=False)
    noise_model: str = "constant"


def compare_methods(
    data: Sliceable,
    noise_map: Sliceable | None,
    blur: Blur,
    noise_sd: float | None,
    methods: Sequence[Method],
) -> Calibration:
    """Every method uses the same noise SD, and the first gives the result's prior precision."""
    tiles = precisions.representative_tiles(data, noise_map, blur)
    if noise_map is not None:
        noise_sd = precisions.median_noise_sd(tiles)
    fit = precisions.fit_tiles(tiles, blur, noise_sd, None)
    noise_sd, prior_precision = fit.precisions

    parts = _sub_images(data, noise_map, blur)
    estimates: dict[Method, MethodChoice] = {}
    if "ml" in methods:
        local = [precisions.fit_tiles([part], blur, noise_sd, None) for part in parts]
        estimates["ml"] = _likelihood_estimate(fit, local)
    if rules := [method for method in methods if method != "ml"]:
        pose = partial(Likelihood(data, blur, noise_sd, noise_map).problem, prior_precision)
        whole = pose() if precisions.has_exact_modes(tiles[0], blur) else None
        estimates |= _rule_estimates(rules, [pose(part.region) for part in parts], whole)
    return Calibration(
        noise_sd=noise_sd,
        prior_precision=estimates[methods[0]].prior_precision,
        method=methods[0],
        estimates=estimates,
        regions=tuple(part.region for part in parts),
        sub_image_noise_sd=tuple(_own_noise_sd(part, blur) for part in parts),
    )


def _sub_images(data: Sliceable, noise_map: Sliceable | None, blur: Blur) -> list[Tile]:
    """Up to nine, or the whole image if it is too small to quarter. Mostly empty ones go."""
    least = max(48, 2 * max(blur.kernel.shape))
    side = max(least, min(128, max(blur.data_shape) // 2))
    tiles = sample_tiles(data, noise_map, side, _SUB_IMAGES * side**2)
    filled = [np.count_nonzero(~np.isnan(tile.values)) for tile in tiles]
    return [tile for tile, count in zip(tiles, filled, strict=True) if 4 * count >= max(filled)]


def _own_noise_sd(tile: Tile, blur: Blur) -> float:
    if tile.noise_sd is not None:
        return precisions.median_noise_sd([tile])
    return precisions.fit_tiles([tile], blur, None, None).precisions.noise_sd


def _likelihood_estimate(fit: Fit, local: Sequence[Fit]) -> MethodChoice:
    noise_sd, best = fit.precisions
    grid = best * np.logspace(-1.5, 1.5, 121)
    deviance = np.array([fit.modes.deviance(value * noise_sd**2, noise_sd**2) for value in grid])
    return MethodChoice(
        prior_precision=best,
        found=int(deviance.argmin()) == len(grid) // 2,
        sub_images=tuple(each.precisions.prior_precision for each in local),
        curve=np.array([grid, (deviance - deviance.min()) / fit.modes.counts.sum()]),
    )


def _rule_estimates(
    rules: Sequence[Rule], parts: Sequence[Problem], whole: Problem | None
) -> dict[Method, MethodChoice]:
    """The rules on the ``whole`` image if there is one, and else on all its parts together."""
    announce = partial(logger.info, "Solving the sub-images at a prior precision of %.3g.")
    curves = survey(parts, rules, announce)
    overall = combined(curves if whole is None else survey([whole], rules))
    fine = overall.refined()
    estimates: dict[Method, MethodChoice] = {}
    for rule in rules:
        best, side = overall.best(rule)
        choices = [curve.best(rule) for curve in curves]
        local = tuple(None if choice.side else choice.prior_precision for choice in choices)
        curve = np.array([fine.prior_precisions, fine.scores(rule)])
        estimates[rule] = MethodChoice(best, side == 0, local, curve)
        if side:
            logger.warning(
                "%s has no optimum: it still improves %s %.3g. %s",
                rule.upper(),
                "below" if side < 0 else "above",
                best,
                "The noise may be correlated, or the PSF or the noise SD wrong."
                if side < 0
                else "The noise SD may be too high, or the image may hold no detail.",
            )
    return estimates
