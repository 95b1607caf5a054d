"""An image of photon counts: on disk, and a part of it in memory."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import normalise_psf
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.types import Array, Region, Sliceable

#: No pixel expects fewer counts than this, so that no photon is impossible.
LEAST_BACKGROUND = 1e-6


def check_background(background: float | Array) -> None:
    if not (np.isfinite(background).all() and np.min(background) >= 0):
        raise InputError("The background must be finite and not negative. Give it in counts.")


def without_negatives(psf: Array) -> Array:
    """A PSF that is a probability, as it must be for photons."""
    return normalise_psf(np.maximum(psf, 0))


@dataclass(frozen=True, eq=False)
class Photons:
    """``counts ~ Poisson(exposure · rate)``, with ``rate = blur(scene) + background``.

    A pixel without data has no counts and no exposure. The arrays are float32.
    """

    counts: Array
    exposure: Array
    background: Array
    blur: Blur

    @cached_property
    def sensitivity(self) -> Array:
        """The counts that a unit of light in each pixel of the scene is expected to give."""
        return np.maximum(self.blur.adjoint(self.exposure.astype(np.float64)), 0)

    @cached_property
    def lit(self) -> Array:
        """The flat indices of the pixels that hold photons."""
        return np.flatnonzero(self.counts).astype(np.int32)

    def rate(self, scene: Array) -> Array:
        return np.maximum(self.blur.forward(scene), 0) + self.background


@dataclass(frozen=True, eq=False)
class PhotonLikelihood(Likelihood):
    """``counts ~ Poisson(exposure · blur(scene) + background)``, read when sliced.

    Its ``data`` are the counts less the background, over the exposure.
    """

    counts: Sliceable = field(kw_only=True)
    exposure: Sliceable = field(kw_only=True)
    background: Sliceable = field(kw_only=True)

    def expected(self, region: Region, blurred: Array) -> Array:
        """The mean counts, or NaN where there are no data."""
        background = np.maximum(self.background[region], LEAST_BACKGROUND)
        counts = self.exposure[region] * np.maximum(blurred, 0) + background
        return np.where(np.isfinite(self.counts[region]), counts, np.nan)

    def standardise(self, region: Region, blurred: Array) -> Array:
        rng = np.random.default_rng([region[0].start, region[1].start])
        return quantile_residual(rng, self.counts[region], self.expected(region, blurred))

    def photons(self, region: Region) -> Photons:
        """For a scene in units of ``noise_sd``."""
        counts = np.asarray(self.counts[region], np.float32)
        known = np.isfinite(counts)
        exposure = np.where(known, self.exposure[region] * np.float64(self.noise_sd), 1)
        background = np.where(known, np.maximum(self.background[region], LEAST_BACKGROUND), 1)
        return Photons(
            np.where(known, counts, 0),
            (known * exposure).astype(np.float32),
            (background / exposure).astype(np.float32),
            self.blur.part(region),
        )


def quantile_residual(rng: np.random.Generator, counts: Array, expected: Array) -> Array:
    """The normal value with a count's probability, spread at random over the count's own share.

    It is exactly standard normal for Poisson counts (Dunn and Smyth, 1996).
    """
    counts = counts.astype(np.float64)
    own = np.exp(special.xlogy(counts, expected) - expected - special.gammaln(counts + 1))
    own *= rng.random(counts.shape)
    # Each side is measured from its own tail, which keeps the digits there.
    is_high = counts > expected
    tail = special.pdtr(counts, expected) - own
    tail[is_high] = special.pdtrc(counts[is_high], expected[is_high]) + own[is_high]
    return np.where(is_high, -1, 1) * special.ndtri(np.clip(tail, 1e-300, 1 - 1e-16))


def deviance(counts: Array, expected: Array) -> float:
    """Twice the log-likelihood by which these expected counts fall short of a perfect fit."""
    lit = counts > 0
    seen = counts[lit].astype(np.float64)
    excess = expected.sum(dtype=np.float64) - seen.sum()
    return 2 * float(np.sum(seen * np.log(seen / expected[lit])) + excess)
