"""The likelihood of small patches under noise plus a blurred scene of unknown kind.

Notes
-----
Noise is measured in patches' principal components, as by Pyatykh, Hesser and Zheng (2013), but the
components come from the PSF. Component ``k`` of patch ``j`` has the variance ``σ_j² (N_k + S_gk)``.
``N`` is the noise's spectrum. ``g`` is one of a grid of scenes, rough or smooth, faint or strong,
over which the likelihood is summed. Texture thus raises only the components that the PSF lets
through, and is not taken for noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, optimize

from hpcdeblur.model.fourier import laplacian_response
from hpcdeblur.model.kernel import Kernel, transfer
from hpcdeblur.model.types import Array
from hpcdeblur.noise.curve import Pixels

#: The power of the frequency by which a scene's spectrum falls, and its own softness in pixels.
_SCENES = (0, 0), (1, 0), (2, 0), (3, 0), (0, 0.8), (2, 0.8), (0, 1.5), (3, 1.5)
_STRENGTHS = 0.4 * 2.5 ** np.arange(26)
_TORUS = 128, 128
#: The shares of a patch that may be missing, and at the image's darkest or brightest value.
_MOST_MISSING, _MOST_CLIPPED = 0.15, 0.06
#: The most variance that a filled pixel's error may have, over its patch's noise.
_MOST_DOUBT = 20.0
#: A patch whose noise is this many standard errors from the model's has half its weight.
_ROBUST = 5.0
#: The most by which one patch may favour one model over another, as a deviance.
_LOUDEST_VOTE = 30.0


class Patches(NamedTuple):
    """Each patch's squared components, and its means of what `Curve.variance` takes."""

    energy: Array
    level: Array
    exposure: Array
    floor_scale: Array


class Basis:
    """The principal components of a blurred square, less the polynomials of degree 2."""

    def __init__(self, kernel: Kernel, side: int) -> None:
        rows, columns = np.indices((side, side)).reshape(2, -1)
        self._side, self._lags = side, (rows[:, None] - rows, columns[:, None] - columns)
        powers = [rows**i * columns**j for i in range(3) for j in range(3 - i)]
        free = linalg.null_space(np.array(powers, float))
        gain = np.abs(transfer(kernel, _TORUS, np.dtype(np.float64))) ** 2
        roughness = laplacian_response(_TORUS) + 1e-3
        waves = np.meshgrid(fft.fftfreq(_TORUS[0]), fft.rfftfreq(_TORUS[1]), indexing="ij")
        # Slightly lopsided, so that no component mixes rows with columns.
        usual = fft.irfft2(gain / (roughness + waves[0] ** 2))[self._lags]
        self._vectors = free @ linalg.eigh(free.T @ usual @ free)[1]

        spectra = [roughness ** (-p / 2) * np.exp(-(sd**2) * roughness) for p, sd in _SCENES]
        # Lines and edges along the axes, which would pass for noise that is correlated one way.
        spectra += [np.exp(-((w / 0.025) ** 2)) / roughness**p for w in waves for p in (0, 1)]
        shapes = np.maximum([self.variances(fft.irfft2(gain * each)) for each in spectra], 1e-30)
        self._shapes = shapes / shapes.max(axis=1, keepdims=True)

    def variances(self, covariance: Array) -> Array:
        """Of each component, for a stationary field with this covariance at each lag."""
        return np.sum(self._vectors * (covariance[self._lags] @ self._vectors), axis=0)

    def scenes(self, strongest: float, faintest: float = 0.0, unblurred: bool = False) -> Array:
        """The grid ``S``, whose first row is no scene at all.

        ``faintest`` is the least deviance by which a scene shows above the noise. ``unblurred``
        adds white scenes, which stand for whatever fits no other.
        """
        white = np.ones_like(self._shapes[0])
        shapes = np.vstack([self._shapes, white]) if unblurred else self._shapes
        strengths = _STRENGTHS[: np.searchsorted(_STRENGTHS, max(strongest, 100)) + 1]
        grid = (strengths[:, None, None] * shapes).reshape(-1, len(white))
        return np.vstack([0 * white, grid[np.sum(grid - np.log1p(grid), axis=1) >= faintest]])

    def cut(self, tiles: Sequence[Pixels], most: int) -> Patches:
        """Up to ``most`` patches that are neither constant nor clipped, from dark to bright."""
        side = self._side

        def squares(images: list[Array]) -> Array:
            views = (sliding_window_view(each, (side, side))[::side, ::side] for each in images)
            return np.concatenate([view.reshape(-1, side * side) for view in views])

        values = squares([tile.filled[0] for tile in tiles])
        missing = squares([np.isnan(tile.values) for tile in tiles]).mean(axis=1)
        clipped = np.mean((values == values.min()) | (values == values.max()), axis=1)
        usable = (missing <= _MOST_MISSING) & (clipped <= _MOST_CLIPPED) & (np.ptp(values, 1) > 0)
        quietest, means = self._vectors[:, : self._vectors.shape[1] // 6], values.mean(axis=1)
        # The error of filling a gap amid detail, such as a star's core, would pass for noise.
        doubt = squares([tile.filled[1] for tile in tiles]).max(axis=1)
        usable &= doubt <= _MOST_DOUBT * np.mean(
            ((values - means[:, None]) @ quietest) ** 2, axis=1
        )
        kept = np.flatnonzero(usable)
        if len(kept) > most:
            kept = kept[_spread(means[kept], most)]
        detail = values[kept] - means[kept, None]
        # The components that show the noise lie mostly in the middle of the patch.
        middle = np.mean(quietest**2, axis=1)
        return Patches(
            (detail @ self._vectors) ** 2 / (1 - missing[kept, None]),
            means[kept] + detail @ middle,
            squares([tile.exposure for tile in tiles])[kept] @ middle,
            squares([tile.floor_scale for tile in tiles])[kept] @ middle,
        )


def _spread(levels: Array, count: int) -> Array:
    """Indices that are spread half by rank and half by brightness, since bright parts are rare."""
    order = np.argsort(levels, kind="stable")
    heights = levels[order] - levels[order[0]]
    places = np.linspace(0, 1, len(order)) + np.sqrt(heights / (heights[-1] or 1))
    picked = np.searchsorted(places, (np.arange(count) + 0.5) / count * places[-1])
    return order[np.unique(picked)]


class PatchFit(NamedTuple):
    #: Of the variance's terms, and of the spectra.
    weights: Array
    spectrum: Array
    #: For each patch: its deviance, the variance that it alone suggests, and how many of its
    #: components show the noise.
    deviances: Array
    variances: Array
    counts: Array
    #: The share of the patches that hold next to nothing but noise.
    quiet: float

    def evidence(self, simpler: "PatchFit") -> float:
        """The deviance by which this fit is the better."""
        votes = np.clip(simpler.deviances - self.deviances, -_LOUDEST_VOTE, _LOUDEST_VOTE)
        return float(votes.sum())


def fit_patches(
    energy: Array,
    scenes: Array,
    terms: Array,
    weights: Array,
    spectra: Array,
    *,
    rounds: int,
    known: Array | float = 0.0,
    held: bool = False,
) -> PatchFit:
    """Fit ``σ² = known + terms @ weights``, whose first term is positive, starting as given.

    With several ``spectra``, fit their mixture and the scale of ``σ²`` instead. With ``held``,
    fit only how common each scene is. Each round is a step of EM and one of Fisher scoring.
    """
    spectrum = np.ones(len(spectra))
    spectrum[0] = max(len(spectra) - 1, 1)
    spectrum /= spectrum.sum()
    shares = np.full(len(scenes), 0.7 / len(scenes))
    shares[0] = 0.3
    for _ in range(rounds):
        variance, noise = known + terms @ weights, spectrum @ spectra
        scaled = np.minimum(energy / variance[:, None], 1e15).astype(np.float32)
        inverse = (1 / (noise + scenes)).astype(np.float32)
        # In place, since this is most of the work: minus half the deviance, and then its exp.
        belief = scaled @ (-0.5 * inverse.T)
        belief += (np.log(shares) + np.log(inverse).sum(axis=1) / 2).astype(np.float32)
        best = belief.max(axis=1, keepdims=True)
        belief -= best
        np.exp(np.maximum(belief, -25, out=belief), out=belief)
        total = belief.sum(axis=1, keepdims=True)
        belief /= total
        deviances = energy.shape[1] * np.log(variance) - 2 * (best + np.log(total))[:, 0]
        shares = (belief.sum(axis=0) + 0.05) / (len(energy) + 0.05 * len(scenes))

        information = belief @ inverse**2
        score = scaled * information - belief @ inverse
        counts = information @ noise**2 + 1e-9
        excess = score @ noise / counts
        variances = variance * (1 + excess)
        errors = np.log1p(np.maximum(excess, -0.9)) * np.sqrt(counts / 2)
        trust = 1 / (1 + (errors / _ROBUST) ** 4)
        if len(spectra) > 1:
            sure = trust @ information + 1e-12
            found = _scoring_step(spectra.T, noise + trust @ score / sure, sure, spectrum)
            spectrum, weights = found / found.sum(), weights * found.sum()
        elif not held:
            sure = trust * counts * (np.median(variance) / variance) ** 2
            weights = _scoring_step(terms, variances - known, sure, weights)
    quiet = np.mean(belief @ np.log1p(scenes / noise).mean(axis=1) < 0.05)
    return PatchFit(weights, spectrum, deviances, variances, counts, float(quiet))


def _scoring_step(design: Array, values: Array, sure: Array, previous: Array) -> Array:
    """Weighted least squares with no negative weight. The first falls at most tenfold."""
    design, values = design * np.sqrt(sure)[:, None], values * np.sqrt(sure)
    least = np.eye(len(previous))[0] * previous[0] / 10
    values = values - design @ least
    sizes, size = np.linalg.norm(design, axis=0) + 1e-300, np.linalg.norm(values) + 1e-300
    return least + optimize.nnls(design / sizes, values / size, maxiter=500)[0] * size / sizes
