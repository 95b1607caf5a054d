"""The block update: redraw a window of the scene from its exact conditional law."""

import math

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.normals import weighted_normal
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.regions import extent, grow, surround, whole
from hpcdeblur.model.types import Array, Region
from hpcdeblur.sampling.reach import overlap_for_mean
from hpcdeblur.solvers.cg import SolveInfo, inner
from hpcdeblur.solvers.solve import solve

#: An error ``√(eᵀ H e)`` this small in the mean is not worth a solve.
_NEGLIGIBLE = 5e-5


def draw_window(
    rng: np.random.Generator,
    operator: PrecisionOperator,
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
    image = weighted_normal(
        rng, operator.blur.data_shape, operator.noise_precision, operator.data_weights
    )
    if data is not None:
        image += data
    _subtract_halo(image, operator.blur, scene, window)
    rhs = operator.pull_back(image)
    operator.prior.add_perturbation(rng, scene, window, operator.prior_precision, rhs)
    if offsets is not None:
        operator.prior.add_weighted(
            [part.copy() for part in offsets], operator.prior_precision, rhs
        )
    scene[window], info = solve(operator, rhs[window], window, anchor=anchor)
    return info


def relax_window(
    operator: PrecisionOperator, scene: Array, window: Region, data: Array, anchor: float
) -> tuple[SolveInfo, float]:
    """The same without noise: move the window to its conditional mean.

    The residual is formed in the scene's precision, so repeating this refines a float64 scene
    beyond the accuracy of one solve. Also returns ``sᵀ H s`` for the step ``s``.
    """
    rhs = -operator.gradient(scene, data)[window]
    tolerance = _NEGLIGIBLE / rhs.size**0.5
    # Under a long reach the neighbours soon undo much of a step, so a rough one does as well.
    kernel, has_neighbours = operator.blur.kernel, extent(window) != scene.shape
    is_long = has_neighbours and max(overlap_for_mean(kernel, anchor)) > 2 * max(*kernel.shape, 16)
    relative = 0.05 if is_long else 2e-3
    step, info = solve(operator, rhs, window, tolerance=tolerance, relative=relative, anchor=anchor)
    scene[window] += step
    return info, abs(inner(rhs, step))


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
