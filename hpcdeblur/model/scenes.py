"""A synthetic radiograph: a calibration target, and the blur and noise of its detector."""

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array, Region

#: The reference problem's noise, from Adams (2019): λ = 9000.
REFERENCE_NOISE_SD = 9000**-0.5


def reference_psf(width: int = 33) -> Array:
    """The Moffat profile ``(1 + (r/s)²)⁻²`` that falls to 1% of its peak at the array's edge."""
    radius = np.hypot(*(np.indices((width, width)) - width // 2))
    psf = (1 + (radius / (5.33 * (width - 1) / 32)) ** 2) ** -2
    return psf / psf.sum()


def calibration_target(size: int, region: Region | None = None) -> Array:
    """Transmission, between 0 and 1, through a step wedge, a layered cylinder and an L.

    ``region`` picks pixels of the ``size`` × ``size`` frame, and may reach beyond it: the wedge and
    the L do.
    """
    rows, columns = region or (slice(0, size), slice(0, size))
    down = (np.arange(rows.start, rows.stop)[:, None] + 0.5) / size
    across = (np.arange(columns.start, columns.stop) + 0.5) / size

    steps = np.clip(np.floor(across * 9 + 0.9) + 1, 1, 10)
    depth = 0.22 * steps * ((down > 0.08) & (down < 0.3))

    # Each layer adds its chord times the change in attenuation. The bore widens in three steps.
    bore = 0.02 + 0.018 * np.clip(np.floor((down - 0.4) / 0.17), 0, 2)
    layers = (0.2, 2.0), (0.15, 3.5), (0.1, -2.5), (bore, -3.0)
    for radius, attenuation in layers:
        chord = 2 * np.sqrt(np.maximum(np.square(radius) - (across - 0.28) ** 2, 0))
        depth = depth + attenuation * chord * ((down > 0.4) & (down < 0.91))

    notch = (down < 0.72) & (across > 0.76)
    depth = depth + 4.0 * ((down > 0.44) & (across > 0.58) & ~notch)
    return 0.92 * np.exp(-depth)


def radiograph(size: int, psf: Array, noise_sd: float, seed: int = 0) -> tuple[Array, Array]:
    """The target as a detector sees it, and the truth, both float32.

    The scene that is blurred is larger than the frame, so light enters from outside it.
    """
    rng, kernel = np.random.default_rng(seed), Kernel(psf)
    blurred, truth = np.empty((2, size, size), np.float32)
    for start in range(0, size, 512):
        band = slice(start, min(start + 512, size))
        blur = Blur(kernel, (band.stop - start, size))
        (above, below), (left, right) = blur.margins
        region = slice(start - above, band.stop + below), slice(-left, size + right)
        scene = calibration_target(size, region)
        blurred[band] = blur.forward(scene) + rng.normal(0, noise_sd, blur.data_shape)
        truth[band] = scene[blur.frame]
    return blurred, truth
