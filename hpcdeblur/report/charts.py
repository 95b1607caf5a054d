"""The figures of a run: line-outs, histograms and traces."""

import math
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcdeblur.diagnostics.intervals import Estimate
from hpcdeblur.diagnostics.residual import BINS, ResidualSums
from hpcdeblur.model.regions import whole
from hpcdeblur.model.types import Array, Region
from hpcdeblur.report.pictures import Scale, data_address, fitted_scale, sd_scale

_BLUE, _ORANGE, _GREY = "#1f63b5", "#d9730d", "#7b8494"
_WIDTH = 11
_TRACE_POINTS = 1000


def figure_address(figure: Figure) -> str:
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return data_address(buffer.getvalue(), "png")


def line_figure(
    data: Array, profile: Estimate, edge: Estimate | None = None, scale: Scale | None = None
) -> Figure:
    """Given a stretched ``scale``, the values' axis is stretched like it."""
    figure, panels = _panels(1, 2 if edge else 1, 2.9, width_ratios=[2.4, 1] if edge else None)
    panel, distances = panels[0], np.arange(len(data))
    band = f"{100 * profile.level:g}% band"
    panel.fill_between(
        distances, profile.lower, profile.upper, color=_BLUE, alpha=0.2, linewidth=0, label=band
    )
    panel.plot(distances, data, color="0.25", linewidth=0.8, label="input")
    panel.plot(distances, profile.mean, color=_BLUE, linewidth=1.3, label="mean")
    panel.set(xlabel="distance along the line (pixels)", xlim=(0, distances[-1]))
    if scale and scale.stretch:
        step = scale.high / scale.stretch
        panel.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(step)))
        panel.set_ylim(bottom=0)
    if edge:
        panel.axvspan(edge.lower, edge.upper, color=_ORANGE, alpha=0.3, linewidth=0, label="edge")
        _histogram(panels[1], edge.draws, edge.lower, edge.upper)
        panels[1].set_xlabel("the edge's position in each draw")
    panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderpad=0)
    return figure


def residual_figure(sums: ResidualSums, expected_size: float, what: str = "pixels") -> Figure:
    figure, [panel] = _panels(1, 1, 3.3, width=_WIDTH / 2)
    step, sd = BINS[1] - BINS[0], max(expected_size, 1e-3)
    panel.stairs(sums.histogram, BINS, fill=True, color=_BLUE, alpha=0.45, label="residual")
    values = np.linspace(BINS[0], BINS[-1], 801)
    normal = sums.count * step * np.exp(-((values / sd) ** 2) / 2) / (sd * math.sqrt(2 * math.pi))
    panel.plot(values, normal, color=_ORANGE, label="expected")
    panel.set(xlabel="residual, in noise SDs", ylabel=what, xlim=(BINS[0], BINS[-1]))
    panel.set(ylim=(0.5, 4 * max(sums.histogram.max(), 1)), yscale="log")
    panel.legend(frameon=False, loc="upper right")
    return figure


def noise_figure(levels: Array, assumed: Array, found: Array) -> Figure:
    figure, [panel] = _panels(1, 1, 3.3, width=_WIDTH / 2)
    panel.plot(levels, assumed, color=_ORANGE, label="assumed")
    panel.plot(levels, found, "o", color=_BLUE, markersize=4, label="from the residual")
    panel.set(xlabel="brightness of the blurred mean", ylabel="noise SD", ylim=(0, None))
    panel.legend(frameon=False)
    return figure


def transfer_figure(frequencies: Array, curves: dict[str, Array], error: Array | None) -> Figure:
    figure, [panel] = _panels(1, 1, 3.3, width=_WIDTH / 2)
    for (name, curve), style in zip(curves.items(), ("-", "--", ":"), strict=False):
        panel.plot(frequencies, curve, style, color=_BLUE, label=name)
    if error is not None:
        panel.plot(frequencies, error, color=_ORANGE, label="Error")
    panel.set(xlabel="cycles a pixel", ylabel="share of the contrast that is left", yscale="log")
    panel.set(xlim=(0, 0.5), ylim=(1e-3, 1.2))
    panel.legend(frameon=False)
    return figure


def histograms_figure(draws: dict[str, Estimate]) -> Figure:
    figure, panels = _panels(1, len(draws), 2.4)
    for panel, (label, found) in zip(panels, draws.items(), strict=True):
        _histogram(panel, found.draws, found.lower, found.upper)
        panel.set_xlabel(label)
    return figure


def traces_figure(traces: dict[str, Array]) -> Figure:
    """Each trace is chains × draws."""
    rows = math.ceil(len(traces) / 3)
    figure, panels = _panels(rows, 3, 0.3 + 1.55 * rows, sharex=True)
    for panel, (label, chains) in zip(panels, traces.items(), strict=False):
        shown = np.arange(0, chains.shape[1], math.ceil(chains.shape[1] / _TRACE_POINTS))
        colour = _BLUE if len(chains) == 1 else None
        panel.plot(shown + 1, chains[:, shown].T, linewidth=0.7, color=colour)
        panel.set_title(label, loc="left", fontsize=10)
    for panel in panels[len(traces) :]:
        panel.remove()
    figure.supxlabel("draw", fontsize=10)
    return figure


def summary_figure(data: Array, mean: Array, sd: Array) -> Figure:
    figure = Figure(figsize=(13, 5.3), dpi=110, layout="constrained")
    draw_summary(figure, data, mean, sd)
    return figure


def draw_summary(
    figure: Figure,
    data: Array,
    mean: Array,
    sd: Array,
    region: Region | None = None,
    unit: str | None = None,
    is_counts: bool = False,
) -> None:
    """Given the ``region`` that the images cover, the axes count its rows and columns."""
    scene = fitted_scale([data, mean], is_counts)
    views = {
        "Blurred, noisy input": (data, scene),
        "Posterior mean": (mean, scene),
        "Posterior SD": (sd, sd_scale(sd)),
    }
    rows, columns = region or whole(data.shape)
    bounds = columns.start - 0.5, columns.stop - 0.5, rows.stop - 0.5, rows.start - 0.5
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for panel, (title, (image, scale)) in zip(panels, views.items(), strict=True):
        shown = panel.imshow(image, cmap=scale.colour_map, norm=scale.norm, extent=bounds)
        panel.set_title(title)
        bar = figure.colorbar(shown, location="bottom", pad=0.02, aspect=35, shrink=0.9)
        bar.set_label(unit or "", parse_math=False)
        if scale.stretch:
            bar.set_ticks(np.ravel(scale.norm.inverse([0, 0.5, 1])).tolist(), labels=scale.labels)
    if region is None:
        panels[0].set(xticks=[], yticks=[])
    else:
        panels[0].set_ylabel("row")
        for panel in panels:
            panel.set_xlabel("column")


def _panels(
    rows: int, columns: int, height: float, width: float = _WIDTH, **options: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.spines[["left", "bottom"]].set_color(_GREY)
        panel.tick_params(color=_GREY, labelsize=9)
        panel.ticklabel_format(scilimits=(-3, 6))
    return figure, panels


def _histogram(panel: Axes, draws: Array, lower: float, upper: float) -> None:
    bins = int(np.clip(1.5 * math.sqrt(len(draws)), 5, 40))
    panel.stairs(*np.histogram(draws, bins), fill=True, color=_BLUE, alpha=0.55)
    for bound in lower, upper:
        panel.axvline(bound, color=_ORANGE, linewidth=1.2)
    panel.set_yticks([])
    panel.locator_params(axis="x", nbins=4)
    panel.spines["left"].set_visible(False)
