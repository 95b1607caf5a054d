"""Metropolis moves on point sources under the Poisson likelihood. See `hpcdeblur.priors.points`.

Only pixels with photons enter a logarithm, so a move visits just those within the PSF's reach.
``data`` and ``psfs`` are the tuples of `hpcdeblur.priors.points.PhotonIndex`, and ``rates`` has an
entry for each pixel with photons.
"""

import math
from typing import Any

import numpy as np

from hpcdeblur.compiled import inner_kernel, kernel

#: Moves tried on a source or a pair, once the photons that it reaches have been gathered.
_TRIES = 3


@inner_kernel
def _response(psfs: Any, row: int, column: int, i: int, j: int) -> float:
    """``A`` between a pixel of the data and the scene's pixel ``(i, j)``."""
    values, down, across = psfs
    nodes_down, nodes_across, height, width = values.shape
    k, m = row + height - 1 - i, column + width - 1 - j
    if k < 0 or k >= height or m < 0 or m >= width:
        return 0.0
    if nodes_down * nodes_across == 1:
        return values[0, 0, k, m]
    r, c = int(down[row]), int(across[column])
    s, t = down[row] - r, across[column] - c
    r2, c2 = min(r + 1, nodes_down - 1), min(c + 1, nodes_across - 1)
    upper = (1 - t) * values[r, c, k, m] + t * values[r, c2, k, m]
    return (1 - s) * upper + s * ((1 - t) * values[r2, c, k, m] + t * values[r2, c2, k, m])


@inner_kernel
def _gather(data: Any, psfs: Any, i: int, j: int, i2: int, j2: int, found: Any) -> int:
    """List the rates that change, and by how much, when a unit of light comes to ``(i, j)``.

    It is taken from ``(i2, j2)``, if that is another pixel. Returns the length of the list.
    """
    (_, columns, starts), (places, changes), (height, width) = data, found, psfs[0].shape[2:]
    left, right = max(min(j, j2) - width + 1, 0), min(max(j, j2) + 1, starts.shape[1] - 1)
    is_pair, size = i != i2 or j != j2, 0
    for row in range(max(min(i, i2) - height + 1, 0), min(max(i, i2) + 1, len(starts))):
        for n in range(starts[row, left], starts[row, right]):
            change = _response(psfs, row, columns[n], i, j)
            if is_pair:
                change -= _response(psfs, row, columns[n], i2, j2)
            places[size], changes[size] = n, change
            size += change != 0
    return size


@inner_kernel
def _accepts(
    rng: Any, log_ratio: float, amount: float, counts: Any, rates: Any, found: Any, size: int
) -> bool:
    """Add the photons' part to the ratio, and change the rates if the move is accepted."""
    places, changes = found
    for n in range(size):
        t = amount * changes[n] / rates[places[n]]
        if abs(t) < 0.01:
            # Most of a PSF is its wings. This is the logarithm to 11 digits.
            gain = t * (1 - t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t / 5))))
        elif t > -1:
            gain = math.log(1 + t)
        else:
            return False
        log_ratio += counts[places[n]] * gain
    if not log_ratio > -rng.standard_exponential():
        return False
    for n in range(size):
        rates[places[n]] += amount * changes[n]
    return True


@inner_kernel
def _log_prior(flux: float, odds: float, median: float) -> float:
    """A source's density, over the probability that there is none."""
    return math.log(odds * median / (median + flux) ** 2) if flux > 0 else 0.0


@inner_kernel
def _room(psfs: Any, down: int, across: int) -> Any:
    size = (psfs[0].shape[2] + abs(down)) * (psfs[0].shape[3] + abs(across)) + 1
    return np.empty(size, np.int32), np.empty(size)


@kernel
def add_points(data: Any, psfs: Any, points: Any, rates: Any) -> None:
    """Add the blurred sources to the rates, without the rounding errors of an FFT."""
    places, changes = found = _room(psfs, 0, 0)
    for i in range(points.shape[0]):
        for j in range(points.shape[1]):
            if points[i, j] > 0:
                for n in range(_gather(data, psfs, i, j, i, j, found)):
                    rates[places[n]] += points[i, j] * changes[n]


@kernel
def move_singly(
    rng: Any,
    data: Any,
    psfs: Any,
    points: Any,
    rates: Any,
    sensitivity: Any,
    box: Any,
    odds: float,
    median: float,
    visits: Any,
) -> None:
    """At each pixel, try a birth with the probability ``visits``, or a death. Then new fluxes."""
    counts, found, (top, bottom, left, right) = data[0], _room(psfs, 0, 0), box
    for i in range(top, bottom):
        for j in range(left, right):
            flux, seen = points[i, j], sensitivity[i, j]
            if flux == 0 and rng.random() >= visits[i, j]:
                continue
            size = _gather(data, psfs, i, j, i, j, found)
            # A new source's flux is drawn from the prior.
            share, log_odds = rng.random(), math.log(odds / visits[i, j])
            amount = -flux if flux > 0 else median * share / (1 - share)
            log_ratio = (-log_odds if flux > 0 else log_odds) - amount * seen
            if _accepts(rng, log_ratio, amount, counts, rates, found, size):
                flux += amount
            for _ in range(_TRIES if flux > 0 else 0):
                # The root of a count has the SD ½, or more over a background.
                reach = math.exp(2 * rng.random()) / math.sqrt(seen + 1 / median)
                root = math.sqrt(flux) + reach * rng.standard_normal()
                if root > 0:
                    amount = root**2 - flux
                    log_ratio = _log_prior(root**2, odds, median) - _log_prior(flux, odds, median)
                    log_ratio += math.log(root**2 / flux) / 2 - amount * seen
                    if _accepts(rng, log_ratio, amount, counts, rates, found, size):
                        flux = root**2
            points[i, j] = flux


@inner_kernel
def _share_out(rng: Any, first: float, second: float, unit: float) -> tuple[float, float, float]:
    """Other fluxes with the same sum, and the log of the Hastings ratio: −∞ if there are none."""
    total, kind = first + second, rng.random()
    if kind < 0.3:
        return second, first, 0.0
    if first == 0 or second == 0:
        if kind >= 0.6:
            return first, second, -math.inf
        # The part that splits off is the square of a uniform share, and so mostly small.
        root = 1 - rng.random()
        part, log_ratio = root**2 * total, math.log(total * root)
        return (part, total - part, log_ratio) if first == 0 else (total - part, part, log_ratio)
    if kind < 0.45:
        return 0.0, total, -math.log(total * first) / 2
    if kind < 0.6:
        return total, 0.0, -math.log(total * second) / 2
    amount = math.sqrt(total * unit) * math.exp(2 * rng.random() - 0.5) * rng.standard_normal()
    return first + amount, second - amount, 0.0 if -first < amount < second else -math.inf


@kernel
def move_in_pairs(
    rng: Any,
    data: Any,
    psfs: Any,
    points: Any,
    rates: Any,
    sensitivity: Any,
    box: Any,
    odds: float,
    median: float,
    down: int,
    across: int,
) -> None:
    """Shift, split, merge or share out the light of each two pixels that lie so far apart."""
    counts, found, (top, bottom, left, right) = data[0], _room(psfs, down, across), box
    for i in range(top, bottom - down):
        for j in range(left + max(-across, 0), right - max(across, 0)):
            i2, j2 = i + down, j + across
            first, second = points[i, j], points[i2, j2]
            if first == 0 and second == 0:
                continue
            size = _gather(data, psfs, i, j, i2, j2, found)
            seen, seen2 = sensitivity[i, j], sensitivity[i2, j2]
            for _ in range(_TRIES):
                new, new2, log_ratio = _share_out(
                    rng, first, second, 2 / (seen + seen2 + 1 / median)
                )
                if log_ratio == -math.inf:
                    continue
                log_ratio += _log_prior(new, odds, median) + _log_prior(new2, odds, median)
                log_ratio -= _log_prior(first, odds, median) + _log_prior(second, odds, median)
                log_ratio -= (new - first) * (seen - seen2)
                if _accepts(rng, log_ratio, new - first, counts, rates, found, size):
                    first, second = new, new2
            points[i, j], points[i2, j2] = first, second
