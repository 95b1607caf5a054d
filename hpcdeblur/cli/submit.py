"""The ``submit``, ``stop`` and ``template`` commands."""

import inspect
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hpcdeblur.cli import options
from hpcdeblur.cli.sample import channel_runs, run
from hpcdeblur.cli.status import print_status
from hpcdeblur.errors import InputError
from hpcdeblur.store.status import read_status

_RUN = inspect.signature(run).parameters


def submit(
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
    **settings: Any,
) -> None:
    """Queue a run on SLURM, where it outlasts walltimes."""
    from hpcdeblur.api.create import Options
    from hpcdeblur.api.submit import submit_again, submit_new
    from hpcdeblur.campaign.slurm.config import read_cluster

    def show(scripts: list[str], root: Path) -> None:
        if dry_run:
            print(*scripts, sep="\n", end="")
        else:
            print_status(read_status(root), root)

    site = read_cluster(cluster)
    if psf is not None and store is not None:
        runs = channel_runs(image, settings["frame"], settings["channel"], store)
        for settings["channel"], root in runs:
            show(submit_new(image, psf, root, Options(**settings), site, dry_run), root)
        return
    if psf is not None or store is not None or Path(image).is_file():
        raise InputError("A new run needs both --psf and -o. To continue a run, give it alone.")
    samples = settings.pop("samples")
    for name, value in settings.items():
        if value != _RUN[name].default:
            raise InputError(
                f"--{name.replace('_', '-')} was fixed when the run began. "
                "Of its options, only --samples can change."
            )
    show(submit_again(Path(image), samples, site, dry_run), Path(image))


def _take_options_of_run() -> None:
    """Typer reads a command's options from its signature."""
    *own, _settings = inspect.signature(submit).parameters.values()
    left_out = {"workers", "scheduler", *(parameter.name for parameter in own)}
    everything = [*own, *(value for name, value in _RUN.items() if name not in left_out)]
    vars(submit)["__signature__"] = inspect.Signature(everything)
    submit.__annotations__ = {parameter.name: parameter.annotation for parameter in everything}


_take_options_of_run()


def stop(store: options.RunStore) -> None:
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
