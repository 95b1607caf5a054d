"""Metropolis moves on sources under the Poisson likelihood. See `hpcdeblur.priors.sources`.

A source is a row of a table: its flux, row, column and size. Only pixels with photons enter a
logarithm, so a move visits just those that the source reaches. ``view``, ``shapes`` and ``law`` are
that module's named tuples. ``work`` is the rate at each pixel with photons, zeros of that length,
and zeros for a trial of three sources. ``taken`` marks the pixels to which no source may go.
"""

import math
from typing import Any

import numpy as np

from hpcdeblur.compiled import inner_kernel, kernel


@inner_kernel
def _between(place: float, snap: float) -> tuple[int, float]:
    """The pixel before a place, and the next one's share."""
    first = math.floor(place)
    return first, min(max((place - first - snap) / (1 - 2 * snap), 0.0), 1.0)


@inner_kernel
def _paint(shapes: Any, source: Any, image: Any, adds: bool) -> float:
    """Add a source to an image of the scene's shape, or return its inner product with one."""
    (i, down), (j, across) = _between(source[1], shapes.snap), _between(source[2], shapes.snap)
    middle, total = shapes.taps.shape[1] // 2, 0.0
    for rung in range(int(source[3]), math.ceil(source[3]) + 1):
        flux, radius = source[0] * (1 - abs(source[3] - rung)), shapes.radii[rung]
        for row in range(max(i - radius, 0), min(i + radius + 2, image.shape[0])):
            k = middle + row - i
            line = flux * ((1 - down) * shapes.taps[rung, k] + down * shapes.taps[rung, k - 1])
            for column in range(max(j - radius, 0), min(j + radius + 2, image.shape[1])):
                m = middle + column - j
                tap = (1 - across) * shapes.taps[rung, m] + across * shapes.taps[rung, m - 1]
                if adds:
                    image[row, column] += line * tap
                else:
                    total += image[row, column] * line * tap
    return total


@inner_kernel
def _reached(view: Any, shapes: Any, source: Any, rung: int) -> tuple[int, int, int, int]:
    """The first and last-but-one rows and columns of the data that a source lights."""
    i, j, radius = math.floor(source[1]), math.floor(source[2]), shapes.radii[rung]
    (height, width), (rows, columns) = view.psf_shape, view.starts.shape
    top, left = max(i - radius - height + 1, 0), max(j - radius - width + 1, 0)
    return top, min(i + radius + 2, rows), min(left, columns - 1), min(j + radius + 2, columns - 1)


@inner_kernel
def _blur(view: Any, shapes: Any, source: Any, rates: Any) -> None:
    """Add a blurred source to the rates."""
    (i, down), (j, across) = _between(source[1], shapes.snap), _between(source[2], shapes.snap)
    middle, starts, columns = shapes.taps.shape[1] // 2, view.starts, view.columns
    row_shift, column_shift = view.psf_shape[0] - 1 - i + middle, view.psf_shape[1] - 1 - j + middle
    psfs, row_weights, column_weights = view.psfs, view.row_weights, view.column_weights
    for rung in range(int(source[3]), math.ceil(source[3]) + 1):
        top, bottom, left, right = _reached(view, shapes, source, rung)
        for c in range(psfs.shape[1]):
            is_near = False
            for column in range(left, right):
                is_near |= column_weights[c, column] > 0
            for r in range(psfs.shape[0] if is_near else 0):
                for row in range(top, bottom):
                    flux = source[0] * (1 - abs(source[3] - rung)) * row_weights[r, row]
                    k, near, far = row + row_shift, flux * (1 - down), flux * down
                    for n in range(starts[row, left], starts[row, right] if flux else 0):
                        m = columns[n] + column_shift
                        own = near * psfs[r, c, rung, k, m] + far * psfs[r, c, rung, k - 1, m]
                        next_ = near * psfs[r, c, rung, k, m - 1]
                        next_ += far * psfs[r, c, rung, k - 1, m - 1]
                        rates[n] += column_weights[c, columns[n]] * (own + across * (next_ - own))


@inner_kernel
def _accepts(rng: Any, view: Any, shapes: Any, work: Any, log_ratio: float) -> bool:
    """Whether to add the trial's sources, whose fluxes may be negative. The trial is cleared.

    ``log_ratio`` lacks only the likelihood. If they are accepted, the rates are changed.
    """
    (rates, changes, trial), starts, counts = work, view.starts, view.counts
    top, bottom, left, right = starts.shape[0], 0, starts.shape[1] - 1, 0
    for n in range(len(trial)):
        if trial[n, 0] == 0:
            continue
        _blur(view, shapes, trial[n], changes)
        log_ratio -= _paint(shapes, trial[n], view.sensitivity, False)
        box = _reached(view, shapes, trial[n], math.ceil(trial[n, 3]))
        top, bottom = min(top, box[0]), max(bottom, box[1])
        left, right = min(left, box[2]), max(right, box[3])
        trial[n, 0] = 0
    for row in range(top, bottom):
        for n in range(starts[row, left], starts[row, right]):
            t = changes[n] / rates[n]
            if abs(t) < 0.01:
                # Most of a PSF is its wings. This is the logarithm to 10 digits.
                log_ratio += counts[n] * t * (1 - t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t * 0.2))))
            else:
                log_ratio += counts[n] * math.log(1 + t) if t > -1 else -math.inf
    is_accepted = log_ratio > math.log(1 - rng.random())
    for row in range(top, bottom):
        for n in range(starts[row, left], starts[row, right]):
            rates[n] += is_accepted * changes[n]
            changes[n] = 0
    return is_accepted


@inner_kernel
def _get(source: Any) -> tuple[float, float, float, float]:
    return source[0], source[1], source[2], source[3]


@inner_kernel
def _put(source: Any, flux: float, row: float, column: float, size: float) -> None:
    source[0], source[1], source[2], source[3] = flux, row, column, size


@inner_kernel
def _log_prior(law: Any, flux: float, size: float) -> float:
    """A source's density in flux and place, over the probability that there is none."""
    median = law.median * (1 + size)
    return math.log(law.odds * median / (median + flux) ** 2)


@inner_kernel
def _any_size(rng: Any, law: Any) -> float:
    return max(law.largest - rng.random() * (law.largest + law.point_range), 0.0)


@inner_kernel
def _pixel(row: float, column: float) -> tuple[int, int]:
    return math.floor(row + 0.5), math.floor(column + 0.5)


@inner_kernel
def _is_free(taken: Any, row: float, column: float, own: tuple[int, int]) -> bool:
    """Whether a source on the pixel ``own`` may go to this place."""
    i, j = pixel = _pixel(row, column)
    return 0 <= i < taken.shape[0] and 0 <= j < taken.shape[1] and (pixel == own or not taken[i, j])


@inner_kernel
def _width(law: Any, size: float) -> float:
    """Roughly, the SD of a blurred source."""
    return math.hypot(law.psf_width, size if size < 2 else 2 * size - 2)


@inner_kernel
def _refine(
    rng: Any, view: Any, shapes: Any, law: Any, work: Any, taken: Any, source: Any, kind: int
) -> None:
    """Try another flux, place or size, for ``kind`` 0, 1 or 2."""
    flux, row, column, size = old = _get(source)
    own, log_ratio, trial = _pixel(row, column), 0.0, work[2]
    # Steps are those that suit a lone source, or several times longer for one on a background.
    stretch, unit = math.exp(2 * rng.random()), 1 / (view.exposure + 1 / law.median)
    if kind == 0:
        root = math.sqrt(flux) + stretch * math.sqrt(unit) * rng.standard_normal()
        if root <= 0:
            return
        flux, log_ratio = root**2, math.log(root**2 / flux) / 2
    elif kind == 1:
        step = stretch * _width(law, size) / math.sqrt(flux / unit + 4)
        row, column = row + step * rng.standard_normal(), column + step * rng.standard_normal()
        if not _is_free(taken, row, column, own):
            return
    else:
        # Points stand for a range of negative sizes. A wider source is likely to be brighter.
        start = size if size > 0 else -law.point_range * rng.random()
        size = start + stretch * rng.standard_normal() / math.sqrt(flux / unit + 4)
        if size > law.largest or size < -law.point_range or (size <= 0 and start <= 0):
            return
        log_ratio = (max(size, 0.0) - old[3]) * 0.7 * rng.random()
        # The step's length depends on the flux, and so differs on the way back.
        there, back = flux / unit + 4, flux * math.exp(log_ratio) / unit + 4
        flux *= math.exp(log_ratio)
        log_ratio += (math.log(back / there) - (back - there) * ((size - start) / stretch) ** 2) / 2
        size = max(size, 0.0)
    log_ratio += _log_prior(law, flux, size) - _log_prior(law, old[0], old[3])
    _put(trial[0], flux - old[0] if kind == 0 else flux, row, column, size)
    _put(trial[1], 0.0 if kind == 0 else -old[0], old[1], old[2], old[3])
    if _accepts(rng, view, shapes, work, log_ratio):
        _put(source, flux, row, column, size)
        taken[own] = False
        taken[_pixel(row, column)] = True


@inner_kernel
def _neighbours(table: Any, count: int, own: int, row: float, column: float, reach: float) -> Any:
    near = []
    for n in range(count):
        if n != own and (table[n, 1] - row) ** 2 + (table[n, 2] - column) ** 2 < reach**2:
            near.append(n)
    return near


@inner_kernel
def _exchange(
    rng: Any, view: Any, shapes: Any, law: Any, work: Any, taken: Any, table: Any, count: int
) -> int:
    """Let a source take light from a neighbour, merge with it, or split one off.

    The source moves so that their centre of mass stays. Returns the new number of sources.
    """
    first, kind, trial = int(rng.random() * count), rng.random(), work[2]
    flux, row, column, size = _get(table[first])
    own, width = _pixel(row, column), _width(law, size)
    if kind < 0.25:
        # The share that splits off is the square of a uniform one, and so mostly small.
        second, amount, log_ratio = count, -flux * (1 - rng.random()) ** 2, math.log(count)
        down, across = width * rng.standard_normal(), width * rng.standard_normal()
        _put(table[second], 0.0, row + down, column + across, _any_size(rng, law))
    else:
        near = _neighbours(table, count, first, row, column, 3 * width)
        if not near:
            return count
        second, log_ratio = near[int(rng.random() * len(near))], math.log(count * len(near))
        amount = table[second, 0]
        if kind >= 0.5:
            step = math.sqrt((flux + amount) / (view.exposure + 1 / law.median))
            amount = step * math.exp(3 * rng.random() - 0.5) * rng.standard_normal()
    other, row2, column2, size2 = _get(table[second])
    new, left = flux + amount, other - amount
    if new <= 0 or left < 0:
        return count
    down, across = amount / new * (row2 - row), amount / new * (column2 - column)
    there, own2 = _pixel(row + down, column + across), _pixel(row2, column2)
    if other == 0 and not _is_free(taken, row2, column2, own):
        return count
    if there == own2 and left > 0:
        return count
    if there != own2 and not _is_free(taken, row + down, column + across, own):
        return count

    log_ratio += 2 * math.log(flux / new) + _log_prior(law, new, size) - _log_prior(law, flux, size)
    after = count + (other == 0) - (left == 0)
    apart = (row2 - row - down) ** 2 + (column2 - column - across) ** 2
    if left > 0:
        if apart >= (3 * width) ** 2:
            return count
        near = _neighbours(table, max(count, after), first, row + down, column + across, 3 * width)
        log_ratio += _log_prior(law, left, size2) - math.log(after * max(len(near), 1))
    else:
        log_ratio += _log_split(new, other, apart, width) - math.log(after)
    if other > 0:
        log_ratio -= _log_prior(law, other, size2)
    else:
        log_ratio -= _log_split(flux, left, (row2 - row) ** 2 + (column2 - column) ** 2, width)

    _put(trial[0], -flux, row, column, size)
    _put(trial[1], new, row + down, column + across, size)
    _put(trial[2], -amount, row2, column2, size2)
    if not _accepts(rng, view, shapes, work, log_ratio):
        return count
    taken[own] = False
    taken[own2] = left > 0
    taken[there] = True
    _put(table[first], new, row + down, column + across, size)
    table[second, 0] = left
    if left == 0:
        _put(table[second], *_get(table[after]))
    return after


@inner_kernel
def _log_split(flux: float, part: float, apart: float, width: float) -> float:
    """The density with which a split gives off this part, at this squared distance."""
    return -math.log(4 * math.pi * width**2 * math.sqrt(flux * part)) - apart / (2 * width**2)


@kernel
def paint_sources(shapes: Any, table: Any, image: Any) -> None:
    for n in range(len(table)):
        _paint(shapes, table[n], image, True)


@kernel
def blur_sources(view: Any, shapes: Any, table: Any, rates: Any) -> None:
    """Add the blurred sources to the rates, without the rounding errors of an FFT."""
    for n in range(len(table)):
        _blur(view, shapes, table[n], rates)


@kernel
def try_births_and_deaths(
    rng: Any,
    view: Any,
    shapes: Any,
    law: Any,
    work: Any,
    taken: Any,
    old: Any,
    table: Any,
    visits: Any,
) -> int:
    """Go through the pixels, and list in the table the sources that there are then.

    The ``old`` ones must come row by row. ``visits`` is each pixel's chance that a birth is tried.
    Returns the new number of sources.
    """
    trial, passed, count = work[2], np.int64(0), np.int64(0)
    for i in range(taken.shape[0]):
        for j in range(taken.shape[1]):
            if not taken[i, j]:
                if rng.random() >= visits[i, j]:
                    continue
                sign, size, share = 1.0, _any_size(rng, law), rng.random()
                flux = law.median * (1 + size) * (1 - share) / (share + 1e-30)
                row, column = i + rng.random() - 0.5, j + rng.random() - 0.5
            elif passed < len(old) and _pixel(old[passed, 1], old[passed, 2]) == (i, j):
                sign, (flux, row, column, size) = -1.0, _get(old[passed])
                passed += 1
            else:
                continue
            _put(trial[0], sign * flux, row, column, size)
            if _accepts(rng, view, shapes, work, sign * math.log(law.odds / visits[i, j])):
                taken[i, j] = not taken[i, j]
            if taken[i, j]:
                _put(table[count], flux, row, column, size)
                count += 1
    return int(count)


@kernel
def try_changes(
    rng: Any,
    view: Any,
    shapes: Any,
    law: Any,
    work: Any,
    taken: Any,
    table: Any,
    count: int,
    passes: int,
    exchanges: int,
) -> int:
    """Refine the table's first ``count`` sources, and let them exchange light.

    Their order must be random, and the table must have room for more. Returns their new number.
    """
    for n in range(count):
        for step in range(3 * passes):
            _refine(rng, view, shapes, law, work, taken, table[n], step % 3)
    for _ in range(exchanges):
        if count:
            count = _exchange(rng, view, shapes, law, work, taken, table, count)
    return count
