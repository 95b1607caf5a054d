"""One tiny run of each kind, with nothing left to a default that a later release may change."""

from pathlib import Path

ARCHIVE = Path(__file__).with_name("release-6b89c34.zip")

#: Draws of each chain: in an interrupted store, in a finished one, and after either is resumed.
INTERRUPTED, FINISHED, RESUMED = 2, 3, 5

_COMMON = {
    "seed": 7,
    "prior": "smooth",
    "noise_sd": 0.1,
    "prior_precision": 8.0,
    "boundary": "extended",
    "chains": 1,
    "burn_in": 0,
    "keep_every": 1,
    "block_size": 8,
    "overlap": 2,
}
KINDS = {
    "masked": {},
    "noise_map": {"noise_sd": None},
    "adaptive": {"prior": "adaptive"},
    "edge": {"prior": "edge", "burn_in": 2},
    "inferred": {"infer_precisions": True, "chains": 2, "burn_in": 2},
    "reflect": {"boundary": "reflect", "block_size": None, "overlap": None},
}
_IMAGE_KEYWORDS = {"masked": "mask", "noise_map": "noise_map", "adaptive": "edges"}


def keywords(kind, inputs):
    """For `hpcdeblur.sample`, given the arrays of ``inputs.npz``."""
    names = ["image", "psf", *filter(None, [_IMAGE_KEYWORDS.get(kind)])]
    return _COMMON | KINDS[kind] | {name: inputs[name] for name in names}
