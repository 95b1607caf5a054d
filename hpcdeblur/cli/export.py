"""The ``export`` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import hpcdeblur
from hpcdeblur.cli import flags

Level = Annotated[float, Option(metavar="P", help="The probability within a credible interval.")]

_FIELDS = (
    "input, psf, mean, sd, lower, upper, median, best, residual, significance, noise_map, "
    "samples, noise_sd, prior_precision, iact_sokal or iact_wolff."
)
_FORMATS = (
    "Its ending picks the format: .tif, .fits, .npy, .h5, .zarr, .csv, or .png for a preview."
)


def export(
    store: flags.RunStore,
    field: Annotated[str, Argument(metavar="FIELD", help=_FIELDS)],
    output: Annotated[Path, Argument(metavar="OUT", help=_FORMATS)],
    level: Level = 0.9,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write one field of a run to a file."""
    hpcdeblur.open_run(store).export(field, output, level=level, overwrite=overwrite)
    print(f"Wrote {output}.")
