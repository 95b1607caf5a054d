"""What a node is like: ``python -m hpcdeblur.campaign.slurm.probe FILE`` writes it there."""

import json
import platform
import sys
import time
from importlib import metadata
from pathlib import Path

from hpcdeblur._version import __version__

_LIBRARIES = "numpy", "scipy", "numba", "zarr", "dask", "distributed"


def versions() -> dict[str, str]:
    own = {"hpcdeblur": __version__, "Python": ".".join(platform.python_version_tuple()[:2])}
    return own | {name: metadata.version(name) for name in _LIBRARIES}


if __name__ == "__main__":
    path = Path(sys.argv[1])
    draft = path.with_suffix(".partial")
    facts = {"node": platform.node(), "versions": versions(), "time": time.time()}
    try:
        draft.write_text(json.dumps(facts))
        draft.replace(path)
    except OSError as error:
        sys.exit(f"{facts['node']} cannot write to the folder: {error}")
