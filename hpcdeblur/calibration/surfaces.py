"""Polynomial surfaces over the field, and their fit in spite of outliers."""

import numpy as np

from hpcdeblur.model.types import Array


def exponents(degree: int) -> Array:
    """Those of the row and the column in each term of a polynomial."""
    return np.array([(i, n - i) for n in range(degree + 1) for i in range(n + 1)])


def monomials(places: Array, degree: int) -> Array:
    return np.prod(places[:, None] ** exponents(degree), axis=2)


def robust_fit(values: Array, errors: Array, design: Array, least: float) -> tuple[Array, Array]:
    """Least squares under Cauchy's loss. Also each residual, in SDs of its error and scatter."""
    residuals, precise = values - np.median(values), errors <= np.median(errors)
    for _ in range(15):
        sds = np.hypot(max(1.5 * np.median(np.abs(residuals[precise])), least), errors)
        roots = 1 / np.hypot(sds, residuals / 1.5)
        factors = np.linalg.lstsq(design * roots[:, None], values * roots)[0]
        residuals = values - design @ factors
    return factors, residuals / sds
