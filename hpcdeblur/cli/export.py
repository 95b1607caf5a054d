"""The ``export`` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument

import hpcdeblur
from hpcdeblur.cli import options


def export(
    store: options.RunStore,
    field: Annotated[str, Argument(metavar="FIELD", help="mean, sd, best, samples, input, ...")],
    output: Annotated[Path, Argument(metavar="OUT", help="Its ending picks the format.")],
    overwrite: options.Overwrite = False,
) -> None:
    """Write one field of a run to a file."""
    hpcdeblur.open_run(store).export(field, output, overwrite=overwrite)
    print(f"Wrote {output}.")
