"""Compare the restoration methods with each other and with scikit-image.

    python benchmarks/restoration.py [DATA_DIR] [--figure docs/images/restoration.png]

It takes about two minutes, or a quarter of that with --size 200. DATA_DIR adds the aerial
photograph DATA_DIR/aerial/aero.npz, which PyWavelets distributes. Times are CPU seconds.
"""

import argparse
import io
import time
from pathlib import Path

import numpy as np
from evaluation.phantoms import shapes
from evaluation.quality import asnr, psnr
from matplotlib.figure import Figure
from PIL import Image
from scipy import signal
from skimage import restoration

import hpcdeblur
from hpcdeblur.model.scenes import calibration_target, reference_psf

METHODS = ("local", "tikhonov", "tv", "poisson", "rhea", "cowpath", "depa")


def gaussian(sd, width):
    line = signal.windows.gaussian(width, sd)
    return np.outer(line, line) / line.sum() ** 2


def fields(size):
    """Discs of all sizes that hide each other, half of them striped like ploughed land."""
    rng, image = np.random.default_rng(0), np.full((size, size), 0.5)
    for radius in np.minimum(3 / np.sqrt(rng.random(size * size // 100)), 60):
        centre, wave = rng.uniform(0, size, 2), rng.normal(0, 0.7, 2)
        box = tuple(slice(max(int(c - radius), 0), min(int(c + radius) + 1, size)) for c in centre)
        down, across = (index - c for index, c in zip(np.ogrid[box], centre, strict=True))
        stripes = 0.1 * rng.integers(2) * np.sin(wave[0] * down + wave[1] * across)
        inside = np.hypot(down, across) < radius
        image[box] = np.where(inside, rng.uniform(0.15, 0.85) + stripes, image[box])
    return image


def observe(scene, psf, noise_sd):
    """The data, with light from outside the frame, and the truth on their pixels."""
    data, margin = signal.fftconvolve(scene, psf, "valid"), len(psf) // 2
    data += np.random.default_rng(0).normal(0, noise_sd, data.shape)
    return data, scene[margin:-margin, margin:-margin]


def scenes(size, folder):
    """Each scene from 0 to 1, with its PSF and noise SD."""
    yield "Shapes", shapes(size + 16), gaussian(2, 17), 0.01
    yield "Radiograph", calibration_target(size + 32), reference_psf(), 9000**-0.5
    yield "Fields", fields(size + 10), gaussian(1, 11), 1.35 / 255
    if folder:
        aerial = np.load(folder / "aerial/aero.npz")["data"][: size + 10, : size + 10]
        yield "Aerial", aerial / 255, gaussian(1, 11), 1.35 / 255


def timed(function, *arguments, **options):
    start = time.process_time()
    return np.asarray(function(*arguments, **options)), time.process_time() - start


def results(data, psf, truth):
    """scikit-image gets a mirrored margin, and the best of several settings by the truth."""
    yield "data", data, None
    for method in METHODS:
        yield method, *timed(hpcdeblur.restore, data, psf, method=method)
    margin = 2 * len(psf)
    padded = np.pad(np.maximum(data, 0), margin, "symmetric")
    settings = {
        "unsupervised_wiener": [{"rng": 0}],
        "wiener": [{"balance": balance} for balance in np.logspace(-4, 0, 9)],
        "richardson_lucy": [{"num_iter": count} for count in (10, 30, 100)],
    }
    for name, choices in settings.items():

        def run(name=name, **options):
            result = getattr(restoration, name)(padded, psf, clip=False, **options)
            image = result[0] if isinstance(result, tuple) else result
            return image[margin:-margin, margin:-margin]

        runs = [timed(run, **options) for options in choices]
        yield name, *max(runs, key=lambda result: psnr(result[0], truth))


def save_grey(figure, path):
    """As one grey channel, which is a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    Image.open(buffer).convert("L").point(lambda level: level | 3).save(path, optimize=True)


def draw(crops, path):
    figure = Figure(figsize=(9, 2 * 1.95 * len(crops)), layout="constrained")
    for axes, images in zip(figure.subplots(2 * len(crops), 5).reshape(-1, 10), crops, strict=True):
        truth = images["truth"]
        # The place of the crop with most contrast, among those on a coarse grid.
        corners = np.mgrid[: len(truth) - 88 : 32, : len(truth) - 88 : 32].reshape(2, -1).T
        boxes = [np.s_[top : top + 88, left : left + 88] for top, left in corners]
        box = max(boxes, key=lambda box: np.abs(np.gradient(truth[box])).sum())
        low, high = truth[box].min() - 0.08, truth[box].max() + 0.08
        shown = [name for name in images if "wiener" not in name]
        for axis, name in zip(axes, shown, strict=True):
            axis.imshow(images[name][box], "gray", vmin=low, vmax=high, interpolation="nearest")
            axis.set_title(name, fontsize=10, pad=3)
            axis.set_axis_off()
    save_grey(figure, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    names, rows, crops = [], {}, []
    for name, scene, psf, noise_sd in scenes(arguments.size, arguments.data):
        data, truth = observe(scene, psf, noise_sd)
        names.append(name)
        crops.append({"truth": truth})
        for method, image, seconds in results(data, psf, truth):
            cell = f"{psnr(image, truth, 1):.1f} / {asnr(image, truth, 1 / 255):.1f}"
            rows.setdefault(method, []).append(cell + (f", {seconds:.2g} s" if seconds else ""))
            crops[-1][method] = image
    print("| PSNR / ASNR in dB |", " | ".join(names), "|\n|" + " --- |" * (len(names) + 1))
    for method, cells in rows.items():
        print(f"| `{method}` |", " | ".join(cells), "|")
    if arguments.figure:
        draw(crops[:3], arguments.figure)


if __name__ == "__main__":
    main()
