"""The Poisson method on a simulated PET scan, and on the satellite of the SGP-dec test data.

    python benchmarks/restoration_counts.py [DATA_DIR] [--figure docs/images/pet.png]

It takes about 20 seconds. DATA_DIR holds simulated/satellite_25500.mat.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from evaluation.phantoms import shepp_logan
from evaluation.quality import relative_error
from matplotlib.figure import Figure
from restoration import save_grey
from scipy.io import loadmat

import hpcdeblur


def pet(path):
    """Bardsley's example: 128 angles and detectors, a background of 1, and 11% noise."""
    truth = shepp_logan(128)
    projector = hpcdeblur.emission_projector(truth.shape, np.arange(128) * 180 / 128)
    sinogram = projector @ truth.ravel()
    # Poisson noise has the expected squared norm Σ mean.
    truth *= sinogram.sum() / (0.11**2 * sinogram @ sinogram)
    mean = (projector @ truth.ravel() + 1).reshape(128, 128)
    counts = np.random.default_rng(0).poisson(mean)
    print(f"PET: noise {relative_error(counts, mean):.1%}")
    panels = {"truth": truth, "sinogram": counts}
    for iterations in 1, 10:
        start = time.process_time()
        result = hpcdeblur.reconstruct(
            counts, projector, truth.shape, background=1, iterations=iterations
        )
        report(f"PET, iteration {iterations}", result, truth, start)
        panels[f"iteration {iterations}"] = result.image
    panels["edge map"] = result.edges
    if path:
        figure = Figure(figsize=(10, 2.3), layout="constrained")
        for axis, (title, image) in zip(figure.subplots(1, 5), panels.items(), strict=True):
            top = None if title in ("sinogram", "edge map") else 0.7 * truth.max()
            axis.imshow(image, "gray", vmin=0, vmax=top)
            axis.set_title(title)
            axis.set_axis_off()
        save_grey(figure, path)


def satellite(path):
    start = time.process_time()
    result = hpcdeblur.restore(
        f"{path}:gn", f"{path}:psf", method="poisson", boundary="periodic", background=f"{path}:bg"
    )
    report("Satellite", result, loadmat(path)["obj"], start)


def report(name, result, truth, start):
    error, seconds = relative_error(result.image, truth), time.process_time() - start
    gain = result.parameters["gain"]
    print(f"{name}: relative error {error:.3f}, gain {gain:.2f}, {seconds:.1f} CPU seconds")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    pet(arguments.figure)
    if arguments.data:
        satellite(arguments.data / "simulated/satellite_25500.mat")
