"""Numba kernels. Importing them takes a moment, so it waits until one is needed."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib import resources
from typing import Any

import numba

from hpcdeblur.compiled.cache import KernelCache

# Numba watches only a kernel's own file, but a kernel also holds code from the others.
_FILES = sorted(resources.files(__name__).iterdir(), key=lambda file: file.name)
_VERSION = zlib.crc32(b"".join(file.read_bytes() for file in _FILES if file.name.endswith(".py")))

#: For a function that only kernels call, and that is cached with them.
inner_kernel = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile for this processor at the first call, and keep the result on disk if possible."""
    options |= {"nogil": True, "error_model": "numpy"}
    function.__qualname__ += f"_{_VERSION:08x}"
    compiled = numba.njit(**options)(function)
    # Numba raises this if it finds no folder that can be written to, as in some containers.
    with suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    return compiled
