"""Bayesian deblurring of very large images, with per-pixel uncertainty.

The names in ``__all__`` are the public interface. The subpackages are internal, and may change.

The examples assume ``import numpy as np`` and ``import hpcdeblur``. Those that read the folder
``demo`` need ``hpcdeblur demo`` to have made it.
"""

from typing import TYPE_CHECKING

from hpcdeblur._version import __version__
from hpcdeblur.errors import HpcdeblurError, InputError

__all__ = [
    "Calibration",
    "Estimate",
    "HpcdeblurError",
    "InputError",
    "PsfEstimate",
    "Restored",
    "Run",
    "__version__",
    "calibrate",
    "emission_projector",
    "estimate_psf",
    "open_run",
    "reconstruct",
    "restore",
    "resume",
    "sample",
]

if TYPE_CHECKING:
    from hpcdeblur.api.calibrate import Calibration, calibrate
    from hpcdeblur.api.psf import PsfEstimate, estimate_psf
    from hpcdeblur.api.restore import Restored, restore
    from hpcdeblur.api.run import Estimate, Run
    from hpcdeblur.api.sample import resume, sample
    from hpcdeblur.api.stacked import open_run
    from hpcdeblur.api.tomography import emission_projector, reconstruct
else:
    # Hidden from type checkers, which would otherwise accept any name.
    def __getattr__(name: str) -> object:
        """Import a name on first use, so that the command line starts quickly."""
        match name:
            case "Calibration" | "calibrate":
                from hpcdeblur.api import calibrate as module
            case "PsfEstimate" | "estimate_psf":
                from hpcdeblur.api import psf as module
            case "Restored" | "restore":
                from hpcdeblur.api import restore as module
            case "Estimate" | "Run":
                from hpcdeblur.api import run as module
            case "open_run":
                from hpcdeblur.api import stacked as module
            case "resume" | "sample":
                from hpcdeblur.api import sample as module
            case "emission_projector" | "reconstruct":
                from hpcdeblur.api import tomography as module
            case _:
                raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(module, name)


def __dir__() -> list[str]:
    return sorted(__all__)
