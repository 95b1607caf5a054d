"""The noise curve that a sample of tiles calls for: one SD, a line, or a parabola."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.types import Array
from hpcdeblur.noise.curve import Curve, Pixels
from hpcdeblur.noise.patches import Basis, PatchFit, fit_patches

SIDE = 8
_FEWEST_PATCHES, _MOST_PATCHES = 16, 2500
#: The deviance by which one more term must improve the fit.
_EVIDENCE = 30.0
#: Without a flat, no detector's response is more uneven than this. Stars can look as if it were.
_LARGEST_PATTERN = 0.1
#: Noise under this share of the image's contrast is rounding error.
_LEAST_NOISE = 3e-5


class CurveFit(NamedTuple):
    curve: Curve
    #: The least and the greatest SD, over the part of the image that shows its noise.
    sd_range: tuple[float, float]


class CurveFitter:
    """``floor`` is the curve's if it is given. With ``has_flat``, the exposure is a flat's."""

    def __init__(self, kernel: Kernel, floor: float | None, has_flat: bool) -> None:
        self._basis, self._floor, self._has_flat = Basis(kernel, SIDE), floor, has_flat

    def __call__(
        self, tiles: Sequence[Pixels], correlation: Array | None = None
    ) -> CurveFit | None:
        """None if too little of the image shows noise. ``correlation`` is by lag."""
        basis, floor = self._basis, self._floor
        energy, level, exposure, floor_scale = basis.cut(tiles, _MOST_PATCHES)
        if len(energy) < _FEWEST_PATCHES:
            return None
        spectrum = np.ones(energy.shape[1]) if correlation is None else basis.variances(correlation)
        at_most = np.mean(energy[:, :15] / spectrum[:15], axis=1)
        finest = np.median(at_most)
        least = _LEAST_NOISE**2 * (
            np.ptp(np.quantile(level, [0.25, 0.75])) ** 2 + np.median(energy)
        )
        if not finest > least:
            return None
        known = 0.0 if floor is None else floor * floor_scale

        def fit(terms: list[Array], start: Array, held: bool = False) -> PatchFit:
            """A ``held`` fit judges a curve, and lets odd patches, such as stars, opt out."""
            return fit_patches(
                energy,
                basis.scenes(energy.max() / finest, 1.0, unblurred=held),
                np.stack(terms, axis=1),
                np.pad(start, (0, len(terms) - len(start))),
                spectrum[None],
                rounds=4 if held else 10,
                known=known,
                held=held,
            )

        terms = [floor_scale if floor is None else 1 / exposure]
        best = fit(terms, np.array([finest / np.median(terms[0])]))
        if floor is None and np.median(best.weights[0] * floor_scale) < least:
            return None
        sign = -1.0 if not self._has_flat and _falls(best, level) else 1.0
        offset = float(np.quantile(sign * level, 0.002))
        light = np.maximum(sign * level - offset, 0)
        judged = fit(terms, best.weights, held=True)
        steps = {"gain": light / exposure, "pattern": light**2 / exposure}
        names = ["floor" if floor is None else "ambient"]
        if self._has_flat:
            names, terms = [*names, "ambient"], [*terms, 1 / exposure]
        for name, term in steps.items():
            start = best.weights
            if name == "gain":
                # From below, the fit is slow to take back what it has put down to the scene.
                lit = term >= np.quantile(term, 0.8)
                slope = np.median((at_most - finest)[lit]) / (np.median(term[lit]) or np.inf)
                start = np.append(np.pad(start, (0, len(terms) - 1)), max(slope, 0))
            found = fit([*terms, term], start)
            verdict = fit([*terms, term], found.weights, held=True)
            is_wild = name == "pattern" and found.weights[-1] > _LARGEST_PATTERN**2
            if verdict.evidence(judged) < _EVIDENCE or (is_wild and not self._has_flat):
                break
            best, judged, names, terms = found, verdict, [*names, name], [*terms, term]

        weights = dict(zip(names, best.weights.tolist(), strict=False))
        gain = weights.get("gain", 0.0)
        curve = Curve(floor or max(weights["floor"], least))
        if "gain" in weights:
            pattern, ambient = weights.get("pattern", 0) ** 0.5, weights.get("ambient", 0.0)
            # The sign of the gain says which way the light runs, so it must not vanish.
            curve = Curve(curve.floor, sign * max(gain, 1e-300), sign * offset, pattern, ambient)
        shown = best.counts >= min(3, np.median(best.counts))
        sds = np.sqrt(curve.variance(level, exposure, floor_scale)[shown])
        low, high = np.quantile(sds, [0.01, 0.998]).tolist()
        return CurveFit(curve, (low, high))


def _falls(fit: PatchFit, level: Array) -> bool:
    """Whether bright parts are the less noisy, as in a negative."""
    bright = level > np.median(level)
    dim, lit = (fit.variances[(fit.counts > 5) & half] for half in (~bright, bright))
    return min(len(dim), len(lit)) > 8 and np.median(lit) < 0.9 * np.median(dim)
