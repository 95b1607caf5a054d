"""Numba kernels. Importing them takes a moment, so it waits until one is needed."""

from collections.abc import Callable
from typing import Any

import numba

#: For a function that only kernels call, and that is cached with them.
inner_kernel = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile for this processor at the first call, and keep the result on disk if possible."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # No folder for the cache can be written to, as in some containers.
        return numba.njit(**options)(function)
