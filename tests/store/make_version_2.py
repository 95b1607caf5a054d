"""How version-2.zip was made. Never run it again with a later format."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from evaluation.detectors import correlated_noise
from scipy.signal import convolve2d

import hpcdeblur

if __name__ == "__main__":
    rng, psf = np.random.default_rng(0), np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256
    scene = np.full((46, 46), 50.0)
    scene[16:36, 20:] = 3000
    light = convolve2d(scene, psf, "valid")
    image = light + np.sqrt(light) * correlated_noise(rng, light.shape, "blur")
    grid = np.array([psf, convolve2d(psf, np.ones((1, 3)) / 3, "same")])
    runs = {
        "local": (
            image,
            psf,
            {"prior": "local", "noise_model": "camera", "block_size": 21, "overlap": 2},
        ),
        "grid": (
            image[8:28, 8:28],
            grid,
            {"prior": "smooth", "noise_sd": 30, "psf_grid": "1x2", "psf_error": 0.05},
        ),
        "positive": (rng.poisson(light[8:28, 8:28] / 500), psf, {"background": 0.05, "burn_in": 4}),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (data, blur, options) in runs.items():
            store = Path(folder, f"{name}.zarr")
            run = hpcdeblur.sample(data.astype(np.float32), blur, store=store, samples=2, **options)
            longer = shutil.copytree(store, Path(folder, "longer"))
            draws = hpcdeblur.resume(longer, samples=3).samples[:]
            np.savez_compressed(
                Path(folder, f"{name}.npz"), mean=run.mean.astype("f4"), sd=run.sd, draws=draws
            )
            shutil.rmtree(longer)
        shutil.make_archive(str(Path(__file__).with_name("version-2")), "zip", folder)
