"""Simulated fields of stars, whose PSF is known at every place."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

_SUBPIXELS = (np.arange(5) - 2) / 5


def gaussian(fwhm):
    return lambda y, x: np.exp(-np.log(16) * (y**2 + x**2) / fwhm**2)


def moffat(fwhm, power=2.5, stretch=1.0):
    def light(y, x):
        along, across = (0.6 * y + 0.8 * x) / stretch, 0.8 * y - 0.6 * x
        return (1 + 4 * (2 ** (1 / power) - 1) * (along**2 + across**2) / fwhm**2) ** -power

    return light


def airy(fwhm):
    def light(y, x):
        phase = np.maximum(3.2327 * np.hypot(y, x) / fwhm, 1e-9)
        return (2 * special.j1(phase) / phase) ** 2

    return light


def coma(fwhm):
    """A core with a wider flare to one side, about its centroid under a window of its width."""
    core, flare = gaussian(fwhm), gaussian(1.8 * fwhm)

    def light(y, x):
        return core(y, x) + 0.2 * flare(y - 0.3 * fwhm, x - 0.5 * fwhm)

    points, centre = np.mgrid[-3:3:61j, -3:3:61j] * fwhm, np.zeros(2)
    for _ in range(30):
        weights = light(*points) * core(*(points - centre[:, None, None]))
        centre = np.sum(points * weights, axis=(1, 2)) / weights.sum()
    return lambda y, x: light(y + centre[0], x + centre[1])


def on_pixels(light, half, centre=(0.0, 0.0)):
    """The light that falls in each pixel of a square, with sum 1."""
    y, x = (np.add.outer(np.arange(-half, half + 1) - at, _SUBPIXELS).ravel() for at in centre)
    values = light(y[:, None], x).reshape(2 * half + 1, 5, 2 * half + 1, 5).sum(axis=(1, 3))
    return values / values.sum()


def relative_error(psf, truth):
    """The L2 distance over the truth's norm. The truth is the larger, and is not cropped."""
    margin = (len(truth) - len(psf)) // 2
    return np.linalg.norm(np.pad(psf, margin) - truth) / np.linalg.norm(truth)


@dataclass(frozen=True)
class StarField:
    """Stars at random places, with fluxes spread evenly in magnitude, and photon noise.

    ``light`` gives the PSF's profile from the row and column, as shares of the image's side.
    """

    light: Callable
    side: int = 512
    count: int = 100
    fluxes: tuple[float, float] = (2e3, 2e5)
    sky: float = 200.0
    half: int = 30

    def psf(self, row=0.5, column=0.5):
        return on_pixels(self.light(row, column), self.half)

    def image(self, rng, flawed=False):
        """Flaws are vignetting, galaxies, close pairs, saturation, hot pixels and cosmic rays."""
        scene = np.zeros((self.side + 2 * self.half + 1,) * 2)
        for index in range(self.count + flawed * self.count // 3):
            place = rng.uniform(0, self.side - 1, 2)
            light = self.light(*place / self.side)
            flux = np.exp(rng.uniform(*np.log(self.fluxes)))
            if index >= self.count:
                light, flux = _impostor(index % 3, light, flux, rng)
            row, column = pixel = np.rint(place).astype(int)
            stamp = flux * on_pixels(light, self.half, place - pixel)
            scene[row : row + len(stamp), column : column + len(stamp)] += stamp
        scene = scene[self.half : -self.half - 1, self.half : -self.half - 1]
        rows, columns = np.indices(scene.shape) / self.side
        sky = self.sky * (
            1 + flawed * (columns - 2 * ((rows - 0.5) ** 2 + (columns - 0.5) ** 2) / 1.5)
        )
        image = rng.poisson(scene + sky) + rng.normal(0, 3, scene.shape)
        if not flawed:
            return image
        level = 0.7 * self.fluxes[1] * self.psf().max()
        image += (rng.random(image.shape) < 0.002) * rng.uniform(0, level, image.shape)
        for row, column in rng.integers(0, self.side - 6, (self.count // 5, 2)):
            steps = np.arange(6)
            image[row + steps * rng.integers(3) // 2, column + steps] += rng.uniform(0, level)
        return np.minimum(image, level)


def _impostor(kind, star, flux, rng):
    size = rng.uniform(1.3, 2.5)
    offsets = np.arange(0, 30, 0.05)
    apart = 2 * offsets[np.argmax(star(0, offsets) < star(0, 0) / 2)] * rng.uniform(0.5, 1.5)
    if kind == 0:
        return (lambda y, x: star(y / size, x / 1.3)), flux
    if kind == 1:
        return (lambda y, x: star(y, x) + 0.5 * star(y - 0.6 * apart, x + 0.8 * apart)), flux
    return star, 100 * flux
