"""Names that every layer shares."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from numpy.typing import NDArray

#: On fewer pixels than this, a compiled kernel would not repay the time that it takes to load.
LEAST_COMPILED = 64**2

Array = NDArray[Any]
Operator = Callable[[Array], Array]
Shape = tuple[int, int]
Region = tuple[slice, slice]


class Sliceable(Protocol):
    """An array that may be too large to hold: slicing it reads that part as a NumPy array."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, key: Any, /) -> Any: ...


#: Images by name: what a prior or a noise model has for each pixel.
Maps = Mapping[str, Sliceable]
