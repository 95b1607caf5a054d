"""One pass over a run, a block at a time: small copies of its images, and its review."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcdeblur.diagnostics.averages import chunk_parts
from hpcdeblur.diagnostics.bins import add_to_bins
from hpcdeblur.diagnostics.residual import ResidualSums
from hpcdeblur.model.regions import whole
from hpcdeblur.model.types import Array, Region
from hpcdeblur.report.noise import NoiseSample
from hpcdeblur.store.layout import Store
from hpcdeblur.store.residuals import noise_scale, residual, significance, standard_residual
from hpcdeblur.store.results import Results, from_newest
from hpcdeblur.store.review import Review, review

_OVERVIEW_SIDE = 1100
_LARGEST_PART = 2048


@dataclass(frozen=True)
class Survey:
    """``images`` are those of `read_images`, averaged over squares of ``factor`` pixels a side."""

    images: dict[str, Array]
    factor: int
    #: None until there is a mean.
    review: Review | None
    noise: NoiseSample
    #: The share of each square's pixels that were left out as outliers.
    outliers: Array

    @property
    def residual(self) -> ResidualSums:
        return self.review.sums if self.review else ResidualSums()


def available(results: Results) -> list[str]:
    """The images that the run can give so far."""
    if results.draws:
        return ["input", "mean", "sd", "residual"]
    is_solved = results.store.target.is_gaussian and results.store.has_reference()
    return ["input", "mean", "residual"] if is_solved else ["input"]


def read_images(store: Store, names: list[str], region: Region) -> dict[str, Array]:
    """Each from the checkpoint that is newest when it is read. The residual is in noise SDs."""
    return {name: from_newest(store, partial(_read, name, region)) for name in names}


def survey(store: Store, names: list[str]) -> Survey:
    rows, columns = store.settings.shape
    factor = math.ceil(max(rows, columns) / _OVERVIEW_SIDE)
    totals = np.zeros((len(names), 2, math.ceil(rows / factor), math.ceil(columns / factor)))
    height, width = (min(side, _LARGEST_PART) for side in store.settings.block_size)
    noise, outliers = NoiseSample(rows * columns), np.zeros(totals.shape[1:])
    for part in chunk_parts(whole((rows, columns)), (height, width)):
        images = read_images(store, names, part)
        for total, values in zip(totals, images.values(), strict=True):
            add_to_bins(total, values, part, factor)
        if "residual" in images and not store.noise.is_for_counts:
            level, sd = from_newest(store, partial(_read_noise, part))
            noise.add(level, sd, images["residual"])
            add_to_bins(outliers, np.isinf(sd), part, factor)
    # Dividing the residual by the root of the count leaves independent noise with an SD of 1.
    binned = {
        name: total / np.where(count > 0, count, np.nan) ** (0.5 if name == "residual" else 1)
        for name, (total, count) in zip(names, totals, strict=True)
    }
    verdict = review(store) if "residual" in names else None
    return Survey(binned, factor, verdict, noise, outliers[0] / np.maximum(outliers[1], 1))


def _read(name: str, region: Region, results: Results) -> Array:
    if name == "input":
        return results.store.noise.as_scene(results.store.images)[region]
    if name == "significance":
        return significance(results, region)
    return (
        standard_residual(results, region) if name == "residual" else getattr(results, name)(region)
    )


def _read_noise(region: Region, results: Results) -> tuple[Array, Array]:
    """The blurred mean and the noise SD, both in the image's units."""
    sd = results.store.noise.sd_map(results.store.images)[region]
    level = results.store.images.data[region] - residual(results, region)
    return level, np.asarray(sd, np.float64) * noise_scale(results)
