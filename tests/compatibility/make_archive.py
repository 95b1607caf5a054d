"""How the archive was made. It runs only against release 6b89c34, whose driver it interrupts.

PYTHONPATH=RELEASE python tests/compatibility/make_archive.py
"""

import shutil
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
from kinds import ARCHIVE, FINISHED, INTERRUPTED, KINDS, RESUMED, keywords
from scipy.signal import convolve2d

import hpcdeblur
from hpcdeblur.campaign.driver import Driver


def make_inputs():
    rng = np.random.default_rng(0)
    psf = np.outer([1, 3, 2], [2, 4, 1]) / 42
    scene = np.zeros((18, 10))
    scene[5:13, 4:] = 4.0
    image = convolve2d(scene, psf, "valid") + rng.normal(0, 0.1, (16, 8))
    mask, edges = np.zeros((2, 16, 8))
    mask[6:10, 2:4] = 1
    edges[[3, 11], 3:] = edges[4:12, 2] = 0.9
    noise_map = rng.uniform(0.05, 0.2, image.shape)
    return {"image": image, "psf": psf, "mask": mask, "edges": edges, "noise_map": noise_map}


def interrupt(store, options):
    """As a second Ctrl-C would, just after a checkpoint."""
    checkpoint = Driver._checkpoint

    def save_then_leave(driver, group, position):
        seconds = checkpoint(driver, group, position)
        if position.sweeps == options["burn_in"] + INTERRUPTED:
            raise KeyboardInterrupt
        return seconds

    with mock.patch.object(Driver, "_checkpoint", save_then_leave), suppress(KeyboardInterrupt):
        hpcdeblur.sample(store=store, samples=RESUMED, checkpoint_every=INTERRUPTED, **options)


def results(store):
    run = hpcdeblur.open_run(store)
    names = "samples", "mean", "sd", "best", "noise_sd", "prior_precision"
    return {name: np.asarray(run.field(name)) for name in names}


def fill(folder, scratch):
    inputs = make_inputs()
    np.savez(folder / "inputs.npz", **inputs)
    for kind in KINDS:
        options = keywords(kind, inputs) | {"workers": 1}
        finished, interrupted = (folder / f"{kind}-{s}.zarr" for s in ("finished", "interrupted"))
        hpcdeblur.sample(store=finished, samples=FINISHED, **options)
        interrupt(interrupted, options)
        for store in finished, interrupted:
            np.savez(store.with_suffix(".npz"), **results(store))
            shutil.copytree(store, scratch / store.name)
            hpcdeblur.resume(scratch / store.name, samples=RESUMED, workers=1)
        resumed = results(scratch / finished.name)
        np.testing.assert_equal(results(scratch / interrupted.name), resumed)
        np.savez(folder / f"{kind}-resumed.npz", **resumed)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryDirectory() as other:
        fill(Path(name), Path(other))
        # The stores are a thousand tiny files, which compress well only as one.
        tar = shutil.make_archive(str(Path(other, "stores")), "tar", name, owner="root")
        with zipfile.ZipFile(ARCHIVE, "w", zipfile.ZIP_LZMA) as archive:
            archive.write(tar, "stores.tar")
