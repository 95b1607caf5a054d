"""The block update: redraw a window of the scene from its exact conditional law."""

import math

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.posterior import Posterior
from hpcdeblur.model.regions import extent, grow, surround, whole
from hpcdeblur.model.types import Array, Region
from hpcdeblur.sampling.reach import overlap_for_mean
from hpcdeblur.sampling.streams import normal
from hpcdeblur.solvers.block import solve
from hpcdeblur.solvers.cg import SolveInfo, inner

#: An error ``√(eᵀ H e)`` this small in the mean is not worth a solve.
_NEGLIGIBLE = 5e-5


def draw_window(
    rng: np.random.Generator,
    posterior: Posterior,
    scene: Array,
    window: Region,
    data: Array | None,
    offsets: list[Array] | None,
    anchor: float,
) -> SolveInfo:
    """Replace ``scene[window]`` by a draw, given the rest of the scene.

    The target is ``exp(−λ/2 ‖A x − data‖² − δ/2 ‖D x − offsets‖²)``, with the posterior's weights
    in the norms. None stands for zeros.

    Notes
    -----
    Perturb the data and the offsets with their own noise, and the least-squares solution is an
    exact draw. Every datum and every increment that touches the window gets a normal, those that
    cross its border included.
    """
    scene[window] = 0
    image = _noise(
        rng, posterior.blur.data_shape, posterior.noise_precision, posterior.data_weights
    )
    if data is not None:
        image += data
    _subtract_halo(image, posterior.blur, scene, window)
    increments = _perturbed_increments(rng, posterior, scene, window, offsets)
    rhs = posterior.pull_back(image, increments)[window]
    scene[window], info = solve(posterior, rhs, window, anchor=anchor)
    return info


def relax_window(
    posterior: Posterior, scene: Array, window: Region, data: Array, anchor: float
) -> tuple[SolveInfo, float]:
    """The same without noise: move the window to its conditional mean.

    The residual is formed in the scene's precision, so repeating this refines a float64 scene
    beyond the accuracy of one solve. Also returns ``sᵀ H s`` for the step ``s``.
    """
    rhs = -posterior.pull_back(
        posterior.blur.forward(scene) - data, posterior.prior.increments(scene)
    )[window]
    tolerance = _NEGLIGIBLE / rhs.size**0.5
    # Under a long reach the neighbours soon undo much of a step, so a rough one does as well.
    kernel, has_neighbours = posterior.blur.kernel, extent(window) != scene.shape
    is_long = has_neighbours and max(overlap_for_mean(kernel, anchor)) > 2 * max(*kernel.shape, 16)
    relative = 0.05 if is_long else 2e-3
    step, info = solve(
        posterior, rhs, window, tolerance=tolerance, relative=relative, anchor=anchor
    )
    scene[window] += step
    return info, abs(inner(rhs, step))


def _perturbed_increments(
    rng: np.random.Generator,
    posterior: Posterior,
    scene: Array,
    window: Region,
    offsets: list[Array] | None,
) -> list[Array]:
    """The noise and offsets of the increments, less the increments of the pixels held fixed."""
    prior, increments = posterior.prior, []
    for axis, shape in enumerate(prior.shapes(scene.shape)):
        weights = None if prior.weights is None else prior.weights[axis]
        noise = _noise(rng, shape, posterior.prior_precision, weights)
        if offsets is not None:
            noise += offsets[axis]
        # The window is zero, so of the increments that touch it only those across its border count.
        lines, pixels = noise.swapaxes(0, axis), scene.swapaxes(0, axis)
        start, stop = window[axis].start, window[axis].stop
        if start > 0:
            lines[start - 1] += pixels[start - 1]
        if stop < len(pixels):
            lines[stop - 1] -= pixels[stop]
        increments.append(noise)
    return increments


def _noise(
    rng: np.random.Generator, shape: tuple[int, ...], precision: float, weights: Array | None
) -> Array:
    noise = normal(rng, shape, precision**-0.5)
    if weights is not None:
        # Where the weight is zero any finite value will do, since it is multiplied by that zero.
        noise /= np.sqrt(np.maximum(weights, 1e-30))
    return noise


def _subtract_halo(image: Array, blur: Blur, scene: Array, window: Region) -> None:
    """Subtract the blur of a scene that is zero in the window, where that blur is not zero."""
    if extent(window) == scene.shape:
        return
    rows, columns = (k - 1 for k in blur.kernel.shape)
    dark = (
        slice(window[0].start, window[0].stop - rows),
        slice(window[1].start, window[1].stop - columns),
    )
    bands = surround(whole(image.shape), dark)
    # Thin transforms are quicker than a whole one only if they leave out enough.
    if sum(math.prod(extent(grow(band, (rows, columns)))) for band in bands) > image.size:
        bands = [whole(image.shape)]
    for band in bands:
        source = scene[band[0].start : band[0].stop + rows, band[1].start : band[1].stop + columns]
        image[band] -= Blur(blur.kernel, extent(band)).forward(source)
