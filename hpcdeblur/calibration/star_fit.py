"""The posterior of a PSF that may vary over the field, given cut-outs of stars.

Notes
-----
A star's pixels are its flux times the effective PSF at their offsets from its centre (Anderson and
King, 2000). Stars fall anywhere within a pixel, so together they resolve even an undersampled PSF.
It is a cubic spline whose coefficients are polynomials in the field position, as PSFEx's pixels
are (Bertin, 2011). The knots spread out towards the wings.

The prior is a Moffat envelope times a Matérn process. Each degree of the polynomial has its own
amplitude, found by MacKay's (1992) updates, so variation that the stars do not show is shrunk
away. The PSF, the stars' fluxes and centres, and the pixels' weights are fitted in turn.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import interpolate, linalg, sparse, stats

from hpcdeblur.calibration.stars import Stars, moffat
from hpcdeblur.calibration.surfaces import exponents
from hpcdeblur.errors import InputError
from hpcdeblur.model.types import Array, Shape

_ROUNDS = 8
#: In FWHMs: the knots' spacing at the centre, the radius from which it grows, the prior's length.
_SPACING, _BEND, _LENGTH_SCALE = 0.28, 2.0, 1.2
#: The fewest stars for a polynomial of degree 1, 2 and 3.
_STARS_FOR_DEGREE = (8, 20, 50)
#: Only this many of the prior's largest modes vary over the field.
_VARYING_MODES = 64
#: No pixel is trusted to better than this share of its light.
_BEST_ACCURACY = 0.005
_OUTLIER_SDS = 4
#: Relative to a typical star: its residuals beyond the sky's noise, and their smooth part.
_MOST_MISFITS = (0.5, 0.2)


class Splines:
    """Cubic B-splines along one axis, evenly spaced in ``asinh(offset / bend)``."""

    def __init__(self, fwhm: float, reach: float) -> None:
        self.fwhm, self._bend = fwhm, _BEND * fwhm
        end = math.asinh(reach / self._bend)
        side = math.ceil(end * self._bend / max(_SPACING * fwhm, 0.4))
        knots = np.arange(-side - 3, side + 4) * end / side
        self._places, self._reach = knots[2:-2], reach
        self.count = len(self._places)
        self._splines = interpolate.BSpline(knots, np.eye(self.count), 3)

    def values(self, offsets: Array) -> Array:
        """With a last axis for the splines."""
        return self._splines(self._stretched(offsets))

    def slopes(self, offsets: Array) -> Array:
        return self._splines(self._stretched(offsets), 1) / np.hypot(offsets, self._bend)[..., None]

    def images(self, coefficients: Array, half: int) -> Array:
        """For a stack of coefficients, with the centre on the middle pixel."""
        basis = self.values(np.arange(-half, half + 1))
        return basis @ coefficients @ basis.T

    def normalised(self, coefficients: Array, half: int) -> Array:
        return coefficients / self.images(coefficients, half).sum(axis=(1, 2), keepdims=True)

    def profiles(self, coefficients: Array, radii: Array) -> Array:
        """The means on circles."""
        angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
        down, across = (self.values(np.outer(radii, turn(angles))) for turn in (np.sin, np.cos))
        return np.tensordot(coefficients, down.mT @ across / len(angles), ((1, 2), (1, 2)))

    def envelope(self, power: float) -> Array:
        """Roughly the coefficients of a Moffat profile."""
        offsets = self._bend * np.sinh(self._places)
        return moffat(np.hypot(offsets[:, None], offsets), self.fwhm, power)

    def prior_modes(self) -> Array:
        """A square root of the coefficients' prior covariance, with its largest column first."""
        lags = np.abs(self._places[:, None] - self._places) * 5**0.5 * _BEND / _LENGTH_SCALE
        root = linalg.cholesky((1 + lags + lags**2 / 3) * np.exp(-lags), lower=True)
        root = self.envelope(2).reshape(-1, 1) * np.kron(root, root)
        return root @ linalg.eigh(root.T @ root, driver="evd")[1][:, ::-1]

    def _stretched(self, offsets: Array) -> Array:
        return np.arcsinh(np.clip(offsets, -self._reach, self._reach) / self._bend)


class FieldModel:
    """From standardised unknowns to the spline's coefficients anywhere in the field."""

    def __init__(self, splines: Splines, shape: Shape, degree: int) -> None:
        self.splines, self._shape, self._degree = splines, shape, degree
        self._powers = exponents(degree)
        modes = splines.prior_modes()
        #: For each term of the polynomial, its modes and its part of the unknowns.
        self.modes = [modes] + [modes[:, :_VARYING_MODES].copy()] * (len(self._powers) - 1)
        sizes = [each.shape[1] for each in self.modes]
        self.parts = [slice(end - n, end) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.degrees = np.repeat(self._powers.sum(axis=1), sizes)

    def terms(self, positions: Array) -> Array:
        scaled = 2 * (positions + 0.5) / self._shape - 1
        down, across = (legendre.legvander(axis, self._degree) for axis in scaled.T)
        return down[:, self._powers[:, 0]] * across[:, self._powers[:, 1]]

    def coefficients(self, unknowns: Array, positions: Array) -> Array:
        """For each position, from one vector of unknowns or from one for each."""
        shares = zip(self.terms(positions).T, self.parts, self.modes, strict=True)
        flat = sum(term[:, None] * (unknowns[..., part] @ modes.T) for term, part, modes in shares)
        return np.reshape(flat, (len(positions), self.splines.count, -1))


class StarFit(NamedTuple):
    """A Gaussian posterior, as its mean and its precision's lower Cholesky factor.

    The rest describes the stars that were kept: their centres in the image, and for each of their
    pixels its distance from that centre, its value and model for a flux of 1, and its weight.
    """

    model: FieldModel
    mean: Array
    factor: Array
    positions: Array
    distances: Array
    values: Array
    fitted: Array
    weights: Array

    def at(self, positions: Array) -> Array:
        return self.model.coefficients(self.mean, positions)

    def draws(self, positions: Array, rng: np.random.Generator) -> Array:
        """One draw of the coefficients for each position."""
        normals = rng.standard_normal((len(self.mean), len(positions)))
        errors = linalg.solve_triangular(self.factor, normals, lower=True, trans="T")
        return self.model.coefficients(self.mean + errors.T, positions)


def fit_stars(stars: Stars, shape: Shape) -> StarFit:
    """Fit the PSF of an image of this shape, and leave out the sources that are unlike it."""
    count, side = stars.cutouts.shape[:2]
    known, data = np.isfinite(stars.cutouts), np.nan_to_num(stars.cutouts)
    splines = Splines(stars.fwhm, side // 2 + 1)
    model = FieldModel(splines, shape, int(np.searchsorted(_STARS_FOR_DEGREE, count, "right")))
    grid, centres = np.arange(side) - side // 2, stars.offsets
    terms = model.terms(stars.pixels)

    # The PSF's peak is about 1 throughout, so a star's flux is about its height.
    coefficients = np.broadcast_to(splines.envelope(4), (count, splines.count, splines.count))
    shapes = _evaluated(coefficients, *_bases(splines, grid, centres))
    fluxes = np.sum(shapes * data, axis=(1, 2)) / np.sum(shapes**2 * known, axis=(1, 2))
    precisions = np.where(model.degrees == 0, 4.0, 100.0)
    for done in range(_ROUNDS):
        weights, kept = _weights(stars, data, known, fluxes, shapes)
        bases = _bases(splines, grid, centres)
        scaled = weights * (kept * fluxes)[:, None, None]
        gram = _gram(model, terms, scaled * fluxes[:, None, None], *bases)
        sums = terms.T @ (bases[0].mT @ (scaled * data) @ bases[1]).reshape(count, -1)
        moments = np.concatenate(
            [each @ modes for each, modes in zip(sums, model.modes, strict=True)]
        )
        mean, factor, precisions = _solved(gram, moments, precisions, model.degrees)
        coefficients = model.coefficients(mean, stars.pixels)
        if done < _ROUNDS - 1:
            fluxes, centres = _moved(splines, coefficients, data, weights, grid, centres)
            # The PSF and all the stars could drift together. Their centroids say where they are.
            centres = centres - np.median((centres - stars.offsets)[kept], axis=0)
        shapes = _evaluated(coefficients, *_bases(splines, grid, centres))

    _check_alike(stars, data, known, fluxes, shapes, kept)
    down, across = (grid - centres[kept, axis, None] for axis in (0, 1))
    heights = fluxes[kept, None, None]
    return StarFit(
        *(model, mean, factor, (stars.pixels + centres)[kept]),
        distances=np.hypot(down[..., None], across[:, None]),
        values=data[kept] / heights,
        fitted=shapes[kept],
        weights=weights[kept] * heights**2,
    )


def _bases(splines: Splines, grid: Array, centres: Array) -> tuple[Array, Array]:
    return splines.values(grid - centres[:, :1]), splines.values(grid - centres[:, 1:])


def _evaluated(coefficients: Array, down: Array, across: Array) -> Array:
    return down @ coefficients @ across.mT


def _weights(
    stars: Stars, data: Array, known: Array, fluxes: Array, shapes: Array
) -> tuple[Array, Array]:
    """Each pixel's precision, which is small for an outlier, and which stars are like the rest."""
    light = fluxes[:, None, None] * shapes
    residuals, sky = data - light, stars.noises[:, None, None] ** 2
    # The gain is unknown, so the residuals at each level of light give the noise that it adds.
    levels = np.log2(1 + np.maximum(light, 0) / np.median(stars.noises))
    clean = known & (stars.neighbours**2 < sky + (0.01 * light) ** 2)
    # A neighbour's light does not average out over its pixels, so it counts for more than noise.
    variances = sky + (_BEST_ACCURACY * light) ** 2 + (1.5 * stars.fwhm * stars.neighbours) ** 2
    if clean.any():
        variances += _added_variance(levels, residuals, clean, float(np.median(sky)))
    squares = known * residuals**2 / variances
    core = known & (shapes > 0.1 * shapes.max(axis=(1, 2), keepdims=True))
    misfits = np.sum(squares * core, axis=(1, 2)) / np.maximum(core.sum(axis=(1, 2)), 1)
    kept = (fluxes > 0) & (misfits <= 4 * max(float(np.median(misfits)), 1))
    if not kept.any():
        raise _unlike()
    return known / variances / (1 + (squares / _OUTLIER_SDS**2) ** 2), kept


def _added_variance(levels: Array, residuals: Array, clean: Array, sky: float) -> Array:
    """Beyond the sky's, at each pixel. It never falls as the level rises."""
    bins = np.rint(levels[clean])
    steps, sample = np.unique(bins), residuals[clean]
    # About each bin's median, so that what the fit has yet to take up is not mistaken for noise.
    spreads = [stats.median_abs_deviation(sample[bins == step], scale="normal") for step in steps]
    added = np.maximum.accumulate(np.maximum(np.square(spreads) - sky, 0))
    return np.interp(levels, steps, added)


def _gram(model: FieldModel, terms: Array, weights: Array, down: Array, across: Array) -> Array:
    """The data's precision for the unknowns. Only splines within 3 knots of each other overlap."""
    size = model.splines.count
    one, other = np.nonzero(np.abs(np.subtract.outer(*[np.arange(size)] * 2)) <= 3)
    pairs = [basis[..., one] * basis[..., other] for basis in (down, across)]
    by_star = (pairs[0].mT @ weights @ pairs[1]).reshape(len(weights), -1)
    rows, columns = (np.add.outer(size * index, index).ravel() for index in (one, other))
    lower = np.transpose(np.tril_indices(len(model.modes)))
    sums = (terms[:, lower[:, 0]] * terms[:, lower[:, 1]]).T @ by_star
    gram = np.zeros((len(model.degrees),) * 2)
    for (i, j), entries in zip(lower, sums, strict=True):
        block = (sparse.coo_array((entries, (rows, columns))) @ model.modes[i]).T @ model.modes[j]
        gram[model.parts[i], model.parts[j]] = block
    return gram


def _solved(
    gram: Array, moments: Array, precisions: Array, degrees: Array
) -> tuple[Array, Array, Array]:
    """The posterior's mean and factor, and better prior precisions. ``gram`` is its lower half."""
    factor = linalg.cholesky(gram + np.diag(precisions), lower=True, check_finite=False)
    mean = linalg.cho_solve((factor, True), moments)
    variances = np.square(linalg.lapack.dtrtri(factor, lower=True)[0]).sum(axis=0)
    decided, squares = (np.bincount(degrees, x) for x in (1 - precisions * variances, mean**2))
    return mean, factor, np.clip(decided / np.maximum(squares, 1e-300), 1e-3, 1e9)[degrees]


def _moved(
    splines: Splines, coefficients: Array, data: Array, weights: Array, grid: Array, centres: Array
) -> tuple[Array, Array]:
    """The stars' fluxes, and their centres after a Gauss–Newton step."""
    down, across = _bases(splines, grid, centres)
    tilt_down, tilt_across = (splines.slopes(grid - centres[:, [axis]]) for axis in (0, 1))
    pairs = (down, across), (-tilt_down, across), (down, -tilt_across)
    design = np.stack([_evaluated(coefficients, *pair) for pair in pairs], axis=1)
    design = design.reshape(len(data), 3, -1)
    weighted = design * weights.reshape(len(data), 1, -1)
    moments = weighted @ data.reshape(len(data), -1, 1)
    found = (np.linalg.pinv(weighted @ design.mT, hermitian=True) @ moments)[..., 0]
    steps = found[:, 1:] / np.where(found[:, :1] > 0, found[:, :1], np.inf)
    return found[:, 0], centres + np.clip(steps, -splines.fwhm / 5, splines.fwhm / 5)


def _check_alike(
    stars: Stars, data: Array, known: Array, fluxes: Array, shapes: Array, kept: Array
) -> None:
    """Refuse the bright spots of an ordinary scene, which share no one shape."""
    light = fluxes[:, None, None] * shapes
    near = known & (shapes > 0.02) & (stars.neighbours < light / 10)
    residuals = near * (data - light)
    excess = np.sum(residuals**2 - near * stars.noises[:, None, None] ** 2, axis=(1, 2))
    # Products of neighbours hold no photon noise, but miss a misfit as sharp as hot pixels'.
    smooth = np.sum(residuals[:, 1:] * residuals[:, :-1], axis=(1, 2))
    shares = np.array([excess, smooth])[:, kept] / np.sum(light[kept] ** 2, axis=(1, 2))
    brighter = shares[:, : max(shares.shape[1] // 2, 1)]
    if (np.median(brighter, axis=1) > np.square(_MOST_MISFITS)).any():
        raise _unlike()


def _unlike() -> InputError:
    return InputError(
        "The image's bright spots share no one shape, so they are not stars or beads. Leave the "
        "others out with --region or --mask."
    )
