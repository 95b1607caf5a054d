"""Numba kernels. Importing them takes a moment, so it waits until one is needed."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile for this processor at the first call, and keep the result on disk if possible."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # No folder for the cache can be written to, as in some containers.
        return numba.njit(**options)(function)
