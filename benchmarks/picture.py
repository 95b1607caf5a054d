"""Draws default.png and priors.png in docs/images: python benchmarks/picture.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import hpcdeblur
from hpcdeblur.model.scenes import radiograph, reference_psf


def draw_default(image, mean, sd):
    figure = Figure((10.4, 3.55), dpi=104, layout="constrained")
    grey = {"cmap": "gray", "vmin": 0, "vmax": 1}
    panels = {
        "Your image: blurred and noisy": (image, grey),
        "The sharp image (mean)": (mean, grey),
        "Its error bars (SD)": (sd, {"cmap": "magma", "vmin": 0, "vmax": np.quantile(sd, 0.998)}),
    }
    for axis, (title, (values, style)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        shown = axis.imshow(values, **style)
        axis.set_title(title)
        axis.set_axis_off()
    figure.colorbar(shown, cax=axis.inset_axes((1.03, 0, 0.04, 1))).outline.set_visible(False)
    save(figure, "default.png")


def draw_picture(image, truth, results):
    figure = Figure((10.4, 6.9), dpi=104, layout="constrained")
    axes = figure.subplots(2, 3)
    grey = {"cmap": "gray", "vmin": 0, "vmax": 1}
    axes[0, 0].imshow(image, **grey)
    axes[0, 0].set_title("Input: blurred and noisy")
    top = max(np.quantile(sd, 0.998) for _, sd in results.values())
    for column, (name, (mean, sd)) in enumerate(results.items(), 1):
        means = axes[0, column].imshow(mean, **grey)
        axes[0, column].set_title(f"Mean, {name} prior")
        sds = axes[1, column].imshow(sd, cmap="magma", vmin=0, vmax=top)
        axes[1, column].set_title(f"SD, {name} prior")
    for row, shown in enumerate((means, sds)):
        figure.colorbar(shown, cax=axes[row, 2].inset_axes((1.03, 0, 0.04, 1))).outline.set_visible(
            False
        )
    for panel in np.delete(axes, 3):
        panel.set_axis_off()

    row, span = int(0.6 * len(image)), np.arange(int(0.53 * len(image)), int(0.63 * len(image)))
    axes[0, 0].plot(span[[0, -1]], [row, row], color="#ff7f0e", linewidth=2.5)
    plot = axes[1, 0]
    for (name, (mean, sd)), colour in zip(results.items(), ("#4c78a8", "#d6336c"), strict=True):
        middle, reach = mean[row, span], 1.645 * sd[row, span]
        plot.fill_between(
            span, middle - reach, middle + reach, color=colour, alpha=0.22, linewidth=0
        )
        plot.plot(span, middle, color=colour, label=name)
    plot.plot(span, image[row, span], ".", color="#ff7f0e", markersize=4, label="input")
    plot.plot(span, truth[row, span], "k--", drawstyle="steps-mid", linewidth=0.9, label="truth")
    plot.set(title="Across an edge: mean ± 1.6 SD", xticks=[], yticks=[0, 0.5, 1], box_aspect=1)
    plot.spines[["top", "right"]].set_visible(False)
    plot.legend(frameon=False)
    save(figure, "priors.png")


def save(figure, name):
    path = Path(__file__).parents[1] / "docs/images" / name
    figure.savefig(path)
    with Image.open(path) as saved:
        full = saved.convert("RGB")
    # A palette keeps the file small. Left to itself, it would tint the greys.
    palette = full.quantize(192, Image.Quantize.MAXCOVERAGE)
    palette.putpalette([*np.repeat([*range(0, 252, 4), 255], 3).tolist(), *palette.getpalette()])
    full.quantize(palette=palette, dither=Image.Dither.NONE).save(path, optimize=True)


if __name__ == "__main__":
    psf = reference_psf(21)
    image, truth = radiograph(320, psf, 0.01)
    runs = {
        "default": hpcdeblur.sample(image, psf),
        "smooth": hpcdeblur.sample(image, psf, prior="smooth"),
    }
    draw_default(image, runs["default"].mean, runs["default"].sd)
    draw_picture(image, truth, {name: (run.mean, run.sd) for name, run in runs.items()})
