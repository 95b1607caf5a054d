"""The whole path on a synthetic radiograph: simulate, sample and report."""

import itertools
import os
from pathlib import Path

from distributed import Client

from hpcdeblur import io
from hpcdeblur.api.sample import sample
from hpcdeblur.api.simulate import simulate
from hpcdeblur.errors import InputError
from hpcdeblur.report.charts import summary_figure

_OUTPUTS = "blurred.tif", "psf.tif", "truth.tif", "run.zarr", "report.html", "demo.png"


def demo(
    folder: Path | None = None, size: int = 512, samples: int = 24, client: Client | None = None
) -> tuple[Path, Path]:
    """Returns the report and the picture. Nothing that exists is ever replaced."""
    folder = _unused_folder() if folder is None else folder.expanduser()
    for name in _OUTPUTS:
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} exists already, and the demo replaces nothing. "
                "Choose another folder with -o, or leave -o out to get a new one."
            )
    blurred, psf, _, store, report, picture = (folder / name for name in _OUTPUTS)
    simulate(folder, size)
    # A block of each colour, for the dashboard to show, and a chain for each of two cores.
    run = sample(
        blurred, psf, store=store, samples=samples, chains=2, block_size=size // 2, client=client
    )
    run.report(report)
    with io.atomic_output(picture) as temporary:
        summary_figure(run.field("input")[:], run.mean, run.sd).savefig(temporary)
    return report, picture


def _unused_folder() -> Path:
    names = itertools.chain(["demo"], (f"demo-{number}" for number in itertools.count(2)))
    return Path(next(name for name in names if not os.path.lexists(name)))
