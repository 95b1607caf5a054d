"""Piecewise-constant test scenes."""

import numpy as np

from hpcdeblur.model.types import Array

# Value, half-width, half-height, x and y of the centre, and tilt in degrees.
_HEAD = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def shepp_logan(size: int) -> Array:
    """The head phantom of Shepp and Logan (1974), with Toft's (1996) contrasts, from 0 to 1."""
    axis = np.linspace(-1, 1, size)
    points, image = axis - 1j * axis[:, None], np.zeros((size, size))
    for value, width, height, x, y, tilt in _HEAD:
        local = (points - complex(x, y)) * np.exp(-1j * np.deg2rad(tilt))
        image += value * (np.hypot(local.real / width, local.imag / height) <= 1)
    return np.maximum(image, 0)


def shapes(size: int, seed: int = 0, count: int = 14) -> Array:
    """Overlapping ellipses and rectangles at random angles, with random levels from 0 to 1."""
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, size)
    points, image = axis + 1j * axis[:, None], np.full((size, size), 0.2)
    for index in range(count):
        local = (points - complex(*rng.random(2))) * np.exp(2j * np.pi * rng.random())
        across, down = np.abs([local.real, local.imag]) / rng.uniform(0.04, 0.2, (2, 1, 1))
        image[(np.hypot if index % 2 else np.maximum)(across, down) < 1] = rng.random()
    return image
