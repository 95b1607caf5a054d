"""The command line: parse arguments, call the public API, print.

A command imports what it needs only when it runs, so that ``--help`` and ``status`` are quick.
"""

import logging
import sys

import typer

from hpcdeblur.cli.calibrate import calibrate
from hpcdeblur.cli.demo import demo, simulate
from hpcdeblur.cli.export import export
from hpcdeblur.cli.psf import psf
from hpcdeblur.cli.report import measure, report
from hpcdeblur.cli.restore import restore
from hpcdeblur.cli.sample import resume, run
from hpcdeblur.cli.status import status
from hpcdeblur.cli.submit import stop, submit, template
from hpcdeblur.errors import HpcdeblurError

app = typer.Typer(
    help="Bayesian deblurring of very large images, with per-pixel uncertainty.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(demo)
app.command()(simulate)
app.command()(run)
app.command()(resume)
app.command()(submit)
app.command()(status)
app.command()(stop)
app.command()(template)
app.command()(export)
app.command()(measure)
app.command()(report)
app.command()(psf)
app.command()(calibrate)
app.command()(restore)


def main() -> None:
    handler = logging.StreamHandler(sys.stderr)
    logger = logging.getLogger("hpcdeblur")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        app()
    except HpcdeblurError as error:
        sys.exit(f"Error: {error}")
