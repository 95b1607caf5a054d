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


def sampled(case):
    with tempfile.TemporaryDirectory() as folder:
        run = hpcdeblur.sample(case.data, case.psf, store=Path(folder, "run.zarr"), workers=1)
        return run.status["warnings"]


def outcome(seed):
    """`restore` gives the mean. A run gives the warnings, if the case is clean or goes wrong."""
    logging.getLogger("hpcdeblur").addHandler(logging.NullHandler())
    case = draw_case(seed)
    with threadpool_limits(1):
        image, is_clean = hpcdeblur.restore(case.data, case.psf).image, not case.defects.any()
    kept, strongest = judge(case, image)
    lost, is_false = kept < LEAST_KEPT, strongest >= LEAST_SDS
    warnings = sampled(case) if is_clean or is_false else []
    if lost.any() or is_false or (is_clean and warnings):
        starts = [text[:70] for text in warnings]
        print(seed, *case.kinds, kept[lost].round(2), f"{strongest:.1f} SDs", *starts, flush=True)
    return case.kinds, lost, is_false, is_clean, bool(warnings)


def main(first=20_000, cases=300):
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(outcome, range(first, first + cases)))
    kinds, lost, false, clean, warned = map(np.array, zip(*outcomes, strict=True))
    is_narrow = kinds[:, 1] == "undersampled"
    groups = {kind: (kinds == kind).any(axis=1) for kind in np.unique(kinds)}
    groups["defects, ordinary PSF"] = ~clean & ~is_narrow
    groups["defects, narrow PSF"] = ~clean & is_narrow
    for name, own in (groups | {"all": np.ones(cases, bool)}).items():
        print(
            f"{name}: {lost[own].sum()} of {lost[own].size} features lost. Of {own.sum()} cases, "
            f"{false[own].sum()} have a false one ({(false & ~warned)[own].sum()} in silence)."
        )
    print(f"Of {clean.sum()} clean cases, {warned[clean].sum()} get a warning.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
