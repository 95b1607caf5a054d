"""The command line: parse arguments, call the public API, print.

A command imports what it needs only when it runs, so that ``--help`` and ``status`` are quick.
"""

import io
import logging
import sys
from typing import Annotated

import typer

from hpcdeblur import __version__
from hpcdeblur.cli.calibrate import calibrate
from hpcdeblur.cli.demo import demo, simulate
from hpcdeblur.cli.export import export
from hpcdeblur.cli.psf import psf
from hpcdeblur.cli.repeats import RepeatCheckingCommand
from hpcdeblur.cli.report import measure, report
from hpcdeblur.cli.restore import restore
from hpcdeblur.cli.sample import resume, run
from hpcdeblur.cli.status import status
from hpcdeblur.cli.submit import check, stop, submit, template
from hpcdeblur.errors import HpcdeblurError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    *(demo, simulate, run, resume, submit, status, stop, template, check),
    *(export, measure, report, psf, calibrate, restore),
):
    app.command(cls=RepeatCheckingCommand)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"hpcdeblur {__version__}")
        raise typer.Exit


@app.callback()
def _before_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Bayesian deblurring of very large images, with per-pixel uncertainty."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="replace")  # Windows' code pages lack symbols such as χ.
    handler = logging.StreamHandler(sys.stderr)
    logger = logging.getLogger("hpcdeblur")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        app()
    except HpcdeblurError as error:
        sys.exit(f"Error: {error}")
