"""Pixels that no scene could have made through the PSF: hot, dead or struck, alone or together.

Notes
-----
Pixels that stand out from a median are *suspects*. A small window is explained as noise, a blurred
Gaussian scene, and a blurred point at each suspect, bright or dark as the suspect is. The scene's
strength and the noise's are fitted to the window's other pixels, so no outlier can inflate them.
Suspects are then left out one by one, as long as that lowers the misfit by more than chance would.
A star costs nothing to explain, and so stays. A hit lacks the skirt that the PSF would have given
it, which is the idea of L.A.Cosmic (van Dokkum, 2001).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage

from hpcdeblur.model.fourier import laplacian_response
from hpcdeblur.model.kernel import Kernel, cache_by_size
from hpcdeblur.model.neighbours import fill, median_along, running_median
from hpcdeblur.model.types import Array, Shape

#: How far around a pixel its verdict looks.
REACH = 48
#: In noise SDs: a suspect, an outlier among many, one that chance makes once in ten million
#: pixels, and one that not even skewed noise makes.
_SUSPECT_SDS, COMMON_SDS, _OUTLIER_SDS, GROSS_SDS = 2.5, 3.7, 5.3, 10.0
#: Points may be sharper than the PSF, by lying between pixels or by an error in it. So they are
#: also tried as Gaussians, with this share of its width. Stars with a FWHM of 2.4 pixels, or this
#: SD, are safe whatever the PSF.
_SHARPER, SAFE_WIDTH = 0.85, 1.0
#: The share of its light by which a real star may miss the model. Where hits are common, what is
#: doubtful is more likely one of them, and the second holds.
_PSF_ERRORS = 0.25, 0.15
#: The median's side. Patches up to half as wide can be found.
_WINDOW = 11
#: Rows and columns are also judged in stretches of this length.
_LINE = 31
#: The scene's variance over the noise's.
_STRENGTHS = np.append(0, np.geomspace(1, 1e7, 9))


def find_outliers(
    values: Array,
    kernel: Kernel,
    variance: Callable[[Array], Array] | Array | float,
    *,
    origin: Shape = (0, 0),
    sds: float = _OUTLIER_SDS,
    widest: float = SAFE_WIDTH,
) -> Array:
    """NaN marks a pixel without data. ``variance`` is the least noise, maybe by level of light.

    ``origin`` is where the values lie in the whole image, so that its parts agree. Whatever is as
    blunt as a Gaussian with the SD ``widest`` is kept, even if the PSF is wider.
    """
    found, near = np.zeros(values.shape, bool), np.isfinite(values)
    near = judged = near & ~_skirts_of_gaps(values, kernel)
    # A second look finds what lay in the glare of a brighter hit.
    for _ in range(2):
        if near.any():
            rest = np.where(found, np.nan, values)
            new = judged & _search(rest, near, (kernel, widest), variance, origin, sds)
            found, near = found | new, judged & ndimage.maximum_filter(new, _WINDOW)
    if min(values.shape) >= _LINE:
        filled, psf = fill(values)[0], kernel.values
        least = variance(running_median(filled, 3)) if callable(variance) else variance
        noise = np.maximum(_roughness(filled)[1], np.sqrt(least))
        width = _sharpest(psf, widest)
        found |= _bad_rows(filled, sds * noise, psf, width)
        found |= _bad_rows(filled.T, sds * noise.T, psf.T, width).T
    return found & np.isfinite(values)


def _skirts_of_gaps(values: Array, kernel: Kernel) -> Array:
    """A gap that is bright all round hides a saturated star, whose skirt no window can explain."""
    gaps = np.isnan(values)
    if not gaps.any() or gaps.all():
        return gaps
    filled, (labels, count) = fill(values)[0], ndimage.label(gaps)
    is_dim = ~gaps & (filled - running_median(filled, _LINE) <= GROSS_SDS * rough_noise(filled))
    is_star = np.arange(count + 1) > 0
    is_star[labels[ndimage.binary_dilation(is_dim)]] = False
    return ndimage.maximum_filter(is_star[labels], 2 * round(2 * kernel.width) + 3)


def _bad_rows(values: Array, limit: Array, psf: Array, width: float) -> Array:
    """Stretches whose medians lack the skirt of a blurred line, however faint each pixel is."""

    def relief(image: Array) -> list[Array]:
        """The heights of each row and of the two beside it above the next two, and their slope."""
        taps = [-0.5, 0, 1, 0, -0.5], [-0.5, 0.5, 0, 0.5, -0.5], [-0.5, 0, 0, 0, 0.5]
        return [ndimage.correlate1d(image, each, 0, mode="mirror") for each in taps]

    def skirt_share(line: Array) -> float:
        height, skirt, _ = (each[line.argmax() + 2] for each in relief(np.pad(line, 2)))
        return max(skirt / (height + 1e-12), 0)

    own = skirt_share(psf.sum(axis=1))
    sharp = skirt_share(np.exp(-0.5 * (np.arange(-2, 3) / width) ** 2))
    # A line may be sharper than the PSF, but not by much. A parabola's share is 3/4.
    share = np.clip(sharp, _SHARPER**2 * min(own, 0.75), own)
    height, skirt, slope = relief(medians := median_along(values, _LINE))
    # A bad row stands alone. In a grating, the next real line lies just beyond.
    beyond = ndimage.correlate1d(medians, [-0.5, 0.5, 0, 0, 0, 0.5, -0.5], 0, mode="mirror")
    rest = np.max(np.abs([2 * skirt, 2 * beyond, slope]), axis=0)
    # A median of n values is as uncertain as a mean of 2 n / π.
    is_tall = np.abs(share * height - skirt) > limit * (np.pi / 2 / _LINE) ** 0.5
    is_bad = is_tall & (rest < share * np.abs(height))
    is_line = ndimage.uniform_filter1d(1.0 * is_bad, _LINE, mode="constant") > 0.9
    return is_bad & ndimage.maximum_filter1d(is_line, _LINE + 6)


def _sharpest(psf: Array, widest: float) -> float:
    """The SD of the sharpest point that may be real."""
    return min(_SHARPER * float(4 * np.pi * np.square(psf).sum()) ** -0.5, widest)


def _search(
    values: Array,
    where: Array,
    blur: tuple[Kernel, float],
    variance: Callable[[Array], Array] | Array | float,
    origin: Shape,
    sds: float,
) -> Array:
    from hpcdeblur.compiled.outliers import CORE, PRICE, SIDE, weigh_suspects

    missing, found = np.isnan(values), np.zeros((2, *values.shape))
    if min(values.shape) < SIDE:
        return np.zeros(values.shape, bool)
    values = fill(values)[0]
    level = running_median(values, _WINDOW)
    # A dead pixel on a star may be as dark as the sky.
    height, spike = values - level, values - running_median(values, 3)
    excess = np.where(np.abs(spike) > np.abs(height), spike, height)
    # Counts have a long upper tail, which the noise halfway up allows for.
    least, own = (
        variance(each) if callable(variance) else np.full(values.shape, variance)
        for each in (level, values - excess / 2)
    )
    roughness, noise = _roughness(values)
    noise = np.maximum(noise, np.sqrt(least))
    excess[np.abs(excess) <= _SUSPECT_SDS * noise] = 0
    excess[missing] = np.nan

    # Only windows about a pixel that is both tall and rough are worth the search.
    is_odd = (np.abs(excess) > 2 / 3 * sds * noise) & (roughness > _SUSPECT_SDS * noise)
    is_near = ndimage.maximum_filter(is_odd & where, 5) & (np.abs(excess) > 0)
    if not is_near.any():
        return is_near
    points = np.argwhere(is_near)
    starts = points - (points + origin) % CORE - (SIDE - CORE) // 2
    starts = np.clip(starts, 0, np.subtract(values.shape, SIDE))
    flat, owner = np.unique(
        np.ravel_multi_index(tuple(starts.T), values.shape), return_inverse=True
    )
    corners = np.stack(np.unravel_index(flat, values.shape), axis=1)
    unit = np.abs(excess[is_near]).max()
    planes = np.stack([values / unit, excess / unit, least / unit**2, own / unit**2, height / unit])
    planes[2] += 1e-14
    verdicts = weigh_suspects(planes, corners, *_window_model(*blur))
    found[:, is_near] = verdicts[owner, :, (points - starts) @ [SIDE, 1]].T

    # Neighbours pool their evidence, so a faint track counts, and so does the spill of a hit.
    gain, square = (25 * ndimage.uniform_filter(np.maximum(each - PRICE, 0), 5) for each in found)
    return (found[0] > 0) & (gain > PRICE) & (square > sds**2 - PRICE)


def rough_noise(values: Array) -> Array:
    """The SD about each pixel, which needs no PSF, but is too high amid fine detail."""
    return _roughness(fill(values)[0], _LINE)[1]


def quantum(values: Array) -> float:
    """The least step between values. A few values alone, as in a drawing, show no step."""
    levels = np.unique(values[np.isfinite(values)])
    if len(levels) > 2:
        return float(np.diff(levels).min())
    return float(len(levels) > 0 and (levels == np.rint(levels)).all())


def _roughness(values: Array, side: int = _WINDOW) -> tuple[Array, Array]:
    """The Laplacian's size, scaled to the SD of white noise, and that SD as it shows nearby."""
    roughness = np.abs(ndimage.laplace(values, mode="mirror")) / 20**0.5
    return roughness, running_median(roughness, side) / 0.6745


class _WindowModel(NamedTuple):
    """Its terms are each pixel alone, and then two kinds of blurred point about each."""

    #: Of each term, on the scene's principal components.
    loads: Array
    #: For each strength of the scene: the components' precisions, and last their log determinant.
    precisions: Array
    #: And the terms' products under those precisions.
    grams: Array
    #: The SD of the error in real light beside an outlier, and in a whole point, as shares.
    errors: tuple[float, float]

    @property
    def nbytes(self) -> int:
        return self.grams.nbytes


@cache_by_size(32)
def _window_model(kernel: Kernel, widest: float) -> _WindowModel:
    from hpcdeblur.compiled.outliers import SIDE

    rows, columns = np.indices((SIDE, SIDE)).reshape(2, -1)
    lags = rows[:, None] - rows, columns[:, None] - columns
    psf, torus = kernel.values, 2 * (max(4 * SIDE, *kernel.shape),)
    line = np.exp(-0.5 * (fft.fftfreq(torus[0], 1 / torus[0]) / _sharpest(psf, widest)) ** 2)
    sharper = np.outer(line, line) / line.sum() ** 2
    own = np.pad(psf, [(0, n - k) for n, k in zip(torus, psf.shape, strict=True)])
    peak = np.unravel_index(ndimage.gaussian_filter(psf, 1, mode="constant").argmax(), psf.shape)
    own = np.roll(own, np.negative(peak), (0, 1))

    gain = np.maximum(np.abs(fft.rfft2(own)), np.abs(fft.rfft2(sharper))) ** 2
    scene = fft.irfft2(gain / (laplacian_response(torus) + 1e-2), torus)[lags]
    free = linalg.null_space(np.array([np.ones(len(rows)), rows, columns]))
    powers, vectors = linalg.eigh(free.T @ scene @ free)
    # What is bright on the window's rim may shine in from outside. In a corner, any hit could.
    down, across = ((at == SIDE - 1) * 1 - (at == 0) for at in (rows, columns))
    step = np.where(down * across, 0, 2)
    beyond = own[lags[0] - step * down, lags[1] - step * across].T
    beyond /= np.maximum(np.diag(beyond), psf.max() / 100)[:, None]
    loads = np.vstack([np.eye(len(rows)), beyond, sharper[lags] / sharper.max()]) @ free @ vectors
    precisions = 1 / (1 + np.outer(_STRENGTHS, np.maximum(powers, 0)))
    grams = np.array([loads * each @ loads.T for each in precisions])
    error = _PSF_ERRORS[math.isinf(widest)]
    # Under a narrow PSF, a hit itself misses the model by little.
    errors = error, error * max(1 - 2 * float(psf.max()), 0)
    determinants = -np.log(precisions).sum(axis=1)
    return _WindowModel(loads, np.column_stack([precisions, determinants]), grams, errors)
