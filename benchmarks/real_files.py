"""Check the file readers on real files, and measure their memory on a large image.

    python benchmarks/real_files.py DATA_DIR          a few seconds
    python benchmarks/real_files.py DATA_DIR --run    about a minute
    python benchmarks/real_files.py --size 13000      about a minute, and 0.7 GB of scratch space

Every image under DATA_DIR must open equal to what its format's own library reads. Where an option
is needed, the message must name it, and every frame, channel and array is then compared.
With --run, each array's first frame and channel is sampled, and its exported input compared.
"""

import argparse
import multiprocessing
import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hpcdeblur
from hpcdeblur.errors import InputError
from hpcdeblur.io import channel_names, load_observation, open_image, write_image
from hpcdeblur.io.lazy import LazyArray

ENDINGS = {".tif", ".tiff", ".png", ".fits", ".gz", ".dcm", ".h5", ".mat", ".npy", ".npz", ".zarr"}


def library_values(path, name):
    """The array by the format's own library, as frames, rows, columns and then colours."""
    import h5py
    import imagecodecs
    import pydicom
    import scipy.io
    import tifffile
    import zarr
    from astropy.io import fits

    match path.suffix:
        case ".tif" | ".tiff":
            with tifffile.TiffFile(path) as tiff:
                page = tiff.pages.first
                values = tiff.asarray()
                return page.colormap.T[values] if page.photometric.name == "PALETTE" else values
        case ".png":
            values = imagecodecs.imread(path)
            has_alpha = values.ndim == 3 and values.shape[2] in (2, 4)
            return np.where(values[..., -1:] == 0, np.nan, values) if has_alpha else values
        case ".fits" | ".gz":
            label, _, version = (name or "").partition(",")
            return fits.getdata(path, (label, int(version or 1))) if name else fits.getdata(path)
        case ".dcm":
            dataset = pydicom.dcmread(path, force=True)
            dataset.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
            return pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset)
        case ".h5":
            return h5py.File(path)[name][...]
        case ".mat" if h5py.is_hdf5(path):
            file = h5py.File(path)
            variable, cell = name.rstrip("}").split("{")
            return file[file[variable][...].flat[int(cell) - 1]][...].T
        case ".mat":
            return scipy.io.loadmat(path)[name]
        case ".npy":
            return np.load(path)
        case ".npz":
            archive = np.load(path)
            return archive[name or archive.files[0]]
    return zarr.open(path, mode="r")[name or "0"][...]


def exported_input(source, client, **options):
    """What `export RUN input` writes, after a run of one draw."""
    run = hpcdeblur.sample(
        source, "gaussian:1", prior="smooth", samples=1, client=client, **options
    )
    assert np.isfinite([run.mean, run.sd]).all()
    with tempfile.TemporaryDirectory() as folder:
        run.export("input", output := Path(folder, "input.npy"))
        return np.load(output)


def check(path, name=None, client=None):
    """Yield the option needed and whether the values are equal, for each array of a file."""
    source, option = f"{path}:{name}" if name else path, ""
    try:
        open_image(source)
    except InputError as error:
        option = re.search("FILE:NAME|--frame|--channel", str(error))[0]
        if option == "FILE:NAME":
            for key in re.findall(r"(\S+) \(\d+×", str(error)):
                for more, equal in check(path, key, client):
                    yield f"{option} {more}", equal
            return
    expected = library_values(path, name).squeeze()
    if client is not None:
        found = exported_input(source, client, **({option[2:]: 0} if option else {}))
        expected = expected[0] if option == "--frame" else np.atleast_3d(expected)[..., 0]
    elif option == "--frame":
        found = np.stack([open_image(source, frame=i)[:, :] for i in range(len(expected))])
    else:
        channels = channel_names(source) or [None]
        found = np.dstack([open_image(source, channel=channel)[:, :] for channel in channels])
        expected = np.atleast_3d(expected)[..., : len(channels)]
    yield option, np.array_equal(found, expected, equal_nan=True)


def holds_no_image(path):
    """A FITS file may hold only tables, as PSFEx's do. psf_measurement.py checks those."""
    from astropy.io import fits

    if path.suffix != ".fits":
        return False
    with fits.open(path) as hdus:
        return not any(hdu.is_image and hdu.shape for hdu in hdus)


def check_folder(folder, client=None):
    paths = sorted(path for path in folder.rglob("*") if path.suffix in ENDINGS)
    paths = [path for path in paths if not holds_no_image(path)]
    arrays = failures = 0
    for path in paths:
        options, equal = zip(*check(path, None, client), strict=True)
        arrays, failures = arrays + len(equal), failures + equal.count(False)
        verdict = "equal" if all(equal) else "DIFFERENT"
        print(f"{path.relative_to(folder)!s:55}{verdict:10}{options[0]}")
    print(f"{len(paths)} files, {arrays} arrays, {failures} different")
    return failures


def run_folder(folder):
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **local) as client:
        return check_folder(folder, client)


def save_large(path, size):
    def noise(box):
        shape = [part.stop - part.start for part in box]
        return np.random.default_rng(box[0].start).standard_normal(shape, np.float32)

    image = LazyArray((size, size), np.float32, noise)
    if path.stem != "compressed":
        write_image(path, image)
        return
    import tifffile

    corners = range(0, size, 256)
    tiles = (image[r : r + 256, c : c + 256].round() for r in corners for c in corners)
    options = {"tile": (256, 256), "compression": "zstd"}
    tifffile.imwrite(path, tiles, shape=image.shape, dtype=image.dtype, **options)


def read_large(path, mask_hot):
    """The CPU seconds and peak resident megabytes to read every band of 512 rows."""
    start = time.process_time()
    data = load_observation(path, mask_hot=mask_hot).data
    for row in range(0, data.shape[0], 512):
        data[row : row + 512, :]
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return time.process_time() - start, int(peak) * 1024 / 1e6


def measure_memory(size):
    context = multiprocessing.get_context("spawn")
    for name in ("a.npy", "a.tif", "compressed.tif", "a.fits", "a.h5", "a.zarr"):
        with tempfile.TemporaryDirectory() as folder:
            save_large(path := Path(folder, name), size)
            for mask_hot in (False, True) if name == "a.npy" else (False,):
                with context.Pool(1) as fresh:
                    seconds, peak = fresh.apply(read_large, (path, mask_hot))
                print(f"{name:16}{'--mask-hot' * mask_hot:12}{seconds:6.1f} s {peak:6.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, metavar="DATA_DIR")
    parser.add_argument("--size", type=int, help="measure memory on an image of this side (Linux)")
    parser.add_argument("--run", action="store_true", help="sample each image, and export it")
    arguments = parser.parse_args()
    if not (arguments.folder or arguments.size):
        parser.error("give DATA_DIR or --size")
    if arguments.size:
        measure_memory(arguments.size)
    if arguments.folder:
        sys.exit(bool((run_folder if arguments.run else check_folder)(arguments.folder)))
