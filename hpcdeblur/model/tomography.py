"""Parallel-beam projectors for emission tomography, with exact path lengths (Siddon, 1985)."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse, special

from hpcdeblur.model.types import Array, Shape

Modality = Literal["pet", "spect"]


def projection_matrix(
    attenuation: Array, angles: Array, detectors: int, modality: Modality
) -> sparse.csr_array:
    """The matrix from a flattened image to a flattened sinogram of angles × detectors.

    ``attenuation`` is μ per pixel width, on the image's pixels, and ``angles`` are in degrees.
    At 0° the detectors lie in a row above the image, one pixel apart and centred on it. They turn
    anticlockwise.

    Notes
    -----
    An entry is the integral, along the ray's path through the pixel, of the chance of escape. In
    PET two photons cross the whole line between them, so it is ``exp(−∫ μ)`` over the line. In
    SPECT the integral of μ runs only from the emission to the detector.
    """
    blocks = []
    for angle in np.deg2rad(angles):
        pixels, lengths = _trace(attenuation.shape, angle, detectors)
        depth = attenuation.ravel()[pixels] * lengths
        if modality == "pet":
            lengths *= np.exp(-depth.sum(axis=1, keepdims=True))
        else:
            lengths *= np.exp(depth - np.cumsum(depth, axis=1)) * special.exprel(-depth)
        rays, pieces = np.nonzero(lengths)
        entries = lengths[rays, pieces].astype(np.float32), (rays, pixels[rays, pieces])
        blocks.append(sparse.csr_array(entries, shape=(detectors, attenuation.size)))
    return sparse.vstack(blocks, format="csr")


@dataclass(frozen=True, eq=False)
class MatrixMap:
    """A SciPy ``LinearOperator`` on flattened arrays, made to act on images."""

    operator: Any
    shape: Shape
    data_shape: Shape

    def forward(self, scene: Array) -> Array:
        return np.array(self.operator.matvec(scene.ravel()), scene.dtype).reshape(self.data_shape)

    def adjoint(self, image: Array) -> Array:
        return np.array(self.operator.rmatvec(image.ravel()), image.dtype).reshape(self.shape)


def _trace(shape: Shape, angle: float, detectors: int) -> tuple[Array, Array]:
    """For each ray, the pixels that it meets from the detector onwards, and its length in each."""
    offsets = np.arange(detectors)[:, None] - (detectors - 1) / 2
    sine, cosine = np.sin(angle).round(12), np.cos(angle).round(12)
    # A ray passes through `centre + distance · heading`, in rows and columns.
    centres = shape[0] / 2 - offsets * sine, shape[1] / 2 + offsets * cosine
    axes = list(zip(centres, (cosine, sine), shape, strict=True))
    crossings = [(np.arange(n + 1) - centre) / heading for centre, heading, n in axes if heading]
    distances = np.sort(np.hstack(crossings), axis=1)
    middles, lengths = (distances[:, 1:] + distances[:, :-1]) / 2, np.diff(distances, axis=1)
    rows, columns = (np.floor(c + middles * heading).astype(int) for c, heading, _ in axes)
    inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    return np.where(inside, rows * shape[1] + columns, 0), lengths * (inside & (lengths > 1e-9))
