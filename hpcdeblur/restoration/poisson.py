"""Non-negative, edge-preserving restoration of Poisson counts (Bardsley, 2013, Algorithm 2).

The first iteration uses the smooth prior, with the precision α that GCV chooses. Each later one
gives an increment the variance ``θ = √(|∇x|² + β) / 2√α`` of the scene before it.

The paper takes the data to be photon counts. Here their variance is ``gain · mean``, and the gain
comes from the residual of the first iteration, so detector units serve as well as photons.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from operator import itemgetter

import numpy as np

from hpcdeblur.calibration import gcv
from hpcdeblur.calibration.tiles import contrast_tiles
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.regions import whole
from hpcdeblur.model.types import Array
from hpcdeblur.restoration.counts import Counts, faint_gain, gcv_terms, minimise
from hpcdeblur.restoration.edges import ROUNDING, diffusivity, slope_edge_map
from hpcdeblur.restoration.problem import Progress, Restoration, stage
from hpcdeblur.restoration.windows import Window, sweep

_FIRST_STEPS, _LATER_STEPS = 150, 25
#: The share of the data's degrees of freedom that the first fit must leave to the noise.
_LEAST_FREEDOM = 0.05


def poisson(
    counts: Counts, *, progress: Progress | None = None, iterations: int = 10
) -> Restoration:
    """Restore the counts. One iteration gives the smooth prior's non-negative estimate."""
    choosing = 1 / (2 + counts.net.size / 512**2)
    ratio, gain = _choose(counts, stage(progress, 0, choosing))
    typical = math.sqrt(gain / ratio)
    scene, prior = _first_guess(counts), Laplacian(counts.boundary)
    for iteration, (begin, end) in enumerate(pairwise(np.linspace(choosing, 1, iterations + 1))):
        report = stage(progress, begin, end)
        if iteration == 0:
            scene = _improve(counts, prior, ratio, scene, _FIRST_STEPS, report)
        else:
            weighted = Laplacian(counts.boundary, diffusivity(prior, scene, ROUNDING * typical))
            scene = _improve(counts, weighted, 2 * ratio / ROUNDING, scene, _LATER_STEPS, report)
    frame = counts.operator.frame if isinstance(counts.operator, Blur) else whole(scene.shape)
    edge_map = slope_edge_map(prior, scene, typical)[frame]
    scene = scene.astype(np.float64) * counts.unit
    parameters = {"gain": gain * counts.unit, "prior_precision": (typical * counts.unit) ** -2}
    return Restoration(scene[frame], edge_map, parameters, scene)


def _choose(counts: Counts, progress: Progress) -> tuple[float, float]:
    """The smooth prior's weight against the likelihood, and the gain."""
    parts = _tiles(counts)
    fits: dict[float, list[Array]] = {}
    gains: dict[float, float] = {}

    def nearest(ratio: float) -> float:
        return min(fits, key=lambda tried: abs(math.log(tried / ratio)))

    def score(ratio: float) -> float:
        starts = fits[nearest(ratio)] if fits else map(_first_guess, parts)
        fits[ratio] = [
            minimise(part, Laplacian(part.boundary), ratio, start, steps=_FIRST_STEPS)
            for part, start in zip(parts, starts, strict=True)
        ]
        terms = gcv.total(gcv_terms(p, ratio, x) for p, x in zip(parts, fits[ratio], strict=True))
        freedom = terms.pixels - terms.trace
        # Even data that are fitted exactly must leave the prior a scale.
        gains[ratio] = max(terms.misfit / freedom, 1e-20)
        progress(1 - 0.7 ** len(fits))
        # Under a slight blur the score can fall all the way to an exact fit, and the gain with it.
        return terms.score * max(_LEAST_FREEDOM * terms.pixels / freedom, 1) ** 2

    # The data's curvature for the smoothest changes of the scene sets the scale of the search.
    curvature = float(parts[0].sensitivity.mean()) / parts[0].level
    ratio = gcv.descend(score, 0.003 * curvature, 5.0, 6)
    tried = nearest(ratio)
    return ratio, faint_gain(parts, tried, fits[tried], gains[tried])


def _tiles(counts: Counts) -> list[Counts]:
    if not isinstance(counts.operator, Blur):
        return [counts]
    tiles = contrast_tiles(counts.net, counts.known, counts.operator)
    return [_part(counts, blur, itemgetter(region)) for region, blur in tiles]


def _improve(
    counts: Counts, prior: Laplacian, ratio: float, scene: Array, steps: int, progress: Progress
) -> Array:
    if not isinstance(counts.operator, Blur):
        scene = minimise(counts, prior, ratio, scene, steps=steps)
        progress(1.0)
        return scene

    def improve(window: Window) -> Array:
        local = Laplacian(prior.boundary, window.cut_all(prior.weights))
        part = _part(counts, window.blur, window.cut)
        return minimise(part, local, ratio, window.cut(scene), window.free, steps=steps)[
            window.free
        ]

    sweep(counts.operator, scene, improve, progress)
    return scene


def _part(counts: Counts, blur: Blur, cut: Callable[[Array], Array]) -> Counts:
    net, background, known = map(cut, (counts.net, counts.background, counts.known))
    return Counts(net, blur, background, known, blur.boundary, counts.unit)


def _first_guess(counts: Counts) -> Array:
    """A first guess: the back-projection of the counts above the background."""
    signal = counts.known * np.maximum(counts.net, 0)
    reach = counts.operator.adjoint(
        counts.known * counts.operator.forward(np.ones(counts.operator.shape, np.float32))
    )
    floor = 1e-3 * reach.mean()
    mean = counts.level * signal.sum() / max(counts.known.sum(), 1)
    return (np.maximum(counts.operator.adjoint(signal), 0) + floor * mean) / (reach + floor)
