"""The part of a report that shows where the mean fits the data worst."""

from typing import Any

from hpcdeblur.diagnostics.places import Places, separation
from hpcdeblur.report.auto_roi import around
from hpcdeblur.report.pictures import Scale, fitted_scale, image_address
from hpcdeblur.report.survey import read_images
from hpcdeblur.store.layout import Store

_CLOSE_UPS, _LEAST_SIDE = 3, 32


def places_section(store: Store, places: Places) -> dict[str, Any]:
    """Those beyond chance are shown close up, so that the eye can judge what they are."""
    apart, close_ups = separation(store.likelihood.blur.kernel.width), []
    for place in places.strongest[: min(places.count, _CLOSE_UPS)]:
        region = around(place[:2], max(3 * apart, _LEAST_SIDE), store.settings.shape)
        images = read_images(store, ["input", "mean", "significance"], region)
        # The input sets the scale, so that what the mean lacks is not clipped away.
        scene = fitted_scale([images["mean"], images["input"]], store.noise.is_for_counts)
        sds = Scale(-abs(place.sds), abs(place.sds), "RdBu_r")
        scales = {"input": scene, "mean": scene, "significance": sds}
        views = {name: image_address(values, scales[name]) for name, values in images.items()}
        close_ups.append({"region": region, "images": views, "scales": scales})
    return vars(places) | {"radius": apart / 2, "close_ups": close_ups}
