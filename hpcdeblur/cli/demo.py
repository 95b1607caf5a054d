"""The ``simulate`` and ``demo`` commands."""

from pathlib import Path
from typing import Annotated

from typer import Option

from hpcdeblur.cli import flags


def simulate(
    folder: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to fill.")],
    scene: Annotated[
        str,
        Option(
            metavar="NAME",
            help="target: a blurred calibration target. plate: raw radiographs of a slotted steel "
            "plate, with flats, darks and an edge. stars: a star field.",
        ),
    ] = "target",
    size: Annotated[int, Option(metavar="N", help="The image's side, in pixels.")] = 1024,
    seed: Annotated[int, Option(metavar="S", help="Fixes the noise, and the stars.")] = 0,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write simulated images to practise on, with the truth."""
    from hpcdeblur.api.simulate import simulate

    for path in simulate(folder, size, seed, overwrite, scene):
        print(f"Wrote {path}.")


def demo(
    folder: Annotated[
        Path | None,
        Option("--output", "-o", metavar="DIR", help="The folder to fill. [default: a new one]"),
    ] = None,
) -> None:
    """Simulate a radiograph, sample it and write a report."""
    from hpcdeblur.api.demo import demo

    report, picture = demo(folder)
    print(f"Wrote {picture}, with the input, the mean and the SD.")
    print(f"Wrote {report}. Open it in a browser.")
