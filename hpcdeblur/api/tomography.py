"""The Poisson method for any linear operator, and the operators of PET and SPECT."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from hpcdeblur.api.inputs import read_background
from hpcdeblur.api.restore import Restored, public
from hpcdeblur.campaign.notebook import notebook_progress
from hpcdeblur.checks import check_choice, check_count
from hpcdeblur.errors import InputError
from hpcdeblur.model.tomography import MatrixMap, projection_matrix
from hpcdeblur.model.types import Array, Shape
from hpcdeblur.restoration.counts import make_counts
from hpcdeblur.restoration.poisson import poisson


def reconstruct(
    counts: ArrayLike,
    operator: Any,
    shape: tuple[int, int],
    *,
    background: ArrayLike = 0.0,
    iterations: int = 10,
    progress: Callable[[float], None] | None = None,
) -> Restored:
    """Find the non-negative image behind ``counts ~ Poisson(operator @ image + background)``.

    This is the ``poisson`` method of `restore`, with any linear operator in place of the blur.

    Parameters
    ----------
    counts
        An array of any shape. NaN marks a bin without data.
    operator
        A dense or sparse matrix, or a SciPy ``LinearOperator``, with no negative entries. It maps
        ``image.ravel()`` to ``counts.ravel()``.
    shape
        The image's rows and columns.
    background
        The expected counts that do not come from the image: a number, or one for each bin.
    iterations
        The first gives a smooth image, and each later one sharpens its edges.
    progress
        Called now and then with the share of the work that is done, from 0 to 1. Without it, a
        notebook shows a bar.

    Returns
    -------
    Restored
        The image, its edge map and the parameters that were chosen.

    Raises
    ------
    InputError
        If the operator does not fit the counts and the shape, or has negative entries, or the
        counts or the background cannot be used.

    Examples
    --------
    A PET scan of a square whose activity is 5:

    >>> activity = np.pad(np.full((12, 12), 5.0), 6)
    >>> projector = hpcdeblur.emission_projector(activity.shape, np.arange(0, 180, 6))
    >>> counts = np.random.default_rng(0).poisson(projector @ activity.ravel() + 1)
    >>> found = hpcdeblur.reconstruct(counts, projector, activity.shape, background=1)
    >>> print(f"{found.image[8:16, 8:16].mean():.0f}")
    5
    """
    check_count(iterations=iterations)
    shape, values = _shape(shape), _real("counts", counts)
    try:
        linear = aslinearoperator(operator)
    except (TypeError, ValueError):
        raise InputError("The operator must be a matrix or a SciPy LinearOperator.") from None
    if linear.shape != (values.size, math.prod(shape)):
        raise InputError(
            f"The operator's shape is {linear.shape}, but {values.size} counts and an image of "
            f"{shape} need {(values.size, math.prod(shape))}."
        )
    # Rows of a moderate length keep single-precision sums accurate.
    layout = math.gcd(values.size, 256), values.size // math.gcd(values.size, 256)
    floor = np.asarray(read_background(_real("background", background), values.shape))
    mapping = MatrixMap(linear, shape, layout)
    try:
        sensitivity = mapping.adjoint(np.ones(layout))
    except NotImplementedError:
        raise InputError("The operator needs its transpose too. Give it an rmatvec.") from None
    least = (
        operator.min() if hasattr(operator, "min") else sensitivity.min() + 1e-5 * sensitivity.max()
    )
    if not (least >= 0 and 0 < sensitivity.sum() < math.inf):
        raise InputError("The operator's entries must be finite, not negative and not all zero.")
    problem = make_counts(
        values.reshape(layout), mapping, floor.reshape(layout) if floor.ndim else floor
    )
    progress = progress or notebook_progress("Reconstructing")
    return public(poisson(problem, progress=progress, iterations=iterations), np.float64)


def emission_projector(
    shape: tuple[int, int],
    angles: ArrayLike,
    *,
    modality: Literal["pet", "spect"] = "pet",
    attenuation: ArrayLike | None = None,
    detectors: int | None = None,
) -> sparse.csr_array:
    """The parallel-beam matrix from ``image.ravel()`` to a flattened angles × detectors sinogram.

    Parameters
    ----------
    shape
        The image's rows and columns.
    angles
        In degrees. At 0 the detectors lie in a row above the image, and they turn anticlockwise.
    modality
        In ``pet`` a count is attenuated along its whole line, and in ``spect`` only on its way
        from the emission to the detector.
    attenuation
        An image of attenuation coefficients, per pixel width. By default there is none.
    detectors
        How many there are, one pixel apart and centred. By default, the image's longer side.

    Returns
    -------
    scipy.sparse.csr_array
        One row for each angle and detector, and one column for each pixel. `reconstruct` takes it.

    Raises
    ------
    InputError
        If the shape, the angles, the modality or the attenuation cannot be used.

    Examples
    --------
    Seen from above, each detector adds up one column of the image.

    >>> projector = hpcdeblur.emission_projector((3, 3), angles=[0, 90])
    >>> image = np.array([[1, 0, 0], [1, 0, 0], [1, 0, 5]])
    >>> (projector @ image.ravel()).reshape(2, 3)[0].round(3)
    array([3., 0., 5.])
    """
    check_choice("modality", modality, ("pet", "spect"))
    check_count(detectors=detectors)
    shape, degrees = _shape(shape), _real("angles", angles)
    if degrees.ndim != 1 or not degrees.size or not np.isfinite(degrees).all():
        raise InputError("The angles must be a list of degrees, such as np.arange(0, 180, 2).")
    absorbing = np.zeros(shape) if attenuation is None else _real("attenuation", attenuation)
    if absorbing.shape != shape or not (np.isfinite(absorbing).all() and absorbing.min() >= 0):
        raise InputError(f"The attenuation must be a {shape} image, finite and not negative.")
    return projection_matrix(absorbing, degrees, detectors or max(shape), modality)


def _shape(shape: Any) -> Shape:
    lengths = np.asarray(shape)
    if lengths.shape != (2,) or lengths.dtype.kind not in "iu" or lengths.min() < 2:
        raise InputError(f"The shape must be rows and columns, such as (128, 128), not {shape!r}.")
    return int(lengths[0]), int(lengths[1])


def _real(name: str, values: ArrayLike) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"The {name} must be real numbers, but their type is {array.dtype}.")
    return array.astype(np.float64)
