"""The ``restore`` command."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

import hpcdeblur
from hpcdeblur.cli import flags


def _for_method(metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text, rich_help_panel="For some methods")


def restore(
    context: Context,
    image: flags.Image,
    psf: flags.Psf,
    output: Annotated[
        Path, Option("--output", "-o", metavar="OUT", help="Its ending picks the format.")
    ],
    method: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="local suits most images, and poisson few photons. The others are tikhonov, tv, "
            "rhea, cowpath and depa. [default: local; tv with an option of its own]",
        ),
    ] = None,
    edge_map: Annotated[
        Path | None, Option(metavar="FILE", help="Also save where edges were kept, from 0 to 1.")
    ] = None,
    noise_sd: flags.NoiseSd = None,
    prior_precision: flags.PriorPrecision = None,
    noise_model: flags.NoiseModel = None,
    boundary: flags.Boundary = "extended",
    rule: Annotated[
        str | None,
        _for_method(
            "RULE",
            "How parameters are chosen, the default first. tikhonov: ml, gcv. "
            "tv: gcv, gcv-once. rhea: mcmcml, gaussian.",
            "--rule",
        ),
    ] = None,
    iterations: Annotated[
        int | None, _for_method("N", "tv, poisson: how many solves. [default: 16, 10]")
    ] = None,
    strength: Annotated[
        float | None, _for_method("S", "tv: the prior's weight. [default: by GCV]")
    ] = None,
    background: Annotated[
        str | None, _for_method("COUNTS", "poisson: a number or an image of counts. [default: 0]")
    ] = None,
    neighbours: Annotated[
        int | None, _for_method("4|8", "depa: 8 adds the diagonals. [default: 4]")
    ] = None,
    frame: flags.Frame = None,
    channel: flags.Channel = None,
    mask: flags.Mask = None,
    noise_map: flags.NoiseMap = None,
    flat: flags.Flat = None,
    dark: flags.Dark = None,
    saturation: flags.Saturation = None,
    mask_hot: flags.MaskHot = False,
    psf_centre: flags.PsfCentre = "middle",
    psf_scale: flags.PsfScale = None,
    psf_grid: flags.PsfGrid = None,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
) -> None:
    """Make one sharp image quickly, without uncertainty."""
    from hpcdeblur.restoration.methods import choose_method

    keywords = flags.keywords(context)
    method = choose_method(method, **keywords).name
    with _progress_bar(method) as progress:
        parameters = hpcdeblur.restore(**keywords, progress=progress).parameters
    if as_json:
        print(json.dumps({"method": method, **parameters}))
        return
    for name, value in parameters.items():
        print(f"{name}: {_describe(value)}")
    print(f"Wrote {output}" + (f" and {edge_map}." if edge_map else "."))


def _describe(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_describe, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


@contextmanager
def _progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """A bar that appears with the first report, so that notes and refusals stand alone."""
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4)
    task = bar.add_task(label, total=1.0)
    with ExitStack() as stack:

        def report(done: float) -> None:
            if not bar.live.is_started:
                stack.enter_context(bar)
            bar.update(task, completed=done)

        yield report
        report(1.0)
