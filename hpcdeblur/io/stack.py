"""What every format's reader returns, and the checks that they share."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcdeblur.errors import HpcdeblurError, InputError
from hpcdeblur.model.types import Sliceable

log = logging.getLogger(__name__)

Metadata = dict[str, Any]

RGB = ("r", "g", "b")
ARRAY_LABEL = "the array"
ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
MAX_WHOLE_BYTES = 8 << 30
MAX_PLANES = 1_000_000
# An array up to this size is read at once, so that no file stays open.
SMALL_BYTES = 16 << 20
_FORMATS_EXTRA = {"astropy", "fabio", "h5py", "hdf5plugin", "mrc", "mrcfile", "netCDF4"}
_FORMATS_EXTRA |= {"photutils", "pydicom"}


class Saturation(NamedTuple):
    """The value at which a file says that its detector saturates, and what in the file says so."""

    level: float
    declaration: str
    #: Whether it is the most that the file can hold, so that a higher value disproves it.
    is_bound: bool = False
    #: Whether writers also put the image's own maximum there, so that pixels must pile up at it.
    needs_pile: bool = False


class Sections(NamedTuple):
    """The rows and columns of a raw frame that hold the image, and those that hold only bias."""

    image: tuple[slice, slice]
    bias: tuple[slice, slice] | None = None


@dataclass(frozen=True)
class Stack:
    """An array of any number of axes, not yet read.

    ``axes`` has a letter for each: Y for rows, X for columns, C for channels and any other for
    frames. It is empty if the file does not say. ``channels`` names the channels that count,
    and so leaves out alpha.
    """

    values: Sliceable
    axes: str = ""
    channels: tuple[str, ...] = ()
    metadata: Metadata = field(default_factory=dict)
    #: The values before NaN was put in their declared gaps, if it was.
    unmasked: Sliceable | None = None
    #: The SD of each value's noise, if the source gives it.
    noise: Sliceable | None = None
    #: What the largest integer that could be stored has become, if ``values`` do not show it.
    ceiling: float | None = None
    saturation: Saturation | None = None
    sections: Sections | None = None
    #: The frames of the "flat" and the "dark" that were recorded in the same array.
    calibration: Mapping[str, "Stack"] = field(default_factory=dict)

    @property
    def highest(self) -> float | None:
        """The value at which stored integers saturate."""
        if self.ceiling is None and self.values.dtype.kind in "iu":
            return int(np.iinfo(self.values.dtype).max)
        return self.ceiling

    def without_gaps(self) -> "Stack":
        """For masks, in which a fill value such as 0 keeps its meaning as a number."""
        return self if self.unmasked is None else replace(self, values=self.unmasked)


def describe_shape(shape: Sequence[int]) -> str:
    return "×".join(str(n) for n in shape) or "a single number"


def choose(path: object, name: str | None, shapes: Mapping[str, Sequence[int]]) -> str:
    """The array that ``name`` picks in a container, or else its only image."""
    images = [key for key, shape in shapes.items() if sum(n > 1 for n in shape) >= 2]
    candidates = images or [key for key, shape in shapes.items() if math.prod(shape) > 1]
    candidates = candidates or list(shapes)
    if not candidates:
        raise InputError(f"{path} holds no image or other array of numbers.")
    if name is None and len(candidates) == 1:
        return candidates[0]
    if name is not None:
        alike = [key for key in shapes if key.strip("/").lower() == name.strip("/").lower()]
        if name in shapes or len(alike) == 1:
            return name if name in shapes else alike[0]
    listing = ", ".join(f"{key} ({describe_shape(shapes[key])})" for key in candidates[:12])
    if len(candidates) > 12:
        listing += f" and {len(candidates) - 12} more"
    problem = "holds several arrays" if name is None else f"has no array {name!r}. It holds"
    raise InputError(
        f"{path} {problem}: {listing}.\nPick one with FILE:NAME, such as {path}:{candidates[0]}"
    )


def refuse_name(path: Path, name: str | None) -> None:
    """For formats that hold a single array."""
    if name is not None:
        raise InputError(f"{path} holds one unnamed array, so leave out ':{name}'.")


def check_whole(label: object, shape: Sequence[int], itemsize: int) -> None:
    """Refuse, before allocating, an array that is too large to be read in one piece."""
    if math.prod(shape) * itemsize > MAX_WHOLE_BYTES:
        raise InputError(
            f"{label} ({describe_shape(shape)}) would have to be read whole, and is over the limit "
            f"of {MAX_WHOLE_BYTES >> 30} GiB for that. Save it as Zarr, HDF5, .npy or tiled TIFF."
        )


def check_planes(label: object, count: int) -> None:
    """A small file can declare any number of frames that it never wrote."""
    if count > MAX_PLANES:
        raise InputError(
            f"There are {count:,} frames or channels in {label}, over the limit of "
            f"{MAX_PLANES:,}. Save those that you need in a file of their own."
        )


def check_length(path: Path, needed: int) -> None:
    """Refuse a file that ends before the data that its header promises."""
    size = path.stat().st_size
    if size < needed:
        raise InputError(f"{path} is cut off: it has {size:,} of {needed:,} bytes. Copy it again.")


def missing_package(error: ModuleNotFoundError) -> InputError:
    package = (error.name or "another package").partition(".")[0]
    remedy = (
        "In your clone of hpcdeblur, run: pip install '.[formats]'"
        if package in _FORMATS_EXTRA
        else "Install it."
    )
    return InputError(f"This file format needs {package}. {remedy}")


def note_inverted(path: Path) -> None:
    log.info("%s is marked to be shown with white at zero. Its stored values are used.", path)


@contextmanager
def complaints(logger: logging.Logger) -> Iterator[list[logging.LogRecord]]:
    """Collect what a library would log, in place of showing it."""
    records: list[logging.LogRecord] = []

    def collect(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    logger.addFilter(collect)
    try:
        yield records
    finally:
        logger.removeFilter(collect)


@contextmanager
def reading(label: object) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into a short message."""
    try:
        yield
    except (HpcdeblurError, MemoryError):
        raise
    except ModuleNotFoundError as error:
        raise missing_package(error) from error
    except PermissionError as error:
        raise InputError(f"You have no permission to read {label}.") from error
    except Exception as error:
        detail = (str(error).strip() or type(error).__name__).splitlines()[0][:160].rstrip(":")
        raise InputError(
            f"Cannot read {label}, which may be damaged or cut off: {detail}"
        ) from error
