"""The arguments and flags that several commands share, and the groups in which help lists them."""

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Context, Option
from typer.core import TyperCommand

from hpcdeblur import options
from hpcdeblur.checks import flag

_GROUPS: dict[str, Any] = {
    "Model": options.ModelOptions,
    "Input": options.InputOptions,
    "Chain": options.ChainOptions,
    "Where to run": options.ExecutorOptions,
}
#: These are listed first, with a command's own flags.
_EVERYDAY = "samples", "prior", "workers"


class GroupedCommand(TyperCommand):
    """Help with a heading for each group. Typer gives those only through Rich, which is slow."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list] = {"Arguments": [], "Options": []}
        for each in self.get_params(ctx):
            usual = "Arguments" if each.param_type_name == "argument" else "Options"
            title = getattr(each, "rich_help_panel", None) or usual
            sections.setdefault(title, []).append(each.get_help_record(ctx))
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)


def keywords(context: Context, **changes: Any) -> dict[str, Any]:
    """What the parser found, as keywords for the function that the command stands for."""
    return {name: value for name, value in context.params.items() if name != "as_json"} | changes


def _declared(name: str, text: str | None = None, **changes: Any) -> Any:
    """The flag for an option of `hpcdeblur.options`."""
    [(title, (metavar, usual_text))] = (
        (title, each.type.__metadata__[0])  # type: ignore[union-attr]
        for title, group in _GROUPS.items()
        for each in fields(group)
        if each.name == name
    )
    panel = None if name in _EVERYDAY else title
    given = {"metavar": metavar, "help": text or usual_text, "rich_help_panel": panel}
    return Option(flag(name), **given | changes)


def _frame_or_all(text: str) -> int | str:
    try:
        return "all" if text.lower() == "all" else int(text)
    except ValueError:
        raise BadParameter(f"{text!r} is neither a whole number nor all.") from None


Image = Annotated[
    str, Argument(metavar="IMAGE", help="The blurred image: FILE, or FILE:NAME in a container.")
]
Psf = Annotated[
    str,
    Option("--psf", metavar="PSF", help="A file, or a shape such as gaussian:2.5 (SD in pixels)."),
]
RunStore = Annotated[Path, Argument(metavar="RUN", help="The run's Zarr store.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]

Frame = Annotated[
    int | None, _declared("frame", "The frame of a stack, counted from 0.", metavar="N")
]
Frames = Annotated[str | None, _declared("frame", parser=_frame_or_all)]
Channel = Annotated[str | None, _declared("channel")]
OneChannel = Annotated[
    str | None, _declared("channel", "The colour channel: a number from 0, r, g or b.")
]
Mask = Annotated[str | None, _declared("mask")]
NoiseMap = Annotated[str | None, _declared("noise_map")]
Flat = Annotated[str | None, _declared("flat")]
Dark = Annotated[str | None, _declared("dark")]
Saturation = Annotated[float | None, _declared("saturation")]
MaskHot = Annotated[bool, _declared("mask_hot")]
PsfCentre = Annotated[options.PsfCentre, _declared("psf_centre")]
PsfScale = Annotated[float | None, _declared("psf_scale")]
PsfGrid = Annotated[str | None, _declared("psf_grid")]

Prior = Annotated[str | None, _declared("prior")]
NoiseModel = Annotated[str | None, _declared("noise_model")]
Edges = Annotated[str | None, _declared("edges")]
Boundary = Annotated[str, _declared("boundary")]
NoiseSd = Annotated[float | None, _declared("noise_sd")]
PriorPrecision = Annotated[float | None, _declared("prior_precision")]
InferPrecisions = Annotated[bool, _declared("infer_precisions")]
Background = Annotated[str | None, _declared("background")]
PsfError = Annotated[str | None, _declared("psf_error")]

Samples = Annotated[int | None, _declared("samples")]
Seed = Annotated[int, _declared("seed")]
KeepEvery = Annotated[int | None, _declared("keep_every")]
CheckpointEvery = Annotated[int | None, _declared("checkpoint_every")]
Chains = Annotated[int | None, _declared("chains")]
BurnIn = Annotated[int | None, _declared("burn_in")]
UntilRhat = Annotated[float | None, _declared("until_rhat")]
BlockSize = Annotated[int | None, _declared("block_size")]
Overlap = Annotated[int | None, _declared("overlap")]

Workers = Annotated[int | None, _declared("workers")]
Cluster = Annotated[Path | None, _declared("cluster")]
Scheduler = Annotated[str | None, _declared("scheduler")]
