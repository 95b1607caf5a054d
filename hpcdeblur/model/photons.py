"""An image of photon counts: on disk, and a part of it in memory."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import normalise_psf
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.types import Array, Region, Sliceable

#: No pixel expects fewer counts than this, so that no photon is impossible.
LEAST_BACKGROUND = 1e-6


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


def deviance(counts: Array, expected: Array) -> float:
    """Twice the log-likelihood by which these expected counts fall short of a perfect fit."""
    lit = counts > 0
    seen = counts[lit].astype(np.float64)
    excess = expected.sum(dtype=np.float64) - seen.sum()
    return 2 * float(np.sum(seen * np.log(seen / expected[lit])) + excess)
