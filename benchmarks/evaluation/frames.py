"""Small random frames, drawn from scenes × PSFs × detectors, with no fault of their own."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from evaluation import detectors, phantoms
from hpcdeblur.model import shapes

#: Scenes are drawn so many times finer than the pixels, and binned.
_FINE = 3


def _smooth(rng, side, sd):
    field = ndimage.gaussian_filter(rng.standard_normal((side, side)), sd)
    return field / field.std()


def _binned(fine):
    return fine.reshape(len(fine) // _FINE, _FINE, -1, _FINE).mean(axis=(1, 3))


def _landscape(rng, side):
    blobs = ndimage.zoom(_smooth(rng, side, 7), _FINE, order=1) > 0
    return np.maximum(0.45 + 0.35 * _binned(blobs) + 0.07 * _smooth(rng, side, 1.5), 0)


def _objects(rng, side):
    return _binned(phantoms.shapes(_FINE * side, int(rng.integers(1 << 30))))


def _stars(rng, side):
    """Each is shared among four pixels. Half of the skies are black."""
    fine = np.zeros((_FINE * side, _FINE * side))
    count = int(10 ** rng.uniform(1, 2.5))
    fine[tuple(rng.integers(len(fine), size=(2, count)))] = 10 ** rng.uniform(1, 3, count)
    return _binned(ndimage.uniform_filter(fine, _FINE)).clip(0) + rng.choice([0, 0.02])


#: Each has values of about 0 to 1.
SCENES = {
    "landscape": _landscape,
    "objects": lambda rng, side: 0.2 + 0.8 * _objects(rng, side),
    "objects on black": _objects,
    "stars": _stars,
    "texture": lambda rng, side: np.exp(0.4 * _smooth(rng, side, rng.uniform(0.5, 4))) / 2,
}
#: Each takes a width like a Gaussian's SD.
PSFS = {
    "gaussian": shapes.gaussian,
    "elongated": lambda width: shapes.gaussian(width, 1.6 * width),
    "moffat": lambda width: shapes.moffat(2.2 * width, 3.5),
    "disc": lambda width: shapes.disc(1.8 * width),
    "streak": lambda width: np.ones((1, 2 * round(1.5 * width) + 1)),
}


def _camera(rng, light):
    frame, sds = detectors.expose(rng, 10 ** rng.uniform(3, 4.5) * light, 2.0, 3.0, 100.0)
    return frame.round(), sds


def _counts(rng, light):
    mean = 10 ** rng.uniform(-0.3, 3.5) * light
    return rng.poisson(mean).astype(float), np.sqrt(mean + 0.1)


def _emccd(rng, light):
    mean = 10 ** rng.uniform(0.5, 2.5) * light
    frame = rng.gamma(rng.poisson(mean), 30.0) + rng.normal(500, 6, light.shape)
    return frame.round(), np.sqrt(1800 * mean + 36)


def _eight_bit(rng, light):
    sd = rng.uniform(0.5, 5)
    frame = 220 * light / light.max() + rng.normal(0, sd, light.shape)
    return frame.round().clip(0, 255), np.full(light.shape, sd)


def _correlated(rng, light):
    sds = np.sqrt(10 ** rng.uniform(-5, -3) * (light + 0.05))
    kind = rng.choice(list(detectors.CORRELATIONS))
    return light + sds * detectors.correlated_noise(rng, light.shape, kind), sds


def _denoised(rng, light):
    sd = 10 ** rng.uniform(1, 2)
    frame = 4000 * light + sd * _smooth(rng, len(light), rng.uniform(0.6, 2))
    return frame.round(), np.full(light.shape, sd)


def _noise_free(rng, light):
    frame = rng.choice([light, light.astype(np.float32), (200 * light).round()])
    return frame, np.full(light.shape, 10 ** rng.uniform(-8, -2))


#: Each gives a frame, and the noise SDs that a careful user would give with it.
DETECTORS = {
    "camera": _camera,
    "counts": _counts,
    "emccd": _emccd,
    "8-bit": _eight_bit,
    "correlated": _correlated,
    "denoised": _denoised,
    "noise-free": _noise_free,
}


class Frame(NamedTuple):
    data: np.ndarray
    noise_sd: np.ndarray
    scene: str
    psf: str
    detector: str
    width: float

    def kernel(self, times=1.0):
        """The PSF, at so many times its true width."""
        values = PSFS[self.psf](times * self.width)
        return values / values.sum()


def draw_frame(seed, scene=None, psf=None, detector=None, side=160):
    """Whatever is not named is drawn at random."""
    rng = np.random.default_rng(seed)
    scene, psf, detector = (
        name or str(rng.choice(list(kinds)))
        for name, kinds in ((scene, SCENES), (psf, PSFS), (detector, DETECTORS))
    )
    frame = Frame(None, None, scene, psf, detector, rng.uniform(0.9, 2.4))
    kernel = frame.kernel()
    light = signal.fftconvolve(SCENES[scene](rng, side + max(kernel.shape)), kernel, "valid")
    # The transform's rounding would be light on a black ground.
    light = np.where(light > 1e-12, light, 0)[:side, :side]
    data, sds = DETECTORS[detector](rng, light)
    return frame._replace(data=data, noise_sd=sds)


def with_hot_pixels(data, share, seed=0):
    rng = np.random.default_rng(seed)
    heights = np.ptp(data) * rng.uniform(0.3, 10, data.shape)
    return data + (rng.random(data.shape) < share) * heights
