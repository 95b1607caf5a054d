"""Bayesian deblurring of very large images, with per-pixel uncertainty.

The names in ``__all__`` are the public interface. The subpackages are internal, and may change.
"""

from importlib import import_module
from typing import Any

from hpcdeblur._version import __version__

# Each name is imported on first use, so that the command line starts quickly.
_HOMES = {
    "HpcdeblurError": "errors",
    "InputError": "errors",
    "sample": "api.sample",
    "resume": "api.sample",
    "Run": "api.run",
    "open_run": "api.run",
    "Estimate": "diagnostics.intervals",
    "Calibration": "calibration.comparison",
    "calibrate": "api.calibrate",
    "PsfEstimate": "calibration.psf",
    "estimate_psf": "api.psf",
    "Restored": "api.restore",
    "restore": "api.restore",
    "reconstruct": "api.tomography",
    "emission_projector": "api.tomography",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
