"""The search for outliers in small windows. `hpcdeblur.calibration.outliers` has the model."""

import numpy as np

from hpcdeblur.compiled import inner_kernel, kernel

Array = np.ndarray

#: Each window judges the square of pixels in its middle.
SIDE, CORE = 12, 4
#: The deviance that each outlier must gain. Pixels within 2.2 SDs of the rest never do.
PRICE = 5.0
#: A point's peak is at most this many times its pixel's height, or two could cancel at will.
_MOST_LIGHT = 3.0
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
def _fit_points(gram: Array, first: int, fluxes: Array, bounds: Array, enough: float) -> Array:
    """Least squares for the terms from ``first`` on, each between 0 and its bound.

    Coordinate descent gives the residual's product with every term, and last of all its square.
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
            if fluxes[k] or bounds[k] * pull > 0:
                low, high = min(bounds[k], 0), max(bounds[k], 0)
                change = min(max(fluxes[k] + pull / own, low), high) - fluxes[k]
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
def _plateau(pixels: Array, excess: Array, is_kept: Array, seed: int) -> Array:
    """The kept suspects that are joined to the seed, and at least half as tall."""
    is_in, height = np.zeros(len(pixels), np.bool_), excess[pixels[seed]]
    queue, size, done = np.full(len(pixels), seed), 1, 0
    is_in[seed] = True
    while done < size:
        for i in range(len(pixels)):
            is_new = is_kept[i] and not is_in[i] and excess[pixels[i]] / height > 0.5
            if is_new and _touch(pixels[i], pixels[queue[done]]):
                is_in[i], queue[size], size = True, i, size + 1
        done += 1
    return is_in


@inner_kernel
def _light(pixels: Array, excess: Array, is_kept: Array, i: int, height: float) -> float:
    """The most real light that lies under or beside an outlier."""
    light = abs(excess[pixels[i]] - height)
    for j in range(len(pixels)):
        if is_kept[j] and _touch(pixels[i], pixels[j]):
            # A dead pixel on a star's flank must still count, beside a peak twice as high.
            share = 1.0 if excess[pixels[j]] * height > 0 else 0.5
            light = max(light, share * abs(excess[pixels[j]]))
    return light


@inner_kernel
def _leave_out(
    equations: Array,
    pixels: Array,
    window: Array,
    noise: float,
    errors: tuple[float, float],
    first: int,
    found: Array,
) -> None:
    """Try the suspects, which are ``pixels[first:]``, from the worst explained on."""
    count, excess = len(pixels), window[1]
    fluxes, bounds = np.zeros(2 * (count - first)), np.empty(2 * (count - first))
    for j in range(len(bounds)):
        bounds[j] = _MOST_LIGHT * window[4, pixels[first + j // 2]]
    pulls = _fit_points(equations, count, fluxes, bounds, noise / 50)
    tries, is_kept, squares = np.zeros(count, np.int64), np.ones(count, np.bool_), np.empty(count)
    is_kept[:first] = False
    while True:
        # A narrow point fits its own pixel well, and leaves the misfit to its skirt.
        best, k = noise / 10, -1
        for i in range(count):
            if is_kept[i] and tries[i] < 2 and pulls[i] * excess[pixels[i]] > 0:
                square = pulls[i] ** 2 / (equations[i, i] + 1e-12)
                best, k = max(square, best), i if square > best else k
        if k < 0:
            return
        # First alone. Then with the rest of its plateau, since part of a patch can look round.
        tries[k] += 1
        group = np.zeros(count, np.bool_)
        group[k] = True
        if tries[k] == 2:
            group = _plateau(pixels, excess, is_kept, k)
            for i in range(count):
                tries[i] = 2 if group[i] else tries[i]
        while group.sum() >= tries[k]:
            without, refitted, rest = equations.copy(), fluxes.copy(), is_kept.copy()
            for i in range(count):
                if group[i]:
                    _free(without, i)
                    rest[i] = False
            after = _fit_points(without, count, refitted, bounds, noise / 50)
            size, total = group.sum(), 0.0
            for i in range(count):
                if group[i]:
                    height = without[i, -1]
                    for j in range(len(fluxes)):
                        height -= refitted[j] * without[i, count + j]
                    variance = noise + (errors[0] * _light(pixels, excess, rest, i, height)) ** 2
                    photons = max(window[3, pixels[i]] - noise, 0)
                    squares[i] = height**2 * equations[i, i] / (variance + photons)
                    # The gain comes from a skirt that is missing, and a skirt has few photons.
                    total += variance + errors[0] * photons
                    total += (errors[1] * height) ** 2 * equations[i, i] / PRICE
                    group[i] = squares[i] > PRICE
            # A plateau may run into a star. Those members go, and the rest are tried again.
            if group.sum() < size:
                continue
            gain = (pulls[-1] - after[-1]) / total
            if gain > PRICE:
                equations, fluxes, pulls, is_kept = without, refitted, after, rest
                for i in range(count):
                    if group[i]:
                        found[0, pixels[i]], found[1, pixels[i]] = gain, squares[i]
                    elif _touch(pixels[i], pixels[k]):
                        tries[i] = 0
            break


@kernel
def weigh_suspects(
    planes: Array,
    corners: Array,
    loads: Array,
    precisions: Array,
    grams: Array,
    errors: tuple[float, float],
) -> Array:
    """For the windows at these corners: the deviance that each outlier gains, and its squared SDs.

    ``planes`` holds the values, the excess of each suspect (NaN without data, and 0 for other
    pixels), the least variance of the noise, in the background and in each suspect, and the height
    above the background.
    """
    found = np.zeros((len(corners), 2, _PIXELS))
    window, weighted = np.empty((len(planes), _PIXELS)), np.empty(loads.shape[1])
    for n in range(len(corners)):
        for i in range(len(planes)):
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
        _leave_out(equations, terms[:free], window, noise, errors, gaps, found[n])
    return found
