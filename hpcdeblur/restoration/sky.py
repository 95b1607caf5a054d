"""Star fields: how one is recognised, and the floor that keeps dark rings from round its stars.

A prior on increments frees a star's neighbours along with the star. So here no pixel may lie
below the sky, pixels on the sky are held there, and a peak's freedom grows with its height.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial.polynomial import polyvander2d
from scipy import ndimage

from hpcdeblur.calibration.tiles import PIXEL_BUDGET, informative_tiles
from hpcdeblur.model.matched import ground
from hpcdeblur.model.neighbours import running_median
from hpcdeblur.model.problem import Likelihood, Problem
from hpcdeblur.model.types import Array

#: The sky is the lowest median in windows of this side.
_WINDOW = 15
#: A peak counts as a source from this height, in noise SDs of the sky.
_LEAST_PEAK = 3.0
#: A source is a star if its sharpness is between these multiples of the PSF's.
_SHARPNESS = 0.75, 1.3
#: A star field has at least this share of stars among its sources.
_LEAST_STARS = 0.3
_TREND_ROUNDS = 8
#: A gap hides a star if its rim is everywhere this many noise SDs above the sky.
_LEAST_RIM = 10.0
#: A scene on its way to the fit may shed this multiple of the data's light.
_MOST_LIGHT = 1.3
#: A star's aperture ends about where its light falls to this many noise SDs.
_APERTURE = 4.0
#: A peak whose aperture holds less than this share of its light, as outside the frame, stays put.
_DAMPING = 0.1
#: Well under this many noise SDs, a star's flux is better left to least squares.
_BRIGHT = 10.0


def find_sky(likelihood: Likelihood) -> float | None:
    """The level of the sky in noise SDs, if a sample of the image shows points on a dark sky."""
    side = max(256, 3 * max(likelihood.blur.kernel.shape))
    levels, places, heights, sharpness = [], [], [], []
    for tile in informative_tiles(likelihood.data, likelihood.noise_map, side, PIXEL_BUDGET):
        problem = likelihood.problem(1.0, tile.region)
        psf, width = problem.blur.kernel.values, problem.blur.kernel.width
        known = ~np.isnan(tile.values)
        noise_sd = 1.0 if tile.noise_sd is None else tile.noise_sd / likelihood.noise_sd
        image, peak, halo = _bands(problem.data, width)
        relief = (image - ground(image, width)) / noise_sd
        is_source = known & (relief > _LEAST_PEAK) & (image == ndimage.maximum_filter(image, 5))
        level = image.astype(np.float64) + problem.offset / problem.noise_sd
        # Every few pixels are enough for the sky.
        sampled = known[::3, ::3]
        levels.append(level[::3, ::3][sampled])
        places.append((3 * np.argwhere(sampled) + problem.origin) / likelihood.blur.data_shape)
        heights.append(level[is_source])
        found = peak[is_source] / np.maximum(halo[is_source], 1e-6)
        star, peak, halo = _bands(np.pad(psf, round(12 * width)), width)
        sharpness.append(found * halo.flat[star.argmax()] / peak.flat[star.argmax()])
    if not sum(map(len, sharpness)):
        return None
    shares = np.concatenate(sharpness)
    is_star = (_SHARPNESS[0] < shares) & (shares < _SHARPNESS[1])
    if is_star.mean() < _LEAST_STARS:
        return None
    # Most of the frame must be nearly as dark as any of it, as a radiograph's is not.
    level = np.concatenate(levels)
    darkest, sky, middle = np.percentile(level, [1, 20, 50])
    allowed = 2 + 0.05 * (np.percentile(np.concatenate(heights)[is_star], 90) - middle)
    if middle - darkest < allowed:
        return float(sky)
    # A lens dims the corners, and the moon brightens one side.
    trend = _trend(np.concatenate(places), level)
    # So does an object's thickness, and a floor would hide the dark flaws in that.
    deepest, darkest, middle = np.percentile(level - trend, [0.02, 1, 50])
    is_sky = middle - darkest < allowed and middle - deepest < allowed + 2
    return float(np.percentile(trend, 95)) if is_sky else None


def _trend(places: Array, levels: Array) -> Array:
    """A quadratic surface of about the least absolute error, at places from 0 to 1."""
    down, across = 2 * places.T - 1
    design, weights = polyvander2d(down, across, [2, 2]), np.ones(len(levels))
    for _ in range(_TREND_ROUNDS):
        weighted = design.T * weights
        trend = design @ np.linalg.lstsq(weighted @ design, weighted @ levels)[0]
        weights = 1 / np.hypot(levels - trend, 1)
    return trend


@dataclass(frozen=True, eq=False)
class Floor:
    """The least that each pixel of a scene may be, in standard units."""

    values: Array
    #: The sky's own noise SD, without that of the stars' light.
    noise_sd: Array
    #: The sky's level in the image as a whole.
    sky: float

    @classmethod
    def beneath(cls, scene: Array, noise_sd: Array, sky: float) -> Self:
        return cls(scene, _lower_envelope(noise_sd), sky).refitted(scene)

    def refitted(self, scene: Array) -> Self:
        """Well above the sky, as on a galaxy, it rises half as fast, to leave room for dust."""
        envelope = _lower_envelope(scene)
        glow = np.maximum(envelope - self.sky, 0)
        return replace(self, values=envelope - glow * glow / (2 * glow + 20 * self.noise_sd))

    def lift(self, scene: Array) -> Array:
        return np.maximum(scene, self.values)

    def capped(self, scene: Array, problem: Problem) -> Array:
        """Dim a lifted scene wherever it sheds far more light than the data hold.

        Outside the frame the data hardly tell pixels apart, so a solve may pair a huge peak with a
        huge trough. Lifting keeps only the peak, and that would feed on itself from round to round.
        """
        blur, heights = problem.blur, (scene - self.values).astype(np.float64)
        known = 1.0 if problem.data_weights is None else problem.data_weights > 0
        seen = np.maximum(problem.data - blur.forward(self.values), 0) + self.noise_sd[blur.frame]
        allowed = np.abs(blur.adjoint(_MOST_LIGHT * known * seen.astype(np.float64)))
        shed = np.abs(blur.adjoint(known * blur.forward(heights)))
        heights *= np.divide(allowed, shed, out=np.ones_like(shed), where=shed > allowed)
        return self.values + heights.astype(np.float32)

    def variance(self, scene: Array, usual: Array, progress: float) -> Array:
        """How far each pixel may move in a round: hardly at all on the floor, and far on a peak.

        Early on, whatever is bright is free, so that a star's wings can drain into it. That must
        end, or galaxies would break up into points.
        """
        squares = np.square(scene - self.values)
        variance = 0.1 * np.square(self.noise_sd) + usual * squares / (squares + 1.5 * usual)
        variance += (0.25 * 0.05**progress) ** 2 * squares
        return variance + np.square(0.5 * self._peaks(scene))

    def flux_variance(self, scene: Array) -> Array:
        """The same for a solve that should change only the stars' fluxes."""
        heights = np.hypot(self._peaks(scene), scene - self.values)
        return np.square(0.1 * self.noise_sd) + np.square(0.2 * heights)

    def balanced(self, scene: Array, problem: Problem) -> Array:
        """Share the light that is left in the residual among the stars that shed it.

        A star between pixel centres cannot be fitted exactly above the floor, and least squares
        then misjudge its flux. This is a step of Richardson and Lucy, which keeps the total.
        """
        blur, peaks = problem.blur, self._peaks(scene).astype(np.float64)
        light, noise_sd = np.maximum(blur.forward(peaks), 0), self.noise_sd[blur.frame]
        weights = 1 / (light + _APERTURE * noise_sd)
        if problem.data_weights is not None:
            weights *= problem.data_weights > 0
        left = blur.adjoint(weights * (problem.data - blur.forward(scene.astype(np.float64))))
        held = np.maximum(blur.adjoint(weights * light), 0) + _DAMPING
        squares = np.square(blur.adjoint(light / noise_sd))
        change = np.clip(left / held, -0.1, 0.1) * squares / (squares + _BRIGHT**2)
        return scene + (peaks * change).astype(np.float32)

    def _peaks(self, scene: Array) -> Array:
        """The height of narrow peaks, but little of those that stand on something bright."""
        scene = self.lift(scene)
        peaks = scene - ndimage.grey_opening(scene, 5)
        return peaks * (peaks / (scene - self.values + self.noise_sd)) ** 3


def saturated_cores(problem: Problem, floor: Floor) -> list[tuple[Array, ...]]:
    """The scene's pixels under each small gap in the data that is bright all round."""
    if problem.data_weights is None:
        return []
    blur, cores = problem.blur, []
    gaps = np.zeros(blur.shape, bool)
    gaps[blur.frame] = problem.data_weights == 0
    # A pixel without data holds the value of the nearest that has some.
    rim = (blur.extend(problem.data) - floor.values) / floor.noise_sd
    for core in ndimage.value_indices(ndimage.label(gaps)[0], ignore_value=0).values():
        is_small = all(np.ptp(at) < k for at, k in zip(core, blur.kernel.shape, strict=True))
        if (
            is_small
            and len(core[0]) > 2
            and rim[core].min() > max(_LEAST_RIM, rim[core].max() / 10)
        ):
            cores.append(core)
    return cores


def _bands(image: Array, width: float) -> tuple[Array, Array, Array]:
    """The image lightly smoothed, and its detail at the scale of the PSF and at twice that."""
    fine, middle, coarse = (ndimage.gaussian_filter(image, n * width) for n in (0.5, 1.5, 3))
    return fine, fine - middle, middle - coarse


def _lower_envelope(image: Array) -> Array:
    return ndimage.gaussian_filter(
        ndimage.minimum_filter(running_median(image, _WINDOW), _WINDOW), 4.0
    )
