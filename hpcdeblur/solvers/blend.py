"""A preconditioner for a PSF that varies, made of those for a single PSF.

The window is cut into tiles, within each of which the PSF changes little. Each has the
preconditioner ``M`` of its central PSF. Their blend is ``Σ T M T``, for tapers with ``Σ T² = 1``.
"""

import itertools
import math
import weakref
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.fourier import laplacian_response
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.regions import enlarge, grow, intersect, whole, within
from hpcdeblur.model.types import Array, Operator, Region

Builder = Callable[[PrecisionOperator, Region], Operator]

#: By how much the logarithm of an eigenvalue of ``H`` may change across a tile, and across a
#: patch for which the central PSF's direct solver is still the quicker.
_CHANGE, _MILD_CHANGE = 0.8, 3.0
#: A taper's length, in widths of the PSF. Shorter ones mix frequencies that the blur tells apart.
_TAPER = 12
#: Where the prior is loose the PSF matters most, so this percentile stands for its weights.
_PERCENTILE = 20


# A block asks again in every sweep, for as long as its blur lives.
_kept: dict[int, tuple[tuple, object, Operator | None]] = {}


def kept_blend(
    build: Builder, operator: PrecisionOperator[Laplacian], window: Region
) -> Operator | None:
    """`blended`, or None if the PSF changes too little to need it. Built once for a precision."""
    blur, arrays = operator.blur, (operator.data_weights, operator.prior.weights)
    if blur.is_uniform:
        return None
    key = window, operator.noise_precision, operator.prior_precision, *map(id, arrays)
    if (entry := _kept.get(id(blur))) is None:
        weakref.finalize(blur, _kept.pop, id(blur), None)
    if entry is None or entry[0] != key:
        is_mild = sum(_changes(operator)) < _MILD_CHANGE
        # The arrays are held so that their ids stay theirs.
        entry = key, arrays, None if is_mild else blended(build, operator, window)
        _kept[id(blur)] = entry
    return entry[2]


def blended(build: Builder, operator: PrecisionOperator, window: Region) -> Operator:
    """What ``build`` makes for the window, or a blend of such if the PSF varies."""
    blur = operator.blur
    if blur.is_uniform:
        return build(operator, window)
    length = 2 * math.ceil(_TAPER * blur.kernels[-1].width / 2)
    tiles = []
    for (rows, down), (columns, across) in itertools.product(
        *map(_tapers, window, _changes(operator), (length, length))
    ):
        patch = intersect(grow((rows, columns), blur.kernel.reach), whole(blur.shape))
        own = build(_stationary_part(operator, patch), within((rows, columns), patch))
        tiles.append((within((rows, columns), window), np.outer(down, across), own))
    if len(tiles) == 1:
        return tiles[0][2]

    def precondition(residual: Array) -> Array:
        result = np.zeros_like(residual)
        for region, taper, own in tiles:
            result[region] += taper * own(taper * residual[region])
        return result

    return precondition


def _stationary_part(operator: PrecisionOperator, patch: Region) -> PrecisionOperator:
    blur, weights = operator.blur, operator.data_weights
    data = enlarge(patch, blur.shape, blur.data_shape)
    own = blur.part(data, blur.boundary)
    return replace(
        operator,
        blur=Blur(own.kernel, own.data_shape, own.boundary),
        prior=operator.prior.part(patch, blur.shape),
        data_weights=None if weights is None else weights[data],
    )


def _changes(operator: PrecisionOperator) -> list[float]:
    """By how much the logarithm of an eigenvalue of ``H`` changes down and across the patch."""
    blur, weights = operator.blur, operator.data_weights
    assert blur.grid is not None
    noise = operator.noise_precision * (1.0 if weights is None else float(weights.mean()) or 1.0)
    links = np.percentile(operator.prior.diagonal(blur.shape)[::5, ::5], _PERCENTILE)
    torus = max(32, 2 * blur.kernel.shape[0]), max(32, 2 * blur.kernel.shape[1])
    floor = operator.prior_precision * links / (4 * noise) * laplacian_response(torus) + 1e-9
    down, across = (np.linspace(0, length - 1, 5) for length in blur.data_shape)
    psfs = np.array([[blur.grid.at(row, column) for column in across] for row in down])
    logs = np.log(np.square(np.abs(fft.rfft2(psfs, torus))) + floor)
    # A few frequencies that are far out cost conjugate gradients little.
    steps = (np.percentile(np.abs(np.diff(logs, axis=axis)), 98, axis=(2, 3)) for axis in (0, 1))
    return [float(each.sum(axis).max()) for axis, each in enumerate(steps)]


def _tapers(span: slice, change: float, length: int) -> list[tuple[slice, Array]]:
    count = max(1, min(round(change / _CHANGE), (span.stop - span.start) // (2 * length)))
    edges = np.linspace(span.start, span.stop, count + 1).round().astype(int).tolist()
    rise = np.sin(np.pi / 2 * np.sin(np.pi / 2 * (np.arange(length) + 0.5) / length) ** 2)
    tapers = []
    for start, stop in itertools.pairwise(edges):
        part = slice(max(start - length // 2, span.start), min(stop + length // 2, span.stop))
        taper = np.ones(part.stop - part.start, np.float32)
        if start > span.start:
            taper[:length] = rise
        if stop < span.stop:
            taper[-length:] = rise[::-1]
        tapers.append((part, taper))
    return tapers
