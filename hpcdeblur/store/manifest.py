"""The root record of a store: its format version, and the settings that never change."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from hpcdeblur.errors import StoreError
from hpcdeblur.store.records import METADATA, read_record

FORMAT_VERSION = 1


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
    prior: Literal["smooth", "adaptive", "edge"]
    boundary: str
    chains: int
    burn_in: int
    until_rhat: float | None
    block_size: list[int]
    overlap: list[int]
    observed_pixels: int
    has_noise_map: bool
    #: Where the adaptive prior's weights came from: ``depa``, ``tv`` or ``file``.
    edges: str | None = None
    #: How many Gaussians the edge prior mixes, and the pixels on edges that are traced.
    components: int = 0
    edge_pixels: list[list[int]] = field(default_factory=list)

    def kept(self, draws: int) -> int:
        """How many draws are kept, of all chains together, once each has made so many."""
        return self.chains * (draws // self.keep_every) if self.keep_every else 0


def read_manifest(root: Path) -> dict[str, Any]:
    """The root's attributes: ``format_version``, ``settings``, ``versions`` and ``image``."""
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
