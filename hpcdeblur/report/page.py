"""A run as one self-contained HTML page."""

from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
from scipy import special

from hpcdeblur.diagnostics.averages import Area, Line
from hpcdeblur.diagnostics.intervals import Estimate
from hpcdeblur.model.types import Array
from hpcdeblur.report import auto_roi, chain, charts, measurements
from hpcdeblur.report.counts import counts_section
from hpcdeblur.report.noise import noise_section
from hpcdeblur.report.pictures import Scale, fitted_scale, image_address, movie_address, sd_scale
from hpcdeblur.report.places import places_section
from hpcdeblur.report.psf import psf_section
from hpcdeblur.report.survey import Survey, available, read_images, survey
from hpcdeblur.report.templating import fill
from hpcdeblur.store.layout import Store
from hpcdeblur.store.results import Results, from_newest
from hpcdeblur.store.status import gather_warnings, read_status

_CROP_SIDES = 48, 128
_MOVIE_SIDE, _MOVIE_FRAMES = 160, 20
_RESIDUAL_SCALE = Scale(-4, 4, "RdBu_r")
_STATES = {
    "queued": "The run is waiting for workers.",
    "running": "The run is still going on. This page shows its last checkpoint.",
    "stopped": "The run was stopped before its end. Continue it with `hpcdeblur resume`.",
}


@dataclass(frozen=True)
class Requests:
    """What the user wants measured, and at which credible level."""

    regions: list[tuple[str, Area]]
    lines: list[Line]
    edges: list[Line]
    level: float


def render(store: Store, requests: Requests) -> str:
    return fill("report.html", **_content(store, requests))


def _content(store: Store, requests: Requests) -> dict[str, Any]:
    settings, status = store.settings, read_status(store.root)
    results, traces = from_newest(store, lambda found: (found, found.traces if found.draws else {}))
    overview = survey(store, available(results))
    scales = _scales(store, overview.images)
    assessment = results.record.get("diagnostics", {})
    review = overview.review
    notices = [status["error"] or _STATES.get(status["state"])]
    if not results.draws:
        notices.append("No draws have been saved yet, so there is no SD and no interval.")
    content: dict[str, Any] = {
        "notices": list(filter(None, notices)),
        "warnings": gather_warnings(
            store.manifest, results.record, review.warnings if review else []
        ),
        "caveat": store.prior.caveat,
        "follows_pilot": store.prior.follows_pilot,
        "name": PurePath(store.manifest["image"].get("source") or store.root.name).name,
        "store": store.root.name,
        "unit": store.manifest["image"].get("unit"),
        "settings": settings,
        "prior_note": store.prior.note,
        "has_noise_map": store.likelihood.noise_map is not None or store.noise.is_for_counts,
        "noise_reason": settings.noise_record.get("reason"),
        "noise_rows": store.noise.describe(),
        "psf": psf_section(store.images.blur, store.psf_error),
        "setting_rows": chain.setting_rows(store),
        "status": status,
        "results": results,
        "level": f"{100 * requests.level:g}%",
        "sd_error": assessment.get("sd_error"),
        "typical_sd": np.median(overview.images["sd"]) if results.draws else None,
        "factor": overview.factor,
        "scales": scales,
        "images": {n: image_address(values, scales[n]) for n, values in overview.images.items()},
        "fewest_for_iact": chain.FEWEST_FOR_IACT,
        **dict.fromkeys(("residual", "counts", "noise", "movie", "traces", "precisions", "iact")),
        "places": review and places_section(store, review.places),
        **{name: [] for name in ("crops", "lines", "regions")},
    }
    if "mean" in overview.images:
        content |= _scene_sections(results, overview, scales, requests)
    if review and review.counts:
        content["counts"] = counts_section(store, review.counts, _RESIDUAL_SCALE)
    elif review and (check := review.check):
        figure = charts.figure_address(charts.residual_figure(review.sums, check.expected_size))
        content["residual"] = {"check": check, "sums": review.sums, "figure": figure}
        content["noise"] = noise_section(overview.noise, overview.outliers, check.expected_size)
    if results.draws:
        content["traces"] = chain.trace_section(results, traces)
    if settings.infer_precisions and results.draws > 1:
        content["precisions"] = chain.precision_section(traces, requests.level)
    if results.kept >= chain.FEWEST_FOR_IACT * settings.chains:
        content["iact"] = chain.iact_section(results)
    return content


def _scales(store: Store, images: dict[str, Array]) -> dict[str, Scale]:
    shown = [images[name] for name in ("input", "mean") if name in images]
    scene = fitted_scale(shown, store.noise.is_for_counts)
    scales = {"input": scene, "mean": scene, "residual": _RESIDUAL_SCALE}
    if "sd" in images:
        scales["sd"] = sd_scale(images["sd"])
    return scales


def _scene_sections(
    results: Results, overview: Survey, scales: dict[str, Scale], requests: Requests
) -> dict[str, Any]:
    store, level = results.store, requests.level
    title, pixel, normal = auto_roi.main_feature(store, overview)
    apertures = store.prior.apertures(store.images.blur)
    regions = requests.regions or [
        (
            f"The {name}, {r.start}:{r.stop},{c.start}:{c.stop}",
            Area((r, c), store.target.tiling.size),
        )
        for name, (r, c) in apertures.items()
    ]
    lines, edges = requests.lines, requests.edges
    has_draws = results.kept >= measurements.FEWEST_KEPT
    if not (lines or edges):
        lines = auto_roi.lines_through(store, pixel, normal)
        edges = auto_roi.line_across(store, pixel, normal) if has_draws and not apertures else []
    axis = scales["mean"] if store.noise.is_for_counts else None
    sections: dict[str, Any] = {
        "crops": _crops(store, overview, scales, (title, pixel)),
        "lines": [_line(results, line, level, False, axis) for line in lines]
        + [_line(results, line, level, True, axis) for line in edges],
        "regions": [
            (name, area.pixels, _average(store, area, level) if has_draws else None)
            for name, area in regions
        ],
    }
    return sections | ({"movie": _movie(results, pixel)} if has_draws else {})


def _crops(
    store: Store, overview: Survey, scales: dict[str, Scale], feature: tuple[str, auto_roi.Pixel]
) -> list[dict[str, Any]]:
    places = [feature, auto_roi.junction(store)]
    if overview.residual.count:
        places.append(("The largest residual", overview.residual.largest_at))
    crops: list[dict[str, Any]] = []
    side = int(np.clip(max(store.settings.shape) // 4, *_CROP_SIDES))
    for title, centre in [*places, ("A corner of the frame", (0, 0))]:
        region = auto_roi.around(centre, side, store.settings.shape)
        if all(crop["region"] != region for crop in crops):
            images = read_images(store, list(overview.images), region)
            own = scales | dict.fromkeys(("input", "mean"), _scales(store, images)["mean"])
            views = {name: image_address(values, own[name]) for name, values in images.items()}
            crops.append({"title": title, "region": region, "images": views, "scales": own})
    return crops


def _average(store: Store, place: Area | Line, level: float) -> Estimate:
    return from_newest(store, lambda results: measurements.average(results, place, level))


def _line(
    results: Results, line: Line, level: float, is_edge: bool, axis: Scale | None
) -> dict[str, Any]:
    def along(name: str) -> Array:
        return line.average(lambda region: read_images(results.store, [name], region)[name])

    edge = doubt = None
    if results.kept >= measurements.FEWEST_KEPT:
        profile = _average(results.store, line, level)
        if is_edge:
            edge, doubt = measurements.edge_position(profile.draws, level)
    else:
        mean, sd = along("mean"), along("sd") if results.draws else np.nan
        reach = special.ndtri((1 + level) / 2) * sd
        lower = np.maximum(mean - reach, results.store.prior.lowest)
        profile = Estimate(mean, sd, lower, mean + reach, level, np.empty(0))
    figure = charts.figure_address(charts.line_figure(along("input"), profile, edge, axis))
    return {"line": line, "edge": edge, "doubt": doubt, "figure": figure}


def _movie(results: Results, centre: auto_roi.Pixel) -> dict[str, Any]:
    store = results.store
    region, samples = (
        auto_roi.around(centre, _MOVIE_SIDE, store.settings.shape),
        store.array("samples"),
    )
    picked = np.linspace(0, results.kept - 1, min(results.kept, _MOVIE_FRAMES)).astype(int)
    frames = np.stack([samples[draw, *region] for draw in picked.tolist()])
    scale = fitted_scale([frames], store.noise.is_for_counts)
    stills = read_images(store, ["input", "mean"], region)
    return {
        "region": region,
        "frames": len(frames),
        "scale": scale,
        "address": movie_address(frames, scale),
        **{name: image_address(values, scale) for name, values in stills.items()},
    }
