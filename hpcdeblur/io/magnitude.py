"""Refusing values whose powers would overflow or vanish in float64."""

from functools import cache

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.lazy import Box, LazyArray, pieces
from hpcdeblur.model.types import Array

#: The variance of a variance is a fourth power.
LARGEST, SMALLEST = 1e75, 1e-100


def check_largest(subject: str, values: Array) -> None:
    """NaNs are passed over."""
    if values.dtype.itemsize > 4 and (size := _largest(values)) > LARGEST:
        raise InputError(
            f"{subject} has values of {size:.3g}, over the limit of {LARGEST:g}. Save it in larger "
            "units, or if they mark gaps, leave them out with --mask."
        )


def refusing_tiny(image: LazyArray) -> LazyArray:
    """The image, refused when a part that is read shows its values to be too small."""

    @cache
    def check_whole() -> None:
        if (size := max(_largest(values) for _, values in pieces(image))) < SMALLEST:
            raise InputError(
                f"The image has no value above {size:.3g}, under the limit of {SMALLEST:g}. "
                "Save it in smaller units."
            )

    def read(box: Box) -> Array:
        # The far tail of a noiseless spot is tiny too, in an ordinary image.
        if 0 < _largest(values := image[box]) < SMALLEST:
            check_whole()
        return values

    return LazyArray(image.shape, image.dtype, read) if image.dtype.itemsize > 4 else image


def _largest(values: Array) -> float:
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0))
