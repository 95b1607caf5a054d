"""The parts of a report that describe the chain: its traces, precisions and autocorrelation."""

from dataclasses import asdict
from typing import Any

import numpy as np

from hpcdeblur.diagnostics.intervals import estimate
from hpcdeblur.model.types import Array
from hpcdeblur.report import charts
from hpcdeblur.report.auto_roi import around, junction
from hpcdeblur.report.fields import IACT_WINDOWS, TRACES, open_field
from hpcdeblur.report.pictures import Scale, image_address
from hpcdeblur.store.layout import Store
from hpcdeblur.store.results import Results

#: Fewer draws a chain than this give IACTs that are mostly noise.
FEWEST_FOR_IACT = 20

_IACT_SIDE = 160
_IACT_VALUES = 1 << 24
_UNLISTED = (
    "fits_cards",
    "geotiff_tags",
    "estimated",
    "edge_pixels",
    "prior_record",
    "noise_record",
    "psf_nodes",
)
_LABELS = {
    "misfit": "misfit, χ² a pixel",
    "noise_sd": "noise SD",
    "prior_precision": "prior precision δ",
}
_COUNT_LABELS = {
    "misfit": "misfit, deviance a pixel",
    "brightest source": "brightest source's flux",
}


def trace_section(results: Results, traces: dict[str, Array]) -> dict[str, Any]:
    assessment = results.record.get("diagnostics", {})
    is_inferred = results.settings.infer_precisions
    names = ["misfit", *(TRACES if is_inferred else ())]
    names += results.store.prior.apertures(results.store.images.blur)
    names += [name for name in traces if name.startswith("pixel")]
    labels = _LABELS | (_COUNT_LABELS if results.store.noise.is_for_counts else {})
    rows = [
        {
            "label": labels.get(name, name),
            "pixel": results.store.target.probes.get(name),
            "rhat": assessment.get("rhat", {}).get(name),
            "ess": assessment.get("ess", {}).get(name),
        }
        for name in names
    ]
    # One probe pixel of each kind is enough to look at, and others fill the last row.
    ranked = sorted(names, key=lambda name: name[-1] if name.startswith("pixel") else "")
    drawn = {labels.get(name, name): traces[name] for name in ranked[: 9 if is_inferred else 6]}
    figure = charts.figure_address(charts.traces_figure(drawn)) if results.draws > 1 else None
    return {"rows": rows, "figure": figure}


def precision_section(traces: dict[str, Array], level: float) -> dict[str, Any]:
    noise_sd, prior = (traces[name].ravel() for name in TRACES)
    draws = {
        "noise SD": noise_sd,
        "noise precision λ": noise_sd**-2,
        "prior precision δ": prior,
        "δ/λ": prior * noise_sd**2,
    }
    found = {label: estimate(values, level) for label, values in draws.items()}
    return {"rows": found, "figure": charts.figure_address(charts.histograms_figure(found))}


def iact_section(results: Results) -> dict[str, Any]:
    """Maps of the place where blocks meet, which is where a chain would be slowest."""
    place, centre = junction(results.store)
    side = int(np.clip(np.sqrt(_IACT_VALUES / results.kept), 16, _IACT_SIDE))
    region = around(centre, side, results.settings.shape)
    maps = {window: open_field(results, name)[region] for name, window in IACT_WINDOWS.items()}
    scale = Scale(0, float(np.ceil(max(3, *np.nanpercentile([*maps.values()], [99])))), "viridis")
    views = [
        {"window": window, "address": image_address(times, scale), "mean": np.nanmean(times)}
        for window, times in maps.items()
    ]
    return {"place": place, "region": region, "scale": scale, "maps": views}


def setting_rows(store: Store) -> dict[str, Any]:
    """Every setting, with what is known of the image and the software."""
    settings, image = store.settings, store.manifest["image"]
    rows = image | {"psf_shape": store.images.blur.kernel.shape} | asdict(settings)
    for part, record in ("prior", settings.prior_record), ("noise", settings.noise_record):
        rows |= {
            f"{part}: {name}": value for name, value in record.items() if name not in _UNLISTED
        }
    rows = {
        name.replace("_", " "): _plain(value)
        for name, value in rows.items()
        if value is not None and name not in _UNLISTED
    }
    for name in settings.estimated:
        rows[name.replace("_", " ")] += ", estimated from the image"
    versions = store.manifest["versions"].items()
    return rows | {"versions": ", ".join(f"{name} {version}" for name, version in versions)}


def _plain(value: Any) -> str:
    if isinstance(value, list | tuple):
        return " × ".join(map(_plain, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
