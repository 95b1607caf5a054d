"""PSFs as a source gives them, before they are cleaned and brought to the image's pixels."""

import logging
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.stack import Metadata, describe_shape
from hpcdeblur.model.types import Array, Shape

log = logging.getLogger(__name__)

Pair = tuple[float, float]
#: How far a model's field and the image may disagree, as a share of the longer.
FIELD_TOLERANCE = 0.2
MAX_PSFS = 10_000


@dataclass(frozen=True)
class PsfStack:
    """One or more PSFs of one size, along the first axis of ``values``."""

    values: Array
    metadata: Metadata = field(default_factory=dict)
    #: The image's rows and columns at which a grid's PSFs hold. They are stacked row by row.
    nodes: tuple[Array, Array] | None = None
    #: PSF pixels to one detector pixel, down and across, if the source says.
    oversampling: Pair | None = None
    #: Whether the values allow for the detector pixel's width already, as an effective PSF does.
    is_effective: bool = False
    #: Where a model's format puts its centre. A model has no background or noise to remove.
    origin: Pair | None = None


class Field(NamedTuple):
    """The image that a PSF is for, and the rows and columns of PSFs that the user asked for."""

    shape: tuple[int, ...] | None
    metadata: Metadata
    grid: Shape | None = None

    def image_shape(self) -> Shape:
        if self.shape is None:
            raise InputError("A PSF that varies over the field needs an image. Give one PSF.")
        return self.shape[0], self.shape[1]

    def corner(self) -> Pair:
        """The detector's row and column at the image's first pixel, from IRAF's cards."""
        cards = self.metadata.get("fits_cards", {})
        if cards.get("LTM1_1", 1) != 1 or cards.get("LTM2_2", 1) != 1:
            return 0.0, 0.0
        down, across = (cards.get(key, 0) for key in ("LTV2", "LTV1"))
        return (0.0, 0.0) if isinstance(down, str) or isinstance(across, str) else (-down, -across)

    def check_grid(self, label: object, own: tuple[int, ...]) -> None:
        if self.grid not in (None, own):
            raise InputError(
                f"The PSFs of {label} are a {describe_shape(own)} grid, so leave out --psf-grid."
            )

    def warn_if_cut_out(self, label: object, last: Pair) -> None:
        """``last`` is the last row and column of the detector that the model knows."""
        shape = self.image_shape()
        if not any(self.corner()) and (np.multiply(last, 1 - FIELD_TOLERANCE) > shape).any():
            log.warning(
                "The PSFs of %s reach row %.0f and column %.0f, but the image is %s. It is taken "
                "to start at the detector's first pixel, which is wrong for most cut-outs.",
                *(label, *last, describe_shape(shape)),
            )


def check_psf_count(subject: str, count: int) -> None:
    if count > MAX_PSFS:
        raise InputError(
            f"{subject} has {count:,} PSFs, over the limit of {MAX_PSFS:,}. "
            "A few hundred are enough for a grid or for draws."
        )


def placed(
    label: object, values: Array, positions: Array, field: Field
) -> tuple[Array, tuple[Array, Array] | None]:
    """PSFs at the detector's (row, column) ``positions``, put in order, and their grid's nodes."""
    rows, columns = (np.unique(axis) for axis in positions.T)
    if not len(rows) * len(columns) == len(np.unique(positions, axis=0)) == len(values):
        raise InputError(
            f"The positions in {label} do not put its {len(values)} PSFs on a rectangular grid. "
            "Save them as a plain stack, row by row, and pass --psf-grid."
        )
    field.check_grid(label, (len(rows), len(columns)))
    if len(values) == 1:
        return values, None
    field.warn_if_cut_out(label, (rows[-1], columns[-1]))
    top, left = field.corner()
    return values[np.lexsort(positions.T[::-1])], (rows - top, columns - left)
