"""Synthetic images, written as a user's files would be."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from hpcdeblur import io
from hpcdeblur.checks import check_choice, check_count
from hpcdeblur.errors import InputError
from hpcdeblur.io.stack import Metadata
from hpcdeblur.model import exposures
from hpcdeblur.model.scenes import REFERENCE_NOISE_SD, radiograph, reference_psf
from hpcdeblur.model.types import Array

_Images = Sequence[tuple[Array, Metadata]]


class _Scene(NamedTuple):
    files: tuple[str, ...]
    sizes: tuple[int, int]
    #: Given the size and the seed, the contents of each file.
    make: Callable[[int, int], _Images]


def _target(size: int, seed: int) -> _Images:
    psf = reference_psf()
    blurred, truth = radiograph(size, psf, REFERENCE_NOISE_SD, seed)
    return [(image, {}) for image in (blurred, psf, truth)]


def _plate(size: int, seed: int) -> _Images:
    metadata = {"pixel_size": [exposures.FRAME_MM / size] * 2, "pixel_unit": "mm"}
    return [(image, metadata) for image in exposures.plate_radiograph(size, seed)]


def _stars(size: int, seed: int) -> _Images:
    image, psf, stars = exposures.star_field(size, seed)
    degrees, middle = exposures.STAR_PIXEL / 3600, (size + 1) / 2
    cards = {"CTYPE1": "RA---TAN", "CRVAL1": 150.0, "CRPIX1": middle, "CDELT1": -degrees}
    cards |= {"CTYPE2": "DEC--TAN", "CRVAL2": 2.0, "CRPIX2": middle, "CDELT2": degrees}
    return [(image, {"unit": "electron", "fits_cards": cards}), (psf, {}), (stars, {})]


_SCENES = {
    "target": _Scene(("blurred.tif", "psf.tif", "truth.tif"), (16, 32768), _target),
    "plate": _Scene(
        ("shot.tif", "flat.tif", "dark.tif", "edge.tif", "true-psf.tif", "truth.tif"),
        (64, 4096),
        _plate,
    ),
    "stars": _Scene(("stars.fits", "true-psf.fits", "truth.csv"), (64, 4096), _stars),
}


def simulate(
    folder: Path, size: int, seed: int = 0, overwrite: bool = False, scene: str = "target"
) -> list[Path]:
    """Write a scene's images, its PSF and the truth, and return their paths."""
    check_choice("scene", scene, _SCENES)
    files, (least, most), make = _SCENES[scene]
    if not least <= size <= most:
        raise InputError(f"--size must be from {least} to {most}, not {size}.")
    check_count(0, seed=seed)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    paths = [io.check_output(folder / name, overwrite) for name in files]
    for path, (image, metadata) in zip(paths, make(size, seed), strict=True):
        io.write_image(path, image, metadata, overwrite=overwrite)
    return paths
