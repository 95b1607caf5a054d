"""The part of a report that judges a fit to photon counts."""

import math
from functools import partial
from typing import Any

import numpy as np

from hpcdeblur.diagnostics.averages import chunk_parts
from hpcdeblur.diagnostics.counts import OUTLIER, CountSums, check_counts
from hpcdeblur.diagnostics.residual import ResidualSums
from hpcdeblur.model.photons import quantile_residual
from hpcdeblur.model.regions import whole
from hpcdeblur.model.types import Array
from hpcdeblur.report import charts
from hpcdeblur.report.fields import expected_data
from hpcdeblur.report.pictures import Scale, image_address
from hpcdeblur.report.survey import add_to_bins
from hpcdeblur.store.layout import Store
from hpcdeblur.store.results import from_newest

#: A bin expects about so many photons or more, and the picture has at most so many bins a side.
_BIN_COUNTS, _MOST_BINS = 4, 550
_PART = 1024, 1024


def counts_section(store: Store, draws_deviance: float, scale: Scale) -> dict[str, Any]:
    """One pixel of a few photons says next to nothing, so the residual is that of bins."""
    shape, data = tuple(store.settings.shape), store.images.data
    parts = list(chunk_parts(whole(shape), _PART))
    photons = sum(float(np.nansum(data[part], dtype=np.float64)) for part in parts)
    sums = CountSums(photons / store.settings.observed_pixels)
    side = math.ceil(max(math.sqrt(_BIN_COUNTS / sums.typical), max(shape) / _MOST_BINS))
    totals = np.zeros((2, 2, *(math.ceil(n / side) for n in shape)))
    for part in parts:
        counts, expected = data[part], from_newest(store, partial(expected_data, region=part))
        sums.add(counts, expected)
        for total, values in zip(totals, (counts, expected), strict=True):
            add_to_bins(total, values, part, side)
    binned: Array = np.where(totals[0, 1] > 0, totals[0, 0], np.nan)
    binned = quantile_residual(np.random.default_rng(0), binned, totals[1, 0])
    check, spread = check_counts(sums, binned, side, draws_deviance), ResidualSums()
    spread.add(binned)
    return {
        "check": check,
        "sums": sums,
        "side": side,
        "outlier": OUTLIER,
        "picture": image_address(binned, scale),
        "figure": charts.figure_address(charts.residual_figure(spread, 1.0, "bins")),
        "rows": store.noise.describe() | store.prior.describe(),
    }
