"""How often the default loses a planted feature, shows a false one, or warns of a clean image.

python benchmarks/planted.py [FIRST_SEED] [CASES]
"""

import logging
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from evaluation.planted import LEAST_KEPT, LEAST_SDS, draw_case, judge
from threadpoolctl import threadpool_limits

import hpcdeblur


def outcome(seed):
    """Only a case without defects is sampled, for its warnings. `restore` gives the same mean."""
    logging.getLogger("hpcdeblur").setLevel(logging.ERROR)
    case, warnings = draw_case(seed), None
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        if case.defects.any():
            image = hpcdeblur.restore(case.data, case.psf).image
        else:
            run = hpcdeblur.sample(case.data, case.psf, store=Path(folder, "run.zarr"), workers=1)
            image, warnings = run.mean, run.status["warnings"]
    kept, strongest = judge(case, image)
    lost = kept < LEAST_KEPT
    if lost.any() or strongest >= LEAST_SDS or warnings:
        said = [text[:130] for text in warnings or ()]
        print(seed, *case.kinds, kept[lost].round(2), f"{strongest:.1f} SDs", *said, flush=True)
    return case.kinds, lost, strongest >= LEAST_SDS, warnings


def main(first=10_000, cases=300):
    with ProcessPoolExecutor() as pool:
        kinds, lost, false, warnings = zip(
            *pool.map(outcome, range(first, first + cases)), strict=True
        )
    kinds, lost, false = np.array(kinds), np.array(lost), np.array(false)
    for kind in "all", *np.unique(kinds):
        own = (kinds == kind).any(axis=1) | (kind == "all")
        print(
            f"{kind}: {lost[own].sum()} of {lost[own].size} features lost, "
            f"{false[own].sum()} of {own.sum()} cases with a false one"
        )
    clean = [bool(said) for said in warnings if said is not None]
    print(f"Clean cases with a warning: {sum(clean)} of {len(clean)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
