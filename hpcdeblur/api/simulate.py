"""A synthetic radiograph, written as a user's files would be."""

from pathlib import Path

from hpcdeblur import io
from hpcdeblur.checks import check_count
from hpcdeblur.errors import InputError
from hpcdeblur.model.scenes import REFERENCE_NOISE_SD, radiograph, reference_psf

_SIZES = 16, 32768


def simulate(folder: Path, size: int, seed: int = 0, overwrite: bool = False) -> list[Path]:
    """Write the blurred image, its PSF and the truth, and return their paths."""
    if not _SIZES[0] <= size <= _SIZES[1]:
        raise InputError("--size must be from {} to {}, not {}.".format(*_SIZES, size))
    check_count(0, seed=seed)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    paths = [
        io.check_output(folder / f"{name}.tif", overwrite) for name in ("blurred", "psf", "truth")
    ]
    psf = reference_psf()
    blurred, truth = radiograph(size, psf, REFERENCE_NOISE_SD, seed)
    for path, image in zip(paths, (blurred, psf, truth), strict=True):
        io.write_image(path, image, overwrite=overwrite)
    return paths
