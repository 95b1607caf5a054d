"""The positive prior's parameters, and a scene from which its chain can start.

Each round moves the diffuse field towards its mode, and draws the sources. The sources' law is
fitted to those draws, as in stochastic EM. The field's weights climb a Laplace approximation to the
marginal likelihood, by the multiplicative update of Wood and Fasiolo (2017).
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from hpcdeblur.model.kernel import transfer
from hpcdeblur.model.photons import Photons
from hpcdeblur.model.regions import whole
from hpcdeblur.model.smoothing import smooth
from hpcdeblur.model.types import Array
from hpcdeblur.priors.diffuse import Diffuse, InverseMass, Potential, descend
from hpcdeblur.priors.sources import LAYERS, Sources, find_excess, to_table
from hpcdeblur.priors.spots import has_sources
from hpcdeblur.solvers.cg import inner

#: In pixels. A longer smoothing length would need blocks to overlap by more than it is worth.
_LONGEST = 20.0
#: Rounds that look for plain sources, and all the rounds of a start and of a fit.
_SEARCH_ROUNDS, _START_ROUNDS, _FIT_ROUNDS = 5, 12, 40
_DESCENT_STEPS, _SEARCH_PASSES = 6, 20
#: The gain in log-likelihood that makes a source plain: that of 5 SDs.
_PLAIN = 12.5
#: The bounds on the field's weights, over the typical Fisher information.
_LEAST_WEIGHTS, _MOST_WEIGHTS = (1e-7, 1e-3, 1e-3), (0.02, _LONGEST**2 / 2, _LONGEST**4 / 2)
_MOST_DENSITY = 0.03
#: The range of `Sources.snap`. Nearer to ½, a source between pixels would be slow to move.
_SNAPS = 0.05, 0.4
_BANDS, _LEVELS = 60, 24


class Tile:
    """A part of the image, as a problem of its own, with a first guess at its two layers."""

    def __init__(self, photons: Photons) -> None:
        self.photons = photons
        self.layers = {name: np.zeros(photons.blur.shape, np.float32) for name in LAYERS}
        self.field = np.zeros(photons.blur.shape)
        self.rate = photons.background.astype(np.float64)
        self.information = np.zeros(photons.blur.shape)

    def begin(self, prior: Diffuse, length: float) -> None:
        """From the smoothed counts."""
        photons, least = self.photons, 1e-3 * self.photons.exposure.max(initial=1e-30)
        net = photons.counts - photons.exposure * photons.background
        level = float(prior.light(np.array(prior.level)))
        net, exposure = (smooth(each, 2 * length) for each in (net, photons.exposure))
        light = np.maximum((net + least * level) / (exposure + least), 0.1 * level)
        field = photons.blur.extend(prior.field(light).astype(np.float32))
        self.field = smooth(field, length).astype(np.float64)
        self.rate = photons.rate(prior.light(self.field))

    def advance(
        self, rng: np.random.Generator, prior: Diffuse, law: Sources, typical: float, search: bool
    ) -> None:
        photons, layers, view = self.photons, self.layers, law.view(self.photons)
        window = whole(self.field.shape)
        self.information = prior.information(photons, self.field, self.rate)
        mass = InverseMass(prior, photons.blur, self.information + typical / 100, window)
        other = law.with_sources(photons, view, photons.background, layers)
        self.field = descend(Potential(prior, photons, other), mass, self.field, _DESCENT_STEPS)
        light = prior.light(self.field)
        self.rate = photons.rate(light + law.light(layers))
        effort = law.effort(photons, self.rate, layers)
        if search and law.density:
            flux, evidence = find_excess(photons, self.rate)
            side = 2 * math.ceil(2 * photons.blur.kernel.width) + 1
            is_peak = (evidence > _PLAIN) & (evidence == ndimage.maximum_filter(evidence, side))
            layers["flux"][is_peak] += flux[is_peak]
            # Births would crowd around a source that has yet to find its flux, place and size.
            effort = effort._replace(
                visits=np.full_like(effort.visits, 1e-9), passes=_SEARCH_PASSES
            )
        rate = law.with_sources(photons, view, photons.rate(light), layers)
        law.draw(rng, photons, view, rate, layers, window, effort)

    def seen_sources(self) -> Array:
        """The table of those that lie on pixels with data."""
        frame, has_data = self.photons.blur.frame, self.photons.exposure > 0
        return to_table({name: values[frame] * has_data for name, values in self.layers.items()})

    def plain_sources(self, prior: Diffuse) -> Array:
        """On the frame, about the peak count of each source that stands out plainly."""
        photons, layers = self.photons, self.layers
        is_plain = find_excess(photons, photons.rate(prior.light(self.field))).evidence > _PLAIN
        peaks = layers["flux"] * photons.sensitivity / (1 + layers["size"]) ** 2
        return (is_plain * peaks)[photons.blur.frame]


def find_start(photons: Photons, prior: Diffuse, law: Sources, typical: float) -> Tile:
    rng, tile = np.random.default_rng(0), Tile(photons)
    tile.begin(prior, prior.length(typical))
    for n in range(_START_ROUNDS):
        tile.advance(rng, _stiffened(prior, photons, typical, n), law, typical, n < _SEARCH_ROUNDS)
    return tile


class _Levels:
    """The tiles' means over their pixels with data, and the laws that those suggest."""

    def __init__(self, parts: list[Photons], largest: int) -> None:
        self.pixels = sum(int(np.count_nonzero(part.exposure)) for part in parts)
        total = sum(float(part.exposure.sum(dtype=float)) for part in parts)
        self.exposure, self.kernel = total / self.pixels, parts[0].blur.kernel
        self.background = sum(inner(part.exposure, part.background) for part in parts) / total
        self.light = sum(float(part.counts.sum(dtype=float)) for part in parts) / total
        self.light -= self.background
        # Fainter light than this would not show even at the longest smoothing length.
        self.faintest = self.noise(0.0, 8 * _LONGEST**2)
        self.largest, self.has_sources = largest, has_sources(parts)

    def noise(self, light: float, area: float) -> float:
        """The SD of the mean light of so many pixels, which is at least one photon's worth."""
        exposure = self.exposure * area
        return (math.sqrt((light + self.background) * exposure) + 1) / exposure

    def guess(self, light: float) -> tuple[Diffuse, Sources, float]:
        """For this much diffuse light. Also gives the typical Fisher information."""
        prior = Diffuse(light := max(light, self.faintest), 0.0, (0, 0, 0))
        level = prior.field(np.array(light))
        slope = float(prior.light_and_slope(level)[1])
        typical = slope**2 * self.exposure / (light + self.background)
        length = min(max(2 * self.kernel.width, 2 / math.sqrt(typical)), _LONGEST / 2)
        weights = 1e-3 * typical, 0.1 * length**2 * typical, length**4 * typical
        # Sources fainter than twice their noise belong to the diffuse light.
        area = float(1 / np.square(self.kernel.values).sum())
        density, median = self.has_sources * 0.01 / area, 2 * area * self.noise(light, area)
        sources = Sources(density, median, largest=self.largest)
        return Diffuse(light, float(level), weights), sources, typical


def fit_layers(tiles: list[Tile], largest: int) -> tuple[Diffuse, Sources, float]:
    """The laws of both layers, and the typical Fisher information. The tiles end as starts."""
    rng, levels = np.random.default_rng(0), _Levels([tile.photons for tile in tiles], largest)
    prior, law, typical = levels.guess(levels.light)
    for tile in tiles:
        tile.begin(prior, prior.length(typical))
    for _ in range(_SEARCH_ROUNDS):
        for tile in tiles:
            tile.advance(rng, prior, law, typical, search=True)
        # Bright sources are no longer part of the mean light.
        lights = [prior.light(tile.field) + 1e-3 * levels.faintest for tile in tiles]
        prior, law, typical = levels.guess(_mean(tiles, lights))
        for tile, light in zip(tiles, lights, strict=True):
            tile.field = prior.field(light)

    first_law, draws = law, []
    for n in range(_SEARCH_ROUNDS, _FIT_ROUNDS):
        for tile in tiles:
            tile.advance(rng, prior, law, typical, search=False)
        prior = replace(prior, level=_better_level(tiles, prior, law, levels))
        prior = replace(prior, weights=_better_weights(tiles, prior, typical))
        if law.density:
            draws.append(np.vstack([tile.seen_sources() for tile in tiles]))
            # Late rounds are pooled, which steadies the estimate.
            pooled = draws[-max(n - _FIT_ROUNDS * 2 // 3, 1) :]
            law = _fit_law(pooled, levels.pixels, first_law, law)
    return prior, law, typical


def _better_level(tiles: list[Tile], prior: Diffuse, law: Sources, levels: _Levels) -> float:
    # A mode follows the noise upwards only, so the light is also found by subtraction.
    left = levels.light - _mean(tiles, [law.light(tile.layers) for tile in tiles])
    light = max(left, _mean(tiles, [prior.light(tile.field) for tile in tiles]) / 5)
    if light < 3 * levels.noise(0.0, levels.pixels):
        # There may be no diffuse light at all, so darkness must be likely.
        return float(prior.field(np.array(levels.faintest / 100)))
    return _mean(tiles, [tile.field for tile in tiles])


def _stiffened(prior: Diffuse, photons: Photons, typical: float, n: int) -> Diffuse:
    """While sources are looked for, the field must be too smooth to take their place."""
    own, slope, curvature = prior.weights
    least = (2 * photons.blur.kernel.width) ** 4 * typical if n < _SEARCH_ROUNDS else 0
    return replace(prior, weights=(own, slope, max(curvature, min(least, _LONGEST**4 * typical))))


def _mean(tiles: list[Tile], images: list[Array]) -> float:
    """Of images of the tiles' scenes, weighted by how well each pixel is seen."""
    weights = [tile.photons.sensitivity for tile in tiles]
    return sum(map(inner, weights, images)) / sum(float(each.sum()) for each in weights)


def _fit_law(draws: list[Array], pixels: int, first: Sources, last: Sources) -> Sources:
    """Each draw gains a faint point and a faint cloud, so that neither kind is ever ruled out."""
    found = np.vstack(draws)
    fluxes = np.append(found[:, 0] / (1 + found[:, 3]), [first.median] * 2 * len(draws))
    point_share = (np.count_nonzero(found[:, 3] == 0) + len(draws)) / len(fluxes)

    def score(log_median: float) -> float:
        return float(np.mean(np.tanh((np.log(fluxes) - log_median) / 2)))

    median, low = first.median, math.log(first.median)
    if score(low) > 0:
        median = math.exp(optimize.brentq(score, low, math.log(fluxes.max())))
    density = min(len(fluxes) / len(draws) / pixels, _MOST_DENSITY)
    # Only a bright source tells where in its pixel it lies.
    offsets = np.abs((found[found[:, 0] > 4 * first.median, 1:3] + 0.5) % 1 - 0.5)
    snapped = np.count_nonzero(offsets <= last.snap) + len(draws)
    snap = float(np.clip(snapped / (offsets.size + 4 * len(draws)) / 2, *_SNAPS))
    return Sources(density, median, float(point_share), first.largest, snap)


def _better_weights(
    tiles: list[Tile], prior: Diffuse, typical: float
) -> tuple[float, float, float]:
    """Each times the energy that its term should have at the mode, over the energy that it has.

    The former takes the posterior as stationary around each pixel.
    """
    expected, found = np.zeros(3), np.zeros(3)
    for tile in tiles:
        roughness, gain, counts = _bands(tile.photons)
        levels = np.quantile(tile.information[::2, ::2], (np.arange(_LEVELS) + 0.5) / _LEVELS)
        stiffness = prior.response(roughness)
        known = counts * np.mean(1 / stiffness - 1 / (stiffness + levels[:, None] * gain), axis=0)
        for n, weights in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
            pull = replace(prior, weights=weights).pull(tile.field)
            expected[n] += np.sum(known * roughness**n)
            found[n] += inner(tile.field - prior.level, pull)
    # A field that is dark throughout has neither energy, and its weights must then stay.
    factors = np.clip((expected + 1e-3) / (np.maximum(found, 0) + 1e-3), 0.25, 4)
    shares = np.clip(factors * prior.weights / typical, _LEAST_WEIGHTS, _MOST_WEIGHTS)
    own, slope, curvature = (typical * shares).tolist()
    return own, slope, curvature


def _bands(photons: Photons) -> tuple[Array, Array, Array]:
    """For rings of the scene's cosine waves: the eigenvalues of ``L`` and ``AᵀA``, and how many."""
    rows, columns = photons.blur.shape
    down, across = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in (rows, columns))
    roughness = (down[:, None] + across).ravel()
    response = transfer(photons.blur.kernel, (2 * rows, 2 * columns), np.dtype(np.float32))
    gain = np.square(np.abs(response[:rows, :columns])).ravel()
    ring = np.searchsorted(np.geomspace(1e-6, 8, _BANDS), roughness)
    counts = np.bincount(ring)
    used = counts > 0
    means = (np.bincount(ring, values)[used] / counts[used] for values in (roughness, gain))
    return *means, counts[used]  # type: ignore[return-value]
