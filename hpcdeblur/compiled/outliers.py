"""The search for outliers in small windows. `hpcdeblur.calibration.outliers` has the model."""

import numpy as np

from hpcdeblur.compiled import inner_kernel, kernel
from hpcdeblur.model.types import Array

#: Each window judges the square of pixels in its middle.
SIDE, CORE = 12, 4
#: The deviance that each outlier must gain. Pixels within 2.2 SDs of the rest never do.
PRICE = 5.0
#: The SD of the error in a point's blurred light, as a share of that light.
_PSF_ERROR = 0.15
_PIXELS, _MOST_STEPS = SIDE * SIDE, 2000


@inner_kernel
def _free(gram: Array, index: int) -> None:
    """A step of Gauss and Jordan, on normal equations whose last row and column are the data's."""
    pivot = gram[index, index]
    if pivot > 1e-12:
        for j in range(len(gram)):
            gram[index, j] /= pivot
        for i in range(len(gram)):
            factor = gram[i, index] * (i != index)
            for j in range(len(gram) if factor else 0):
                gram[i, j] -= factor * gram[index, j]


@inner_kernel
def _equations(gram: Array, loads: Array, weighted: Array, total: float, terms: Array) -> Array:
    found = np.empty((len(terms) + 1, len(terms) + 1))
    for i, term in enumerate(terms):
        for j, other in enumerate(terms):
            found[i, j] = gram[term, other]
        pull = 0.0
        for j in range(len(weighted)):
            pull += loads[term, j] * weighted[j]
        found[i, -1] = found[-1, i] = pull
    found[-1, -1] = total
    return found


@inner_kernel
def _fit_points(gram: Array, first: int, fluxes: Array, signs: Array, enough: float) -> Array:
    """Least squares for the terms from ``first`` on, each with its sign, by coordinate descent.

    It gives the residual's product with every term, and last of all its square.
    """
    pulls = gram[-1].copy()
    for k in range(len(fluxes)):
        if fluxes[k]:
            for j in range(len(pulls)):
                pulls[j] -= fluxes[k] * gram[first + k, j]
    for _ in range(_MOST_STEPS):
        best, chosen, step = enough, -1, 0.0
        for k in range(len(fluxes)):
            pull, own = pulls[first + k], gram[first + k, first + k] + 1e-12
            if fluxes[k] or signs[k] * pull > 0:
                change = signs[k] * max(signs[k] * (fluxes[k] + pull / own), 0) - fluxes[k]
                gain = change * (2 * pull - change * own)
                if gain > best:
                    best, chosen, step = gain, k, change
        if chosen < 0:
            break
        fluxes[chosen] += step
        for j in range(len(pulls)):
            pulls[j] -= step * gram[first + chosen, j]
    for k in range(len(fluxes)):
        pulls[-1] -= fluxes[k] * pulls[first + k]
    return pulls


@inner_kernel
def _misfit(gram: Array) -> tuple[float, float]:
    """With every term free: the squared residual, and the log determinant of the terms."""
    determinant = 0.0
    for k in range(len(gram) - 1):
        pivot = gram[k, k]
        if pivot > 1e-12:
            determinant += np.log(pivot)
            for i in range(k + 1, len(gram)):
                factor = gram[k, i] / pivot
                for j in range(i, len(gram)):
                    gram[i, j] -= factor * gram[k, j]
    return max(gram[-1, -1], 0.0), determinant


@inner_kernel
def _touch(pixel: int, other: int) -> bool:
    return max(abs(pixel // SIDE - other // SIDE), abs(pixel % SIDE - other % SIDE)) <= 1


@inner_kernel
def _leave_out(
    equations: Array, pixels: Array, window: Array, noise: float, first: int, found: Array
) -> None:
    """Try the suspects, which are ``pixels[first:]``, from the worst explained on."""
    count, excess = len(pixels), window[1]
    fluxes, signs = np.zeros(2 * (count - first)), np.empty(2 * (count - first))
    for j in range(len(signs)):
        signs[j] = np.sign(excess[pixels[first + j // 2]])
    pulls = _fit_points(equations, count, fluxes, signs, noise / 50)
    tries, group = np.zeros(count, np.int64), np.empty(count, np.int64)
    while True:
        best, k = noise, -1
        for i in range(first, count):
            if tries[i] < 2 and pulls[i] * excess[pixels[i]] > 0:
                square = pulls[i] ** 2 / (equations[i, i] + 1e-12)
                best, k = max(square, best), i if square > best else k
        if k < 0:
            return
        # First alone. Then with the rest of its plateau, since part of a patch can look round.
        group[0], size, done = k, 1, 0
        tries[k] += 1
        while tries[k] == 2 and done < size:
            for i in range(first, count):
                is_new = excess[pixels[i]] / excess[pixels[k]] > 0.5 and not found[0, pixels[i]]
                for member in group[:size]:
                    is_new &= member != i
                if is_new and _touch(pixels[i], pixels[group[done]]):
                    group[size], size = i, size + 1
            done += 1
        if tries[k] == 2 and size == 1:
            continue
        without, refitted = equations.copy(), fluxes.copy()
        for i in group[:size]:
            _free(without, i)
            tries[i] = max(tries[i], tries[k])
        after = _fit_points(without, count, refitted, signs, noise / 50)
        squares, total, least = np.empty(size), 0.0, np.inf
        for n, i in enumerate(group[:size]):
            height = without[i, -1]
            for j in range(len(fluxes)):
                height -= refitted[j] * without[i, count + j]
            light = abs(excess[pixels[i]] - height)
            for j in range(first, count):
                is_kept = not found[0, pixels[j]] and excess[pixels[j]] * height > 0
                for member in group[:size]:
                    is_kept &= member != j
                if is_kept and _touch(pixels[i], pixels[j]):
                    light = max(light, abs(excess[pixels[j]]))
            variance = noise + (_PSF_ERROR * light) ** 2
            photons = max(window[3, pixels[i]] - noise, 0)
            squares[n] = height**2 * equations[i, i] / (variance + photons)
            # The gain comes from a skirt that is missing, and a skirt has few photons.
            least, total = min(least, squares[n]), total + variance + _PSF_ERROR * photons
        gain = (pulls[-1] - after[-1]) / total
        if min(gain, least) > PRICE:
            equations, fluxes, pulls = without, refitted, after
            for n, i in enumerate(group[:size]):
                found[0, pixels[i]], found[1, pixels[i]], tries[i] = gain, squares[n], 2
            for i in range(first, count):
                if _touch(pixels[i], pixels[k]) and not found[0, pixels[i]]:
                    tries[i] = 0


@kernel
def weigh_suspects(
    planes: Array, corners: Array, loads: Array, precisions: Array, grams: Array
) -> Array:
    """For the windows at these corners: the deviance that each outlier gains, and its squared SDs.

    ``planes`` holds the values, the excess of each suspect (NaN without data, and 0 for other
    pixels), and the least variance of the noise, in the background and in each suspect.
    """
    found = np.zeros((len(corners), 2, _PIXELS))
    window, weighted = np.empty((4, _PIXELS)), np.empty(loads.shape[1])
    for n in range(len(corners)):
        for i in range(4):
            for p in range(_PIXELS):
                window[i, p] = planes[i, corners[n, 0] + p // SIDE, corners[n, 1] + p % SIDE]
        excess, least = window[1], window[2].mean()
        components = np.zeros(loads.shape[1])
        terms, gaps = np.empty(3 * _PIXELS, np.int64), 0
        for p in range(_PIXELS):
            for j in range(len(components)):
                components[j] += loads[p, j] * (window[0, p] - window[0, 0])
            if np.isnan(excess[p]):
                terms[gaps], excess[p], gaps = p, 0, gaps + 1
        free, sizes = gaps, np.abs(excess)
        while free - gaps < (_PIXELS - gaps) // 3 and sizes.max() > 0:
            terms[free] = sizes.argmax()
            sizes[terms[free]], free = 0, free + 1
        suspects, freedom = free - gaps, len(components) - free
        if 4 * freedom < _PIXELS:
            continue

        # The other pixels say how busy the scene is, and how noisy.
        best, chosen, noise, equations = np.inf, 0, least, np.empty((0, 0))
        for busy in range(len(grams) + 1):
            is_last, total, deviance = busy == len(grams), 0.0, 0.0
            level = chosen if is_last else busy
            for j in range(len(components)):
                weighted[j] = precisions[level, j] * components[j]
                total += weighted[j] * components[j]
            for k in range(2 * suspects if is_last else 0):
                terms[free + k] = terms[gaps + k // 2] + (1 + k % 2) * _PIXELS
            used = terms[: free + 2 * suspects * is_last]
            equations = _equations(grams[level], loads, weighted, total, used)
            if not is_last:
                misfit, deviance = _misfit(equations)
                variance = max(misfit / freedom, least)
                deviance += precisions[level, -1] + freedom * np.log(variance) + misfit / variance
                if deviance < best:
                    best, chosen, noise = deviance, level, variance

        for k in range(gaps):
            _free(equations, k)
        _leave_out(equations, terms[:free], window, noise, gaps, found[n])
    return found
