"""The ``simulate`` and ``demo`` commands."""

from pathlib import Path
from typing import Annotated

from typer import Option

from hpcdeblur.cli import options


def simulate(
    folder: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to fill.")],
    size: Annotated[int, Option(metavar="N", help="The image's side, in pixels.")] = 1024,
    seed: Annotated[int, Option(metavar="S", help="Fixes the noise.")] = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a blurred calibration target, with its PSF and the truth."""
    from hpcdeblur.api.simulate import simulate

    for path in simulate(folder, size, seed, overwrite):
        print(f"Wrote {path}.")
