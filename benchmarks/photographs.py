"""The smooth prior with no parameter given, on a public image whose truth is known.

    python benchmarks/photographs.py DATA

DATA holds simulated/GaussianBlur440_normal.mat (from J. Nagy's RestoreTools).
"""

import sys
from pathlib import Path

from evaluation.quality import relative_error
from scipy.io import loadmat
from speed.measure import table

import hpcdeblur

if __name__ == "__main__":
    path = Path(sys.argv[1], "simulated", "GaussianBlur440_normal.mat")
    run = hpcdeblur.sample(f"{path}:g", f"{path}:PSF", prior="smooth", psf_centre="peak", samples=1)
    error = relative_error(run.mean, loadmat(path)["f_true"])
    table(path.stem, "Noise SD|Relative error", [(f"{run.status['noise_sd']:.3f}", f"{error:.3f}")])
