"""The ``submit``, ``check``, ``stop`` and ``template`` commands."""

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from hpcdeblur.checks import check_positive, flag
from hpcdeblur.cli import flags
from hpcdeblur.cli.sample import channel_runs
from hpcdeblur.cli.status import print_status
from hpcdeblur.errors import InputError
from hpcdeblur.options import ChainOptions, InputOptions, ModelOptions, RunOptions
from hpcdeblur.store.status import read_status

_GROUPS = InputOptions, ModelOptions, ChainOptions


def submit(
    context: Context,
    image: Annotated[
        str, Argument(metavar="IMAGE|RUN", help="The blurred image, or a run to continue.")
    ],
    cluster: Annotated[
        Path, Option(metavar="FILE", help="The cluster file. See `hpcdeblur template`.")
    ],
    psf: Annotated[
        str | None, Option("--psf", metavar="PSF", help="For a new run: a file or a shape.")
    ] = None,
    store: Annotated[
        Path | None,
        Option("--output", "-o", metavar="RUN.zarr", help="For a new run: the store to make."),
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Check the input, print the job scripts, queue nothing.")
    ] = False,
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
) -> None:
    """Queue a run on SLURM, where it outlasts walltimes."""
    from hpcdeblur.api.submit import submit_again, submit_new
    from hpcdeblur.campaign.slurm.config import read_cluster

    def show(scripts: list[str], root: Path) -> None:
        if dry_run:
            print(*scripts, sep="\n", end="")
        else:
            print_status(read_status(root), root)

    site = read_cluster(cluster)
    if psf is not None and store is not None:
        for name, root in channel_runs(image, frame, channel, store):
            given = flags.keywords(context, channel=name)
            options = RunOptions(*(_pick(group, given) for group in _GROUPS))
            show(submit_new(image, psf, root, options, site, dry_run), root)
        return
    if psf is not None or store is not None or Path(image).is_file():
        raise InputError("A new run needs both --psf and -o. To continue a run, give it alone.")
    for option in (option for group in _GROUPS for option in fields(group)):
        if option.name != "samples" and context.params[option.name] != option.default:
            raise InputError(
                f"{flag(option.name)} was fixed when the run began. "
                "Of its options, only --samples can change."
            )
    show(submit_again(Path(image), samples, site, dry_run), Path(image))


def _pick(group: Any, given: dict[str, Any]) -> Any:
    return group(**{option.name: given[option.name] for option in fields(group)})


def check(
    cluster: Annotated[Path, Argument(metavar="FILE", help="The cluster file.")],
    folder: Annotated[
        Path, Option(metavar="DIR", help="The shared folder in which your runs will lie.")
    ] = Path(),
    wait: Annotated[
        float, Option(metavar="SECONDS", help="How long to wait for each of the two trials.")
    ] = 1800,
) -> None:
    """Try a cluster file with a tiny job, and say what is wrong."""
    from hpcdeblur.api.check import check_cluster
    from hpcdeblur.campaign.slurm.config import read_cluster

    check_positive(wait=wait)
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Create it first.")
    for subject, text in check_cluster(read_cluster(cluster), folder, wait):
        print(f"{subject}: {text}", flush=True)


def stop(store: flags.RunStore) -> None:
    """Save a checkpoint, then release every job of a run."""
    from hpcdeblur.api.stop import stop

    stop(store)
    print_status(read_status(store), store)


def template(
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="Without one, the templates are listed.")
    ] = None,
) -> None:
    """Print a cluster file or a job script to start from."""
    from hpcdeblur.campaign.slurm.templates import find_template, templates

    if name is not None:
        print(find_template(name).read_text(), end="")
        return
    for path in templates():
        purpose = next(line for line in path.read_text().splitlines() if line.startswith("# "))
        print(f"{path.name:<21}{purpose.removeprefix('# ')}")
