"""The one way to solve with a posterior's precision, for draws, means and restorations alike."""

from hpcdeblur.model.field import Field
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.regions import whole
from hpcdeblur.model.types import Array, Region
from hpcdeblur.solvers.block import solve_block
from hpcdeblur.solvers.cg import MAX_ITERATIONS, SolveInfo
from hpcdeblur.solvers.field import solve_field
from hpcdeblur.solvers.weighted import solve_weighted

#: The root-mean-square error allowed in a draw, as a share of the posterior's own spread.
TOLERANCE = 2e-4


def solve(
    operator: PrecisionOperator,
    rhs: Array,
    window: Region | None = None,
    *,
    tolerance: float = TOLERANCE,
    relative: float = 0.0,
    steps: int | None = None,
    anchor: float = 1.0,
) -> tuple[Array, SolveInfo]:
    """Solve ``H[window, window] x = rhs``.

    It stops when the error ``e`` has ``eᵀ H e ≤ tolerance² · pixels``. A draw has
    ``zᵀ H z ≈ pixels``, so this measures the error against the draw's spread, whatever the data's
    size. It also stops when the error has fallen by the factor ``relative``, or after ``steps``.

    A solve with a limit on its steps is a rough one, for which the direct solvers' factors would
    not pay. Those are built for values of δ/λ on a logarithmic grid through ``anchor``.
    """
    window = window or whole(operator.blur.shape)
    if steps is None and isinstance(operator.prior, Laplacian):
        return solve_block(operator, rhs, window, tolerance, relative, anchor)
    if isinstance(operator.prior, Field):
        return solve_field(operator, rhs, window, tolerance, relative, steps)
    return solve_weighted(operator, rhs, window, tolerance, relative, steps or MAX_ITERATIONS)
