"""PSFEx's models (Bertin, 2011): an image for each term of a polynomial in the position."""

import itertools
import logging
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.psf_stack import FIELD_TOLERANCE, Field, PsfStack
from hpcdeblur.io.stack import describe_shape
from hpcdeblur.model.types import Array

log = logging.getLogger(__name__)

#: Nodes are added until interpolation along each axis is this close to the polynomial.
_ACCURACY = 0.005
_MOST_NODES = 17


@dataclass(frozen=True)
class _Polynomial:
    """``powers`` has each image's exponents of the row and column, once those are scaled."""

    images: Array
    powers: Array
    zero: Array
    scale: Array

    def at(self, rows: Array, columns: Array) -> Array:
        """The PSFs at the detector's pixels, counted from 0."""
        down, across = (
            ((positions[:, None] - self.zero[axis]) / self.scale[axis]) ** self.powers[:, axis]
            for axis, positions in enumerate((rows, columns))
        )
        return np.tensordot(down[:, None] * across, self.images, 1)


def is_model(hdu: Any) -> bool:
    return hdu.header.get("TTYPE1") == "PSF_MASK"


def read(label: object, hdu: Any, field: Field) -> PsfStack:
    model = _polynomial(label, hdu)
    varies = model.powers.any(axis=0)
    nodes = None
    values = model.images
    if varies.any():
        first = np.array(field.corner())
        last = first + field.image_shape() - 1
        _check_field(label, model, field, first, last)
        counts = field.grid or [_node_count(model, first, last, axis) for axis in (0, 1)]
        rows, columns = map(_spread, first, last, counts)
        values, nodes = model.at(rows, columns), (rows - first[0], columns - first[1])
        log.info("The PSFEx model is evaluated on a %s grid.", describe_shape(counts))
    factor, (height, width) = 1 / hdu.header.get("PSF_SAMP", 1), values.shape[-2:]
    if not 0 < factor < np.inf:
        raise InputError(f"The PSF_SAMP of {label} is not positive, so PSFEx failed to fit it.")
    return PsfStack(
        values.reshape(-1, height, width),
        nodes=nodes,
        oversampling=(factor, factor),
        is_effective=True,
        origin=(height // 2, width // 2),
    )


def _polynomial(label: object, hdu: Any) -> _Polynomial:
    header = hdu.header
    images = np.array(hdu.data["PSF_MASK"][0], np.float64)
    images = images.reshape(-1, header["PSFAXIS2"], header["PSFAXIS1"])
    variables = range(1, header.get("POLNAXIS", 0) + 1)
    groups = np.array([header[f"POLGRP{i}"] for i in variables], int)
    degrees = {group: header[f"POLDEG{group}"] for group in groups}
    # The first variable's exponent runs fastest, and each group's add up to at most its degree.
    ranges = [range(degrees[group] + 1) for group in groups]
    every = (np.array(term[::-1], int) for term in itertools.product(*ranges[::-1]))
    terms = np.array([t for t in every if all(t[groups == g].sum() <= degrees[g] for g in degrees)])
    if len(terms) != len(images):
        raise InputError(
            f"{label} has {len(images)} images for the {len(terms)} terms of its polynomial, so "
            "it is damaged. Run PSFEx again."
        )
    powers, zero, scale = np.zeros((len(terms), 2), int), np.zeros(2), np.ones(2)
    for i, exponents in zip(variables, terms.T, strict=True):
        if not exponents.any():
            continue
        name = header[f"POLNAME{i}"].strip()
        if not re.fullmatch(r"[XY][A-Z]*_IMAGE(_DBL)?", name):
            raise InputError(
                f"The PSF in {label} depends on {name}, and not on the position alone. Run PSFEx "
                "with PSFVAR_KEYS X_IMAGE,Y_IMAGE."
            )
        axis = "YX".index(name[0])
        powers[:, axis] = exponents
        # SExtractor counts pixels from 1.
        zero[axis], scale[axis] = header[f"POLZERO{i}"] - 1, header[f"POLSCAL{i}"]
    return _Polynomial(images, powers, zero, scale)


def _check_field(
    label: object, model: _Polynomial, field: Field, first: Array, last: Array
) -> None:
    """Each variable's zero and scale are the middle and the span of the stars' positions."""
    varies = model.powers.any(axis=0)
    row, column = np.where(varies, model.zero + model.scale / 2, last)
    field.warn_if_cut_out(label, (row, column))
    if (np.abs([first, last] - model.zero) / model.scale)[:, varies].max() > 0.5 + FIELD_TOLERANCE:
        log.warning(
            "The image reaches well beyond the stars that %s was fitted to, where its polynomial "
            "may be far off. Check that the model is this image's.",
            label,
        )


def _spread(first: float, last: float, count: int) -> Array:
    return np.linspace(first, last, count) if count > 1 else np.array([(first + last) / 2])


def _node_count(model: _Polynomial, first: Array, last: Array, axis: int) -> int:
    if first[axis] == last[axis] or not model.powers[:, axis].any():
        return 1
    for count in range(2, _MOST_NODES):
        # Every other PSF is halfway between two nodes, where interpolation is at its worst.
        counts = np.roll([2 * count - 1, 3], axis)
        exact = np.moveaxis(model.at(*map(_spread, first, last, counts)), axis, 0)
        errors = (exact[:-1:2] + exact[2::2]) / 2 - exact[1::2]
        misses, sizes = (np.linalg.norm(each, axis=(2, 3)) for each in (errors, exact[1::2]))
        if (misses <= _ACCURACY * sizes).all():
            return count
    return _MOST_NODES
