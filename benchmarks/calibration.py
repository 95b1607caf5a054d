"""Measure the accuracy and cost of PSF and precision estimates.

    python benchmarks/calibration.py [--quick]      simulated data, about a minute
    python benchmarks/calibration.py DATA_DIR       real data, half a minute
    python benchmarks/calibration.py --pictures     the figures in docs/images

DATA_DIR holds the folders neutron_edge, levin2009 and simulated, which the manual credits.
"""

import argparse
import logging
import time
from itertools import product
from pathlib import Path

import numpy as np
from scipy import io, optimize, special

import hpcdeblur
from hpcdeblur.calibration.precisions import estimate_precisions, fit_tiles
from hpcdeblur.calibration.tiles import sample_tiles
from hpcdeblur.io import load_observation
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.scenes import radiograph, reference_psf

PROFILES = {
    "Gaussian, SD 1": lambda r: np.exp(-(r**2) / 2),
    "Gaussian, SD 2": lambda r: np.exp(-(r**2) / 8),
    "Gaussian, SD 5": lambda r: np.exp(-(r**2) / 50),
    "Moffat, power 2": lambda r: (1 + (r / 5.33) ** 2) ** -2,
    "Moffat, power 1.5": lambda r: (1 + (r / 2.5) ** 2) ** -1.5,
    "Exponential": lambda r: np.exp(-r / 3),
    "Gaussian with a Gaussian halo": lambda r: np.exp(-(r**2) / 4.5) + 0.05 * np.exp(-(r**2) / 72),
    "Gaussian with a Moffat halo": lambda r: np.exp(-(r**2) / 8) + 0.1 * (1 + r**2 / 30) ** -1.5,
    "Soft disc": lambda r: special.expit(8 - r),
}
TILTS = (0, 1, 5, 20, 45, 90, 133, 200, 297)
LEVIN_SHIFTS = {"1": (0, 1), "2": (0, -1), "3": (1, 1), "4": (-2, 3)}
SIDES = {
    "left": np.s_[200:400, 20:140],
    "top": np.s_[20:140, 200:400],
    "right": np.s_[200:400, 480:600],
    "bottom": np.s_[480:600, 200:400],
}


def edges(profile, tilts, size, rng):
    """Edges with 1% noise and 0.5% hot pixels, blurred by summing the profile on a fine grid."""
    fine = np.arange(-1500, 1501) / 10
    line = profile(np.hypot(fine[:, None], fine)).sum(axis=0)
    response = (np.cumsum(line) - line / 2) / line.sum()
    rows, columns = np.indices((size, size)) - size / 2
    for angle in np.radians(tilts):
        distances = rows * np.sin(angle) + columns * np.cos(angle) + rng.uniform(-3, 3)
        image = np.interp(distances, fine, response) + rng.normal(0, 0.01, distances.shape)
        yield np.where(rng.random(image.shape) < 0.005, 30, image)


def simulated_edges(tilts, size):
    print(f"{size} × {size} edges: L2 error (mean, worst), and how much the 90% band covers")
    rng = np.random.default_rng(0)
    for name, profile in PROFILES.items():
        errors, covered = [], []
        for image in edges(profile, tilts, size, rng):
            found = hpcdeblur.estimate_psf(image)
            half = len(found.psf) // 2
            truth = profile(np.hypot(*(np.indices(found.psf.shape) - half)))
            errors.append(np.linalg.norm(found.psf * truth.sum() - truth) / np.linalg.norm(truth))
            curve = profile(found.radii) / truth.sum()
            inside = (found.lower < curve) & (curve < found.upper)
            covered.append(inside[found.radii < half].mean())
        print(f"  {name:<32}{np.mean(errors):6.1%}{max(errors):7.1%}{np.mean(covered):6.0%}")


def simulated_precisions(sizes):
    print("Radiograph with noise SD 0.01: noise SD, prior precision, CPU seconds")
    psf = reference_psf()
    for size in sizes:
        data, _ = radiograph(size, psf, 0.01)
        chance = np.random.default_rng(0).random(data.shape, np.float32)
        offsets = np.arange(size) - size / 2
        masks = {
            "no mask": False,
            "1% scattered": chance < 0.01,
            "30% scattered": chance < 0.3,
            "corners": np.hypot(offsets[:, None], offsets) > 0.6 * size,
        }
        for name, mask in masks.items():
            masked, start = np.where(mask, np.nan, data), time.process_time()
            noise_sd, prior_precision = estimate_precisions(masked, Blur.of(psf, masked.shape))
            seconds = time.process_time() - start
            print(f"  {size:>5} {name:<14}{noise_sd:9.5f}{prior_precision:9.1f}{seconds:7.2f}")
    every_tile = sample_tiles(data, None, 128, budget=data.size)
    whole = fit_tiles(every_tile, Blur(Kernel(psf), data.shape), None, None).precisions
    print(f"  {size:>5} {'every tile':<14}{whole.noise_sd:9.5f}{whole.prior_precision:9.1f}")
    start = time.process_time()
    hpcdeblur.calibrate(data, psf)
    print(f"  All four methods at {size}: {time.process_time() - start:.0f} CPU seconds")


def gaussian_edge_sd(distances, values):
    def misfit(x):
        return x[0] + x[1] * special.ndtr((distances - x[2]) / x[3]) - values

    return optimize.least_squares(misfit, [0, 1, 0, 3]).x[3]


def steepest_slope(image, region, edge):
    """The largest rise in one pixel of the median profile across an edge that was found."""
    rows, columns = np.mgrid[region] - np.reshape(edge.edge_centre, (2, 1, 1))
    tilt = np.radians(edge.edge_tilt)
    if rows.shape[0] > rows.shape[1]:
        distances = columns * np.cos(tilt) - rows * np.sin(tilt)
    else:
        distances = rows * np.cos(tilt) + columns * np.sin(tilt)
    profile = [np.nanmedian(image[region][np.round(distances) == d]) for d in range(-15, 16)]
    return np.abs(np.diff(profile)).max()


def neutron_edge(folder):
    print("Neutron edge: SD of a Gaussian fitted to the edge and to the PSF's edge; the PSF's SD")
    frames = {"flat": folder / "ob.tif", "dark": folder / "dc.tif"}
    for number, crop in product((0, 4, 6), (0.001, 0.01)):
        path = folder / f"edge20mm_{number:04}.tif"
        found = hpcdeblur.estimate_psf(path, region=SIDES["left"], crop=crop, **frames)
        line, half = np.pad(found.psf.sum(axis=0), 30), len(found.psf) // 2 + 30
        offsets = np.arange(-half, half + 1)
        widths = (
            gaussian_edge_sd(offsets, np.interp(offsets, found.distances, found.response)),
            gaussian_edge_sd(offsets + 0.5, np.cumsum(line)),
            np.sqrt(line @ offsets**2),
        )
        print(f"  frame {number}, {crop=}:", np.round(widths, 2), f"tilt {found.edge_tilt:.2f}°")
    blurred = load_observation(path, **frames).data[:, :]
    for mask_hot in (False, True):
        sharp = hpcdeblur.restore(path, found, method="tikhonov", mask_hot=mask_hot, **frames).image
        for side in ("top", "right", "bottom"):
            edge = hpcdeblur.estimate_psf(path, region=SIDES[side], **frames)
            after, before = (steepest_slope(x, SIDES[side], edge) for x in (sharp, blurred))
            print(f"  frame 6, {mask_hot=}, {side} side: {after / before:.2f} times steeper")


def photographs(folder):
    scores = []
    for path in sorted(folder.glob("*.mat")):
        shot = io.loadmat(path)
        sharp = hpcdeblur.restore(shot["y"], shot["f"][::-1, ::-1], method="tikhonov").image
        error = (sharp - np.roll(shot["x"], LEVIN_SHIFTS[path.stem[-1]], (0, 1)))[5:-5, 5:-5]
        scores.append(-10 * np.log10(np.mean(error**2)))
    print(f"Levin photographs: mean PSNR {np.mean(scores):.2f} dB", np.round(scores, 1))


def restore_tools(path):
    problem = io.loadmat(path)
    inputs, truth = (problem["g"], problem["PSF"]), problem["f_true"]
    found = hpcdeblur.calibrate(*inputs, psf_centre="peak")
    print(f"GaussianBlur440: noise SD {found.noise_sd:.3f}; prior precision and relative error")
    for name, estimate in found.estimates.items():
        given = {"noise_sd": found.noise_sd, "prior_precision": estimate.prior_precision}
        sharp = hpcdeblur.restore(*inputs, method="tikhonov", psf_centre="peak", **given).image
        error = np.linalg.norm(sharp - truth) / np.linalg.norm(truth)
        print(f"  {name:<5}{estimate.prior_precision:10.3g}{error:7.3f}")


def pictures(folder):
    (edge,) = edges(PROFILES["Gaussian with a Moffat halo"], [5], 128, np.random.default_rng(0))
    hpcdeblur.estimate_psf(edge, figure=folder / "psf_fit.png", overwrite=True)
    psf = reference_psf(17)
    data, _ = radiograph(384, psf, 0.01)
    hpcdeblur.calibrate(data, psf, figure=folder / "calibration.png", overwrite=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, metavar="DATA_DIR")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--pictures", action="store_true")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    if arguments.pictures:
        pictures(Path(__file__).parents[1] / "docs" / "images")
    elif arguments.data:
        neutron_edge(arguments.data / "neutron_edge")
        restore_tools(arguments.data / "simulated" / "GaussianBlur440_normal.mat")
        photographs(arguments.data / "levin2009")
    else:
        simulated_edges(TILTS[::4] if arguments.quick else TILTS, 200)
        simulated_precisions([256] if arguments.quick else [1024, 4096])


if __name__ == "__main__":
    main()
