"""Simulated detectors and star fields, whose noise is known."""

import numpy as np
from scipy import signal

#: Filters that each give neighbours a correlation of 0.3.
CORRELATIONS = {
    "blur": np.array([0.1574, 1, 0.1574]),
    "resampling": np.array([1, 1 / 3]),
    "afterglow": 0.3 ** np.arange(8),
}


def correlated_noise(rng, shape, kind):
    """Of SD 1."""
    taps = np.outer(CORRELATIONS[kind], CORRELATIONS[kind])
    white = rng.standard_normal(np.add(shape, taps.shape) - 1)
    return signal.convolve2d(white, taps / np.linalg.norm(taps), "valid")


def expose(rng, light, gain=1.0, read_sd=3.0, offset=0.0):
    """A frame of counted photons, and its noise SD."""
    light = np.maximum(light, 0)
    frame = gain * rng.poisson(light / gain) + rng.normal(offset, read_sd, light.shape)
    return frame, np.sqrt(gain * light + read_sd**2)


def star_field(rng, side, count, profile, sky=100.0):
    """Stars of 10² to 10⁶ counts anywhere within their pixels, and the PSF.

    ``profile`` gives a star's brightness from the square of the distance.
    """
    rows, columns = np.indices((side, side))
    psf = profile((rows[:21, :21] - 10) ** 2 + (columns[:21, :21] - 10) ** 2)
    light = np.full((side, side), sky)
    for row, column in rng.uniform(0, side, (count, 2)):
        flux = 10 ** rng.uniform(2, 6)
        light += flux / psf.sum() * profile((rows - row) ** 2 + (columns - column) ** 2)
    return light, psf / psf.sum()


#: Both have a FWHM of 2.5 pixels.
STARS = {
    "Gaussian": lambda square: 0.5 ** (square / 1.25**2),
    "Moffat": lambda square: (1 + (2**0.4 - 1) * square / 1.25**2) ** -2.5,
}


def tracks(rng, shape, count):
    """Straight tracks 4 to 12 pixels long, of 10 to 200 noise SDs."""
    image = np.zeros(shape)
    for _ in range(count):
        centre, angle = rng.uniform(8, np.array(shape) - 8), rng.uniform(0, np.pi)
        steps = np.linspace(-1, 1, 40) * rng.uniform(2, 6)
        path = centre[:, None] + np.outer([np.sin(angle), np.cos(angle)], steps)
        image[tuple(np.rint(path).astype(int))] = 10 ** rng.uniform(1, 2.3)
    return image
