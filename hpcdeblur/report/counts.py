"""The part of a report that shows a fit to photon counts."""

from typing import Any

from hpcdeblur.diagnostics.counts import OUTLIER
from hpcdeblur.diagnostics.residual import ResidualSums
from hpcdeblur.report import charts
from hpcdeblur.report.pictures import Scale, image_address
from hpcdeblur.store.layout import Store
from hpcdeblur.store.review import CountReview


def counts_section(store: Store, found: CountReview, scale: Scale) -> dict[str, Any]:
    spread = ResidualSums()
    spread.add(found.binned)
    return {
        "check": found.check,
        "sums": found.sums,
        "side": found.side,
        "outlier": OUTLIER,
        "picture": image_address(found.binned, scale),
        "figure": charts.figure_address(charts.residual_figure(spread, 1.0, "bins")),
        "rows": store.noise.describe() | store.prior.describe(),
    }
