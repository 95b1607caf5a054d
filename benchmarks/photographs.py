"""The smooth prior with no parameter given, on public images whose truth is known.

    python benchmarks/photographs.py DATA [PICTURE.png]

DATA holds levin2009/*.mat (Levin, Weiss, Durand and Freeman, 2009) and
simulated/GaussianBlur440_normal.mat (from J. Nagy's RestoreTools).
"""

import sys
from pathlib import Path

import numpy as np
from evaluation.quality import psnr, relative_error
from matplotlib.image import imsave
from scipy.io import loadmat
from speed.measure import table

import hpcdeblur
from hpcdeblur.campaign.pools import local_pool

# How far each of Levin's kernels moves the truth.
SHIFTS = {"1": (0, 1), "2": (0, -1), "3": (1, 1), "4": (-2, 3)}
INSIDE = np.s_[5:-5, 5:-5]


def levin(data, client, pictures):
    scores = []
    for path in sorted(data.glob("levin2009/*.mat")):
        shot = loadmat(path)
        # These files hold a correlation kernel.
        psf = shot["f"][::-1, ::-1]
        mean = hpcdeblur.sample(shot["y"], psf, prior="smooth", samples=1, client=client).mean
        truth = np.roll(shot["x"], SHIFTS[path.stem[-1]], (0, 1))
        scores.append([psnr(image[INSIDE], truth[INSIDE], 1) for image in (shot["y"], mean)])
        pictures.append(mean)
        yield path.stem, *(f"{score:.2f}" for score in scores[-1])
    yield "Average", *(f"{score:.2f}" for score in np.mean(scores, axis=0))


if __name__ == "__main__":
    data, pictures = Path(sys.argv[1]), []
    with local_pool(1) as pool:
        table("Camera shake", "File|Input, dB|Mean, dB", levin(data, pool.client, pictures))
        path = data / "simulated" / "GaussianBlur440_normal.mat"
        run = hpcdeblur.sample(
            f"{path}:g", f"{path}:PSF", prior="smooth", psf_centre="peak", client=pool.client
        )
    error = relative_error(run.mean, loadmat(path)["f_true"])
    table(path.stem, "Noise SD|Relative error", [(f"{run.status['noise_sd']:.3f}", f"{error:.3f}")])
    if sys.argv[2:]:
        imsave(sys.argv[2], np.block([pictures[:4], pictures[4:]]), cmap="gray", vmin=0, vmax=1)
