"""The ``run`` and ``resume`` commands."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Exit, Option

import hpcdeblur
from hpcdeblur.campaign import closing
from hpcdeblur.campaign.launcher import head_start
from hpcdeblur.cli import flags
from hpcdeblur.cli.status import print_status


def run(
    context: Context,
    image: flags.Image,
    psf: flags.Psf,
    store: Annotated[Path, Option("--output", "-o", metavar="RUN.zarr", help="The store to make.")],
    samples: flags.Samples = None,
    prior: flags.Prior = None,
    noise_model: flags.NoiseModel = None,
    edges: flags.Edges = None,
    boundary: flags.Boundary = "extended",
    noise_sd: flags.NoiseSd = None,
    prior_precision: flags.PriorPrecision = None,
    infer_precisions: flags.InferPrecisions = False,
    psf_error: flags.PsfError = None,
    background: flags.Background = None,
    frame: flags.Frames = None,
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
    seed: flags.Seed = 0,
    keep_every: flags.KeepEvery = None,
    checkpoint_every: flags.CheckpointEvery = None,
    chains: flags.Chains = None,
    burn_in: flags.BurnIn = None,
    until_rhat: flags.UntilRhat = None,
    block_size: flags.BlockSize = None,
    overlap: flags.Overlap = None,
    workers: flags.Workers = None,
    cluster: flags.Cluster = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Sample the sharp image, and the uncertainty of each pixel."""
    states = []
    with nullcontext() if cluster or scheduler else head_start():
        for name, root in channel_runs(image, frame, channel, store):
            keywords = flags.keywords(context, channel=name, store=root)
            states.append(_run_to_end(hpcdeblur.sample, keywords, root))
    raise Exit(int("failed" in states))


def resume(
    context: Context,
    store: flags.RunStore,
    samples: Annotated[
        int | None, Option(metavar="TOTAL", help="Extend the run to this many draws per chain.")
    ] = None,
    workers: flags.Workers = None,
    cluster: flags.Cluster = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Continue an interrupted run, or extend a finished one."""
    with nullcontext() if cluster or scheduler else head_start():
        state = _run_to_end(hpcdeblur.resume, flags.keywords(context), store)
    raise Exit(int(state == "failed"))


def _run_to_end(
    start: Callable[..., "hpcdeblur.Run"], keywords: dict[str, Any], store: Path
) -> str:
    """Returns the run's state. Its warnings come after its status, where they are not missed."""
    with closing.unlogged():
        status = start(**keywords).status
    print_status(status | {"warnings": []}, store)
    sys.stdout.flush()
    for warning in closing.shown(status):
        print(f"Warning: {warning}", file=sys.stderr)
    return status["state"]


def channel_runs(
    image: str, frame: int | str | None, channel: str | None, store: Path
) -> list[tuple[str | None, Path]]:
    """With ``--channel all`` each colour is a run of its own, named after it."""
    if channel is None or channel.lower() != "all":
        return [(channel, store)]
    from hpcdeblur.io import channel_names
    from hpcdeblur.store.layout import check_free

    names = channel_names(image, frame=frame if isinstance(frame, int) else None)
    runs = [(name, store.with_stem(f"{store.stem}-{name}")) for name in names]
    for _, path in runs:
        check_free(path)
    return [*runs] or [(None, store)]
