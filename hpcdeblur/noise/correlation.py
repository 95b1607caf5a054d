"""The correlation of neighbouring pixels' noise, as a mixture of shapes that detectors make."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array
from hpcdeblur.noise.curve import Curve, Pixels
from hpcdeblur.noise.patches import Basis, fit_patches

SIDE = 14
_TORUS = 32
_FEWEST_PATCHES, _MOST_PATCHES = 9, 600
_EVIDENCE = 50.0
#: A weaker correlation of neighbours is left out.
_LEAST = 0.1
#: The image is quiet if this share of it shows nothing but noise.
_QUIET = 0.3
#: The deviance for each component of noise by which a correlation must win: if the image is
#: quiet, and if texture could be all that it is.
_CLEAR_IF_QUIET, _CLEAR_IF_BUSY = 0.005, 0.03
#: In a radiograph's open beam, anything that shows by less than this deviance is noise.
_FAINTEST_OBJECT = 100.0


class Correlation(NamedTuple):
    #: By lag, on a torus.
    lags: Array
    #: The share of the image that holds next to nothing but this noise.
    quiet: float

    @property
    def neighbours(self) -> list[float]:
        """Down, and across."""
        return [float(self.lags[1, 0]), float(self.lags[0, 1])]


def fit_correlation(
    tiles: Sequence[Pixels], kernel: Kernel, curve: Curve, is_radiograph: bool
) -> Correlation | None:
    """None unless the tiles show a correlation that no scene could have made through the PSF.

    A scintillator also spreads noise over several pixels. That looks just like a faint scene, so
    it is looked for only in a radiograph with flat areas.
    """
    basis, shapes = Basis(kernel, SIDE), _shapes()
    energy, *place = basis.cut(tiles, _MOST_PATCHES)
    if len(energy) < _FEWEST_PATCHES:
        return None
    spectra = np.array([basis.variances(shape) for shape in shapes])
    variance = curve.variance(*place)
    # A scintillator spreads the light's noise, which dark parts, with their read noise, would hide.
    is_lit = variance >= np.sort(variance)[-max(len(variance) // 5, _FEWEST_PATCHES)] / 4
    energy, variance = energy[is_lit], variance[is_lit, None]
    is_slight = np.median(np.abs(fft.rfft2(kernel.values, (128, 128)))) > 0.3

    def fit(count: int, faintest: float) -> tuple[Correlation, bool]:
        given = energy, basis.scenes(np.max(energy / variance), faintest), variance
        white = fit_patches(*given, np.ones(1), spectra[:1], rounds=8)
        best = fit_patches(*given, 1.2 * white.weights, spectra[:count], rounds=14)
        found = Correlation(np.tensordot(best.spectrum, shapes[:count], 1), best.quiet)
        evidence, strength = best.evidence(white), max(found.neighbours)
        is_busy = best.quiet < _QUIET
        needed = (_CLEAR_IF_BUSY if is_busy else _CLEAR_IF_QUIET) * best.counts.sum()
        # A slight blur erases no frequency, and fine texture then looks like a strong correlation.
        is_texture = is_busy and is_slight and strength > 0.45
        return found, evidence > max(_EVIDENCE, needed) and strength > _LEAST and not is_texture

    if is_radiograph:
        found, is_clear = fit(len(shapes), _FAINTEST_OBJECT)
        if found.quiet > _QUIET:
            return found if is_clear else None
    found, is_clear = fit(len(shapes) - 1, 0.0)
    return found if is_clear else None


def _shapes() -> Array:
    """White noise first. Then resampling's, and blurs of the noise. The widest is last."""
    lags = np.abs(fft.fftfreq(_TORUS, 1 / _TORUS))
    white, shared = 1.0 * (lags == 0), np.maximum(1 - lags / 2, 0)
    narrow, wide = (np.exp(-((lags / (2 * sd)) ** 2)) for sd in (0.8, 1.4))
    pairs = [(down, across) for down in (white, shared) for across in (white, shared)]
    pairs += [(white, narrow), (narrow, white), (narrow, narrow), (wide, wide)]
    return np.array([np.outer(*pair) for pair in pairs])
