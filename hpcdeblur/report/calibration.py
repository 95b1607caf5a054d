"""Figures of a PSF's fit to its data, and of the methods that choose the prior precision."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from hpcdeblur.calibration.comparison import METHODS, Calibration
from hpcdeblur.calibration.psf import PsfEstimate

_SCORES = {
    "ml": "excess deviance per pixel",
    "gcv": "GCV score",
    "upre": "predictive risk per pixel",
    "dp": "|χ² per pixel − 1|",
}
_PRECISION = "prior precision δ"


def psf_figure(estimate: PsfEstimate) -> Figure:
    from_edge = estimate.target == "edge"
    figure = Figure(figsize=(10, 7 if from_edge else 10), dpi=110, layout="constrained")
    if from_edge:
        axes = figure.subplot_mosaic("EP;RW", height_ratios=(2, 1.3))
        title = f"Edge response, tilt {estimate.edge_tilt:.1f}°"
        origin, height = "the edge", "step"
    else:
        axes = figure.subplot_mosaic("SI;EP;RW", height_ratios=(2.2, 1.6, 1.1))
        title, origin, height = "The stars' pixels", "a star's centre", "peak"
        _draw_stars(axes["S"], axes["I"], estimate)
    data, residual, core, wings = (axes[name] for name in "ERPW")
    points: dict[str, Any] = {"marker": ".", "linestyle": "", "markersize": 3, "color": "0.5"}
    data.plot(estimate.distances, estimate.response, label="data, in bins", **points)
    data.plot(estimate.distances, estimate.fitted, linewidth=1, label="fit")
    data.set(title=title, ylabel=f"share of the {height}")
    data.legend(loc="upper left" if from_edge else "upper right")
    residual.plot(estimate.distances, estimate.response - estimate.fitted, **points)
    residual.axhline(0, linewidth=1)
    residual.set(xlabel=f"distance from {origin} (pixels)", ylabel="data − fit")

    half, peak = estimate.psf.shape[-1] // 2, estimate.profile.max()
    band = "90% credible band" if from_edge else "90% band, over the field"
    for panel in (core, wings):
        lower, upper = estimate.lower / peak, estimate.upper / peak
        panel.fill_between(estimate.radii, lower, upper, alpha=0.3, label=band)
        panel.plot(estimate.radii, estimate.profile / peak, linewidth=1, label="posterior mean")
        panel.axvline(half, color="0.3", linestyle=":", label="crop")
        panel.set(xlim=(0, min(1.5 * half, estimate.radii[-1])), ylabel="share of the peak")
    core.set_title(f"Radial profile, FWHM {estimate.fwhm:.2f} pixels")
    core.legend(loc="upper right")
    wings.set(xlabel="radius (pixels)", yscale="log", ylim=(1e-5, 2), xlim=(0, estimate.radii[-1]))
    return figure


def _draw_stars(places: Axes, picture: Axes, estimate: PsfEstimate) -> None:
    places.plot(*estimate.stars.T[::-1], "+")
    places.set(title=f"{len(estimate.stars)} stars or beads used", xlabel="column", ylabel="row")
    places.set_aspect("equal", "datalim")
    places.invert_yaxis()
    # Faint wings would leave little room for the cores.
    middle = estimate.psf.shape[-1] // 2
    half = min(middle, round(2.5 * estimate.fwhm_interval[1]))
    span = slice(middle - half, middle + half + 1)
    grid = np.array(estimate.psf[..., span, span], ndmin=4)
    picture.imshow(np.block([list(row) for row in grid]), "magma", PowerNorm(0.5, 0))
    name = "PSF" if estimate.psf.ndim == 2 else "PSF of each cell"
    picture.set(
        title=f"{name}, {2 * half + 1} pixels wide, square-root scale", xticks=[], yticks=[]
    )


def calibration_figure(result: Calibration) -> Figure:
    figure = Figure(figsize=(10, 6), dpi=110, layout="constrained")
    figure.suptitle(f"Noise SD {result.noise_sd:.4g}")
    methods: list[Any] = list(result.estimates)
    axes = figure.subplot_mosaic([methods, ["spread"] * len(methods)], height_ratios=(3, 2))
    for method, estimate in result.estimates.items():
        colour = f"C{list(METHODS).index(method)}"
        precisions, scores = estimate.curve
        panel = axes[method]
        panel.semilogx(precisions, scores, color=colour)
        panel.axvline(estimate.prior_precision, color=colour, linestyle=":")
        value = f"{estimate.prior_precision:.3g}" if estimate.found else "no optimum"
        panel.set(title=f"{method.upper()}: {value}", xlabel=_PRECISION, ylabel=_SCORES[method])
        # Far from its optimum a score is so large that it would flatten the part that matters.
        top = scores[np.abs(np.log10(precisions / estimate.prior_precision)) <= 1].max()
        if top > scores.min():
            panel.set_ylim(scores.min() - 0.05 * (top - scores.min()), top)
    _draw_spread(axes["spread"], result)
    return figure


def _draw_spread(panel: Axes, result: Calibration) -> None:
    for row, (method, estimate) in enumerate(result.estimates.items()):
        colour = f"C{list(METHODS).index(method)}"
        values = [value for value in estimate.sub_images if value is not None]
        panel.plot(values, [row] * len(values), "o", color=colour, alpha=0.45)
        panel.plot(estimate.prior_precision, row, "|", color="black", markersize=20)
    panel.set_yticks(range(len(result.estimates)), [name.upper() for name in result.estimates])
    panel.set(xscale="log", xlabel=_PRECISION, ylim=(len(result.estimates) - 0.5, -0.5))
    panel.set_title("Each sub-image (dots) and the image as a whole (bar)")
