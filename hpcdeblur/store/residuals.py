"""What the mean leaves of the data, computed a region at a time."""

import numpy as np
from scipy import ndimage

from hpcdeblur.model import matched
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.photons import PhotonLikelihood
from hpcdeblur.model.regions import extent, grow, intersect, whole, within
from hpcdeblur.model.types import Array, Region
from hpcdeblur.store.layout import Store
from hpcdeblur.store.results import Results

#: Where the data hold less than this share of a point's evidence, its significance is 0.
_LEAST_SEEN = 0.01


def residual(results: Results, region: Region) -> Array:
    """The data less what the mean expects, which is NaN where there are no data."""
    return results.store.images.data[region] - expected_data(results, region)


def expected_data(results: Results, region: Region) -> Array:
    blur, wide = results.store.images.blur, results.store.likelihood.blur
    # Whitening widens the PSF, and the scene with it.
    margins = np.subtract(wide.kernel.shape, blur.kernel.shape)[:, None] // 2
    padded = blur.map(lambda psf: np.pad(psf, margins))
    blurred = _blurred_mean(results, region, padded)
    return results.store.noise.expected(results.store.images, region, blurred)


def standard_residual(results: Results, region: Region) -> Array:
    """The same as the sampler sees it: whitened, and in SDs of the noise."""
    likelihood = results.store.likelihood
    blurred = _blurred_mean(results, region, likelihood.blur)
    return likelihood.standardise(region, blurred) / noise_scale(results)


def unexcused_residual(results: Results, region: Region) -> Array:
    """The same, less the misfit that a floor at the sky must leave on stars between pixels."""
    values, likelihood = standard_residual(results, region), results.store.likelihood
    if not results.store.prior.has_floor:
        return values
    blur, reach = likelihood.blur, matched.reach(likelihood.blur)
    window = intersect(grow(region, (reach, reach)), whole(blur.data_shape))
    detail = _detail(_blurred_mean(results, window, blur), blur.kernel.width)
    weights = likelihood.read(region)[1]
    sds = detail[within(region, window)] * np.sqrt(1.0 if weights is None else weights)
    most = matched.lenient(np.ones_like(sds), sds / likelihood.noise_sd) ** -0.5
    return values / np.clip(np.abs(values) / 2, 1, most)


def significance(results: Results, region: Region) -> Array:
    """The residual under the matched filters, in SDs. No value depends on the region asked for."""
    likelihood = results.store.likelihood
    blur, width = likelihood.blur, likelihood.blur.kernel.width
    rows, columns = (matched.reach(blur) + side // 2 for side in blur.kernel.shape)
    window = intersect(grow(region, (rows, columns)), whole(blur.data_shape))
    part, blurred = blur.part(window), _blurred_mean(results, window, blur)
    known = np.zeros(extent(window), bool)
    known[within(intersect(window, judged(results.store)), window)] = True
    if isinstance(likelihood, PhotonLikelihood):
        expected = likelihood.expected(window, blurred)
        known &= np.isfinite(expected)
        terms = likelihood.counts[window] - expected, expected, likelihood.exposure[window]
        left, expected, exposure = (np.where(known, each, np.float64(0)) for each in terms)
        values = matched.count_significance(part, left, expected, exposure, width)
    else:
        data, weights = likelihood.read(window)
        weights = known * (1.0 if weights is None else weights.astype(np.float64))
        known = weights > 0
        unit = likelihood.noise_sd * noise_scale(results)
        left = np.where(known, data - blurred, 0) / unit
        weights = matched.lenient(weights, _detail(blurred, width) / unit)
        values = matched.significance(part, left, weights, width)
    if not known.all():
        # Deep in a hole, a filter's far tail would only repeat the pixels on the rim.
        seen = part.squared_adjoint(known.astype(np.float64))
        values[seen < _LEAST_SEEN * np.square(blur.kernel.values).sum()] = 0
    return values[part.frame][within(region, window)]


def judged(store: Store) -> Region:
    """Where the residual is that of the mean, which a chain's average gives only in the frame."""
    blur = store.target.tiling.blur
    if store.target.is_gaussian or not blur.boundary.is_open:
        return whole(blur.data_shape)
    return grow(whole(blur.data_shape), (-blur.margins[0][1], -blur.margins[1][1]))


def noise_scale(results: Results) -> float:
    """The inferred noise SD over the one at the start, or 1."""
    return results.record.get("noise_sd", results.settings.noise_sd) / results.settings.noise_sd


def _detail(blurred: Array, width: float) -> Array:
    """An error in a feature's shape reaches a pixel further than its light."""
    return ndimage.maximum_filter(np.abs(blurred - matched.ground(blurred, width)), 3)


def _blurred_mean(results: Results, region: Region, blur: Blur) -> Array:
    sources = [
        blur.boundary.sources(size, margin)[part.start : part.stop + sum(margin)]
        for size, margin, part in zip(blur.shape, blur.margins, region, strict=True)
    ]
    # Under the periodic rule the pixels that are needed may lie at both ends of an axis.
    needed = [np.unique(indices[indices >= 0]) for indices in sources]
    down, across = (_spans(indices) for indices in needed)
    parts = np.block([[_mean_scene(results, (rows, part)) for part in across] for rows in down])
    scene = parts[np.ix_(*map(np.searchsorted, needed, sources))]
    scene[sources[0] < 0] = scene[:, sources[1] < 0] = 0
    return blur.part(region).forward(scene)


def _spans(indices: Array) -> list[slice]:
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]


def _mean_scene(results: Results, region: Region) -> Array:
    """A chain's average is kept only inside the frame. Outside it, the reference stands in."""
    scene, target = np.array(results.scene(region)), results.store.target
    inside = intersect(region, target.tiling.blur.frame)
    if not target.is_gaussian:
        scene[within(inside, region)] = results.mean(within(inside, target.tiling.blur.frame))
    return scene
