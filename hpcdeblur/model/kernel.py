"""The point-spread function, checked, normalised and usable as a cache key."""

import math
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import cachetools
import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from hpcdeblur.errors import InputError
from hpcdeblur.model.fourier import Filter
from hpcdeblur.model.types import Array, Shape

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Cache(cachetools.LRUCache):
    """Each has a ceiling of its own, and all of a process's have one together."""

    every: ClassVar[list["_Cache"]] = []
    lock = threading.Lock()
    ceiling = math.inf

    def __setitem__(self, key: Any, value: Any) -> None:
        if value.nbytes <= self.ceiling:
            super().__setitem__(key, value)
            self.trim()

    @classmethod
    def trim(cls) -> None:
        while sum(cache.currsize for cache in cls.every) > cls.ceiling:
            max(cls.every, key=lambda cache: cache.currsize).popitem()


def cache_by_size(megabytes: int) -> Callable[[_Function], _Function]:
    """Memoise a pure function whose results have ``nbytes``, within a memory budget."""
    _Cache.every.append(cache := _Cache(megabytes << 20, lambda item: item.nbytes))
    return cachetools.cached(cache, lock=_Cache.lock)  # type: ignore[return-value]


def limit_caches(total_bytes: float) -> None:
    with _Cache.lock:
        _Cache.ceiling = total_bytes
        _Cache.trim()


def normalise_psf(psf: ArrayLike) -> Array:
    """Return the PSF as float64 with sum 1, or say why it cannot be one."""
    values = np.asarray(psf)
    if values.ndim != 2 or values.size == 0:
        raise InputError(f"The PSF must be a 2-D array, but its shape is {values.shape}.")
    if values.dtype.kind not in "biuf":
        raise InputError(f"The PSF must hold real numbers, but its type is {values.dtype}.")
    values = values.astype(np.float64)
    if not np.isfinite(values).all():
        raise InputError("The PSF holds NaN or infinite values. Replace them, with 0 if in doubt.")
    total = values.sum()
    if abs(total) <= 1e-6 * np.abs(values).sum():
        raise InputError("The PSF sums to zero, so it cannot be scaled to sum 1. Check the file.")
    if total < 0:
        raise InputError("The PSF has a negative sum. Check its sign and its background.")
    return values / total


class Kernel:
    """An immutable PSF that compares by value, so that equal ones share cached factors."""

    def __init__(self, values: Array) -> None:
        self.values = np.array(values, dtype=np.float64, order="C")
        self.values.flags.writeable = False
        self.shape: Shape = self.values.shape
        #: How far ``H`` couples pixels: ``k − 1`` through the blur, and 1 through the prior.
        self.reach: Shape = max(self.shape[0] - 1, 1), max(self.shape[1] - 1, 1)
        self._key = (self.shape, self.values.tobytes())

    @cached_property
    def flipped(self) -> "Kernel":
        return Kernel(self.values[::-1, ::-1])

    @cached_property
    def width(self) -> float:
        """The SD of the Gaussian with the same noise-equivalent area, but no finer than a pixel."""
        return max(float(4 * np.pi * np.square(self.values).sum()) ** -0.5, 1.0)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and self._key == other._key


@cache_by_size(160)
def convolution(kernel: Kernel, torus: Shape, dtype: np.dtype, origin: Shape) -> Filter:
    """The filter whose response is `transfer`."""
    return Filter(transfer(kernel, torus, dtype, origin), torus)


@cache_by_size(32)
def transfer(kernel: Kernel, shape: Shape, dtype: np.dtype, origin: Shape = (0, 0)) -> Array:
    """The real FFT of the PSF wrapped onto a torus, with its pixel ``origin`` at index zero."""
    rows, columns = (
        (np.arange(k) - start) % n for k, start, n in zip(kernel.shape, origin, shape, strict=True)
    )
    wrapped = np.zeros(shape)
    np.add.at(wrapped, np.ix_(rows, columns), kernel.values)
    return fft.rfft2(wrapped).astype(np.result_type(dtype, np.complex64))
