"""The ``run`` and ``resume`` commands."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

import hpcdeblur
from hpcdeblur.campaign.launcher import head_start
from hpcdeblur.cli import options
from hpcdeblur.cli.status import print_status

Workers = Annotated[
    int | None, Option(metavar="N", help="Local worker processes. [default: one a core]")
]
Cluster = Annotated[
    Path | None,
    Option(metavar="FILE", help="Use SLURM jobs as workers. See `hpcdeblur template`."),
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Use the workers of a running Dask scheduler.")
]


def run(
    image: options.Image,
    psf: options.Psf,
    store: Annotated[Path, Option("--output", "-o", metavar="RUN.zarr", help="The store to make.")],
    samples: Annotated[
        int | None, Option(metavar="N", help="Draws a chain. [default: 100; edge: 500]")
    ] = None,
    seed: Annotated[int, Option(metavar="S", help="Fixes every random number.")] = 0,
    keep_every: Annotated[
        int | None,
        Option(metavar="K", help="Keep every K-th draw, or none for 0. [default: up to 200]"),
    ] = None,
    checkpoint_every: Annotated[
        int | None,
        Option(metavar="SWEEPS", help="Sweeps between checkpoints. [default: 30 s or more]"),
    ] = None,
    noise_sd: options.NoiseSd = None,
    prior_precision: options.PriorPrecision = None,
    infer_precisions: Annotated[
        bool, Option("--infer-precisions", help="Sample the noise SD and prior precision too.")
    ] = False,
    prior: Annotated[
        Literal["smooth", "adaptive", "edge"],
        Option(help="smooth suits texture, edge sharp boundaries, and adaptive known edges."),
    ] = "smooth",
    edges: Annotated[
        str | None,
        Option(metavar="depa|tv|FILE", help="The edge map of --prior adaptive. [default: depa]"),
    ] = None,
    boundary: options.Boundary = "extended",
    chains: Annotated[
        int | None, Option(metavar="C", help="Separate chains. [default: 1; --until-rhat: 4]")
    ] = None,
    burn_in: Annotated[
        int | None, Option(metavar="B", help="Sweeps to discard first. [default: as needed]")
    ] = None,
    until_rhat: Annotated[
        float | None,
        Option(
            metavar="R", help="Finish once R-hat is below R. --samples (2000) is then the most."
        ),
    ] = None,
    block_size: Annotated[
        int | None, Option(metavar="N", help="The side of a block. [default: up to about 1024]")
    ] = None,
    overlap: Annotated[
        int | None,
        Option(metavar="N", help="The margin redrawn with a block. [default: as needed]"),
    ] = None,
    frame: options.Frame = None,
    channel: options.Channel = None,
    mask: options.Mask = None,
    noise_map: options.NoiseMap = None,
    flat: options.Flat = None,
    dark: options.Dark = None,
    saturation: options.Saturation = None,
    mask_hot: options.HotPixels = False,
    psf_centre: options.PsfCentre = "middle",
    workers: Workers = None,
    cluster: Cluster = None,
    scheduler: Scheduler = None,
) -> None:
    """Sample the sharp image, and the uncertainty of each pixel."""
    arguments = dict(locals())
    with nullcontext() if cluster or scheduler else head_start():
        for arguments["channel"], arguments["store"] in channel_runs(image, frame, channel, store):
            print_status(hpcdeblur.sample(**arguments).status, arguments["store"])


def resume(
    store: options.RunStore,
    samples: Annotated[
        int | None, Option(metavar="TOTAL", help="Extend the run to so many draws a chain.")
    ] = None,
    workers: Workers = None,
    cluster: Cluster = None,
    scheduler: Scheduler = None,
) -> None:
    """Continue an interrupted run, or extend a finished one."""
    arguments = dict(locals())
    with nullcontext() if cluster or scheduler else head_start():
        print_status(hpcdeblur.resume(**arguments).status, store)


def channel_runs(
    image: str, frame: int | None, channel: str | None, store: Path
) -> list[tuple[str | None, Path]]:
    """With ``--channel all`` each colour is a run of its own, named after it."""
    if channel is None or channel.lower() != "all":
        return [(channel, store)]
    from hpcdeblur.io import channel_names
    from hpcdeblur.store.layout import check_free

    names = channel_names(image, frame=frame)
    runs = [(name, store.with_stem(f"{store.stem}-{name}")) for name in names]
    for _, path in runs:
        check_free(path)
    return [*runs] or [(None, store)]
