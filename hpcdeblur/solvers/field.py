"""Conjugate gradients under a `Field`, in single precision and on the window alone."""

import math
import weakref

import numpy as np

from hpcdeblur.model.field import Field
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.types import Array, Operator, Region
from hpcdeblur.solvers.bands import banded_preconditioner
from hpcdeblur.solvers.blend import blended
from hpcdeblur.solvers.cg import MAX_ITERATIONS, SolveInfo, conjugate_gradients
from hpcdeblur.solvers.scaled import scaled_preconditioner

# A block asks again in every sweep, for as long as its prior lives.
_built: weakref.WeakKeyDictionary[Field, tuple[tuple, Operator]] = weakref.WeakKeyDictionary()


def solve_field(
    operator: PrecisionOperator[Field],
    rhs: Array,
    window: Region,
    tolerance: float,
    relative: float,
    steps: int | None,
) -> tuple[Array, SolveInfo]:
    """See `hpcdeblur.solvers.solve.solve`."""
    rhs = rhs.astype(np.float32, copy=False)
    forward, adjoint = operator.blur.on_window(window, rhs.dtype)
    field = operator.prior.inside(window, operator.blur.shape)

    def apply(scene: Array) -> Array:
        product = adjoint(operator.weigh(forward(scene)))
        return field.add_product(scene, operator.prior_precision, product)

    return conjugate_gradients(
        apply,
        rhs,
        _preconditioner(operator, window),
        absolute=tolerance * math.sqrt(rhs.size),
        relative=relative,
        max_iterations=steps or MAX_ITERATIONS,
    )


def _preconditioner(operator: PrecisionOperator[Field], window: Region) -> Operator:
    precisions = operator.noise_precision, operator.prior_precision
    key = window, operator.blur, precisions, id(operator.data_weights)
    known, found = _built.get(operator.prior, (None, None))
    if found is None or known != key:
        # A term on the pixels changes from one to the next, which bands cannot follow.
        is_even = operator.prior.pixel_weights is None
        build = banded_preconditioner if is_even else scaled_preconditioner
        found = blended(build, operator, window)
        _built[operator.prior] = key, found
    return found
