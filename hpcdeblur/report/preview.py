"""A first look at a run: the table that a notebook shows, and the figure of `Run.plot`."""

import math
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpcdeblur.diagnostics.averages import chunk_parts
from hpcdeblur.diagnostics.bins import add_to_bins
from hpcdeblur.errors import StoreError
from hpcdeblur.model.regions import extent, whole, within
from hpcdeblur.model.types import Array, Region
from hpcdeblur.report.charts import draw_summary
from hpcdeblur.report.pictures import fitted_scale, image_address, sd_scale
from hpcdeblur.report.survey import available, read_images
from hpcdeblur.report.templating import fill
from hpcdeblur.store.layout import Store
from hpcdeblur.store.results import from_newest
from hpcdeblur.store.status import read_status

_TITLES = {"input": "Input", "mean": "Mean", "sd": "SD"}
_THUMBNAIL_SIDE, _PLOT_SIDE = 256, 1024
#: Of a longer side only the middle is shown, so the table takes no longer for a huge image.
_WHOLE_SIDE, _CROP_SIDE = 1024, 512


def table(root: Path, pictured: Path) -> str:
    """HTML for a run or a stack, with thumbnails from the run at ``pictured``."""
    status, store = read_status(root), Store(pictured)
    region = _middle(store.settings.shape)
    captions = [pictured.name] if pictured != root else []
    if region != whole(tuple(store.settings.shape)):
        captions.append("rows {0.start}:{0.stop}, columns {1.start}:{1.stop}".format(*region))
    warnings = [status["error"], *status["warnings"]]
    try:
        thumbnails = _thumbnails(store, region)
    except StoreError as error:
        thumbnails, warnings = [], [*warnings, str(error)]
    return fill(
        "notebook.html",
        name=root.name,
        rows=_rows(status, store),
        thumbnails=thumbnails,
        caption=", ".join(captions),
        warnings=list(filter(None, warnings)),
    )


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """A notebook shows a cell's result, and then every open figure. So this one closes."""
        from matplotlib import pyplot

        if "inline" in pyplot.get_backend():
            pyplot.close(self)
        return {}


def figure(store: Store, region: Region) -> Figure:
    """Made through pyplot, so that ``plt.show()`` finds it."""
    from matplotlib import pyplot

    data, mean, sd = _binned(store, list(_TITLES), region, _PLOT_SIDE).values()
    made = pyplot.figure(figsize=(11, 4.8), layout="compressed", FigureClass=_ShownOnce)
    draw_summary(
        made, data, mean, sd, region, store.manifest["image"].get("unit"), store.noise.is_for_counts
    )
    return made


def _rows(status: dict[str, Any], store: Store) -> dict[str, str]:
    metadata, frames = store.manifest["image"], status["frames"]
    unit = metadata.get("unit", "")
    draws = f"{status['samples_done']} of {status['samples_target']}"
    rows = {
        "State": status["state"],
        "Draws": draws + (f" in each of {status['chains']} chains" if status["chains"] > 1 else ""),
        "Image": "{} × {} pixels".format(*store.settings.shape),
    }
    if frames:
        rows["Frames"] = (
            f"{sum(f['state'] == 'complete' for f in frames)} of {len(frames)} complete"
        )
    if size := metadata.get("pixel_size"):
        sides = dict.fromkeys(f"{side:.4g}" for side in size)
        rows["Pixel size"] = f"{' × '.join(sides)} {metadata['pixel_unit']}"
    rows |= {"Prior": status["prior"], "Noise model": status["noise_model"]}
    if status["noise_sd"]:
        rows["Typical noise SD"] = f"{status['noise_sd']:.3g} {unit}".strip()
    if status["seconds_left"] is not None:
        rows["Time left"] = str(timedelta(seconds=round(status["seconds_left"])))
    if status["waiting_for"]:
        rows["Waiting for"] = status["waiting_for"]
    return rows


def _middle(shape: list[int]) -> Region:
    sides = [side if side <= _WHOLE_SIDE else _CROP_SIDE for side in shape]
    rows, columns = (
        slice((side - kept) // 2, (side + kept) // 2)
        for side, kept in zip(shape, sides, strict=True)
    )
    return rows, columns


def _thumbnails(store: Store, region: Region) -> list[dict[str, str]]:
    names = [name for name in from_newest(store, available) if name in _TITLES]
    images = _binned(store, names, region, _THUMBNAIL_SIDE)
    scene = fitted_scale(
        (values for name, values in images.items() if name != "sd"), store.noise.is_for_counts
    )
    thumbnails = []
    for name, values in images.items():
        scale = sd_scale(values) if name == "sd" else scene
        low, _, high = scale.labels
        caption = f"{_TITLES[name]}: {low} to {high}"
        thumbnails.append({"caption": caption, "address": image_address(values, scale)})
    return thumbnails


def _binned(store: Store, names: list[str], region: Region, side: int) -> dict[str, Array]:
    """Averaged over squares until they are at most ``side`` long. They are read by the block."""
    factor = math.ceil(max(extent(region)) / side)
    totals = np.zeros((len(names), 2, *(math.ceil(n / factor) for n in extent(region))))
    for part in chunk_parts(region, store.target.tiling.size):
        for total, values in zip(totals, read_images(store, names, part).values(), strict=True):
            add_to_bins(total, values, within(part, region), factor)
    return {
        name: total / np.where(count > 0, count, np.nan)
        for name, (total, count) in zip(names, totals, strict=True)
    }
