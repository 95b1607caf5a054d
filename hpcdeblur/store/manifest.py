"""The root record of a store: its format version, and the settings that never change."""

import json
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from hpcdeblur.errors import StoreError
from hpcdeblur.store.records import METADATA, read_record

FORMAT_VERSION = 2
#: Version 1 kept these of the prior's record among the settings, where users still find them.
_PRIOR_SETTINGS: dict[str, Any] = {"edges": None, "components": 0, "edge_pixels": []}


@dataclass(frozen=True)
class Settings:
    """The user's choices with every default filled in. Precisions are those at the start."""

    shape: list[int]
    samples: int
    seed: int
    keep_every: int
    checkpoint_every: int | None
    noise_sd: float
    prior_precision: float
    #: Which of the two above came from the data.
    estimated: list[str]
    infer_precisions: bool
    prior: str
    boundary: str
    chains: int
    burn_in: int
    until_rhat: float | None
    block_size: list[int]
    overlap: list[int]
    observed_pixels: int
    has_noise_map: bool
    noise_model: str = "constant"
    denoises_sd: bool = False
    #: Where the PSFs of a grid lie: their rows, and their columns.
    psf_nodes: list[list[float]] | None = None
    #: The RMS of the PSF's error, as a share of the PSF's.
    psf_error: float | None = None
    #: The other fields of the fitted prior and noise model.
    prior_record: dict[str, Any] = field(default_factory=dict)
    noise_record: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, manifest: dict[str, Any]) -> "Settings":
        """From a manifest of any format version, which is left as it is."""
        settings = dict(manifest["settings"])
        if manifest["format_version"] == 1:
            moved = {name: settings.pop(name, None) for name in _PRIOR_SETTINGS}
            settings["prior_record"] = {name: value for name, value in moved.items() if value}
        return cls(**settings)

    def as_dict(self) -> dict[str, Any]:
        kept = {name: self.prior_record.get(name, value) for name, value in _PRIOR_SETTINGS.items()}
        return asdict(self) | deepcopy(kept)

    def kept(self, draws: int) -> int:
        """How many draws are kept, of all chains together, once each has made so many."""
        return self.chains * (draws // self.keep_every) if self.keep_every else 0


def read_manifest(root: Path) -> dict[str, Any]:
    """The root's attributes: ``format_version``, ``settings``, ``versions`` and ``image``."""
    manifest = read_root(root)
    if "frames" in manifest:
        raise StoreError(
            f"{root} is a stack of frames. Give the run of one, such as {manifest['frames'][0]}."
        )
    return manifest


def read_root(root: Path) -> dict[str, Any]:
    """Those of a run, or of a stack."""
    if not root.exists():
        raise StoreError(f"There is no run at {root}. Check the name.")
    if not ((root / "control").is_dir() or (root / "checkpoints").is_dir()):
        raise StoreError(f"{root} is not a run. Give the store that `hpcdeblur run` made.")
    version = _claimed_version(root)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{root / METADATA} gives format version {version}, which is newer than this release "
            f"can read ({FORMAT_VERSION}). Upgrade hpcdeblur."
        )
    return read_record(root)


def _claimed_version(root: Path) -> object:
    """Read without checks, since a later format may seal its records in another way."""
    try:
        return json.loads((root / METADATA).read_bytes())["attributes"]["format_version"]
    except (OSError, ValueError, LookupError, TypeError):
        return None
