"""HDF5 data sets that lie in several files, are locked or compressed, or follow NeXus."""

import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest

from hpcdeblur.errors import InputError
from hpcdeblur.io import open_image

FRAMES = np.random.default_rng(0).integers(0, 999, (2, 20, 30), dtype="u2")


def save(path, **nodes):
    with h5py.File(path, "w") as file:
        for name, node in nodes.items():
            file[name] = node


def save_virtual(path, *sources, columns=30):
    layout = h5py.VirtualLayout((len(sources), 20, columns), "u2")
    for frame, (name, key) in enumerate(sources):
        layout[frame, :, :30] = h5py.VirtualSource(name, key, (20, 30))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)


@pytest.mark.parametrize(
    ("source", "named"),
    [(("absent.h5", "d"), "absent.h5"), (("0.h5", "e"), "e in 0.h5"), (("link.h5", "d"), "far.h5")],
)
def test_a_missing_source_is_named_and_the_other_frames_are_read(tmp_path, source, named):
    save(tmp_path / "0.h5", d=FRAMES[0])
    save(tmp_path / "link.h5", d=h5py.ExternalLink("far.h5", "d"))
    save_virtual(path := tmp_path / "all.h5", ("0.h5", "d"), source)
    np.testing.assert_array_equal(open_image(path, frame=0)[:, :], FRAMES[0], strict=True)
    with pytest.raises(InputError, match=named):
        open_image(path, frame=1)[:, :]


def test_sources_that_moved_with_their_file_are_found_and_unmapped_pixels_are_gaps(tmp_path):
    save(tmp_path / "0.h5", d=FRAMES[0])
    save_virtual(tmp_path / "all.h5", (str(tmp_path / "old" / "0.h5"), "d"), columns=33)
    expected = np.pad(1.0 * FRAMES[0], [(0, 0), (0, 3)], constant_values=np.nan)
    np.testing.assert_array_equal(open_image(tmp_path / "all.h5")[2:, 5:], expected[2:, 5:])


def test_a_virtual_data_set_that_can_grow_is_checked_too(tmp_path):
    with h5py.File(tmp_path / "0.h5", "w") as file:
        source = h5py.VirtualSource(file.create_dataset("d", data=FRAMES, maxshape=(None, 20, 30)))
    layout = h5py.VirtualLayout(FRAMES.shape, "u2", maxshape=(None, 20, 30))
    layout[: h5py.h5s.UNLIMITED] = source[: h5py.h5s.UNLIMITED]
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    np.testing.assert_array_equal(open_image(tmp_path / "all.h5", frame=1)[:, :], FRAMES[1])
    (tmp_path / "0.h5").unlink()
    with pytest.raises(InputError, match=r"0\.h5, which is missing"):
        open_image(tmp_path / "all.h5", frame=1)[:, :]


@pytest.mark.parametrize(
    ("link", "named"),
    [
        (h5py.ExternalLink("absent.h5", "d"), "absent.h5"),
        (h5py.ExternalLink("0.h5", "/e"), "/e in 0.h5"),
        (h5py.SoftLink("/nowhere"), "/nowhere"),
    ],
)
def test_a_broken_link_is_named_rather_than_the_flat_taken(tmp_path, link, named):
    save(tmp_path / "0.h5", d=FRAMES[0])
    save(path := tmp_path / "a.nxs", **{"entry/data": link, "flat": FRAMES[1]})
    for source in (path, f"{path}:entry/data", f"{path}:/entry/data/inner"):
        with pytest.raises(InputError, match=named):
            open_image(source)
    np.testing.assert_array_equal(open_image(f"{path}:flat")[:, :], FRAMES[1])


def test_an_image_in_a_linked_group_is_not_overlooked(tmp_path):
    save(tmp_path / "0.h5", **{"g/d": FRAMES[0], "g/loop": h5py.SoftLink("/g")})
    save(tmp_path / "a.nxs", entry=h5py.ExternalLink("0.h5", "g"), flat=FRAMES[1])
    with pytest.raises(InputError, match=r"several arrays: /entry/d .*, /flat"):
        open_image(tmp_path / "a.nxs")


def test_raw_values_in_another_file_must_all_be_there(tmp_path):
    (raw := tmp_path / "a.raw").write_bytes(FRAMES[0].tobytes())
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("d", (20, 30), "u2", external=str(raw))
    np.testing.assert_array_equal(open_image(path)[:, :], FRAMES[0])
    raw.write_bytes(b"12")
    with pytest.raises(InputError, match=r"a\.raw is cut off"):
        open_image(path)
    raw.unlink()
    with pytest.raises(InputError, match=r"values in .*a\.raw"):
        open_image(path)


def test_a_locked_file_is_not_called_damaged(tmp_path):
    save(path := tmp_path / "a.h5", d=FRAMES[0])
    save(tmp_path / "link.h5", d=h5py.ExternalLink("a.h5", "d"))
    save_virtual(tmp_path / "all.h5", ("a.h5", "d"))
    hold = "import h5py, sys; f = h5py.File(sys.argv[1], 'a'); print(flush=True); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, path], **pipes) as writer:
        writer.stdout.readline()
        for name in ("a.h5", "link.h5", "all.h5"):
            with pytest.raises(InputError, match=r"Another program has .*a\.h5 open"):
                open_image(tmp_path / name)[:, :]


def test_detectors_filters_need_no_import_by_the_user(tmp_path):
    filters = {"a": hdf5plugin.Bitshuffle(), "b": hdf5plugin.LZ4(), "c": hdf5plugin.Blosc()}
    hdf5plugin.register(force=True)  # In place of netCDF4's, which are for its own HDF5.
    values = np.tile(FRAMES[0], (4, 4))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, options in filters.items():
            assert file.create_dataset(name, data=values, **options).id.get_storage_size() < 19200
    # Only a new process lacks the filters that this one has registered.
    script = (
        "from hpcdeblur.io import open_image as read\n"
        "print(*(read(f'a.h5:{name}')[:, :].sum() for name in 'abc'))"
    )
    sums = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert sums.split() == [str(values.sum())] * 3


def test_nexus_masks_and_corrects_its_frames(tmp_path):
    mask = np.zeros((20, 30), "u4")
    mask[0, :3] = 1, 16, 1 << 31
    nodes = {"data/data": FRAMES, "data/data_scaling_factor": 2.0, "data/offset": -3.0}
    nodes["instrument/eiger/pixel_mask"] = mask
    save(path := tmp_path / "a.nxs", **{f"entry/{key}": node for key, node in nodes.items()})
    with h5py.File(path, "a") as file:
        classes = {"data": "NXdata", "instrument": "NXinstrument", "instrument/eiger": "NXdetector"}
        for key, name in classes.items():
            file["entry"][key].attrs["NX_class"] = name
    expected = 2 * (FRAMES[1] - 3.0)
    expected[0, :2] = np.nan
    np.testing.assert_array_equal(open_image(f"{path}:entry/data/data", frame=1)[:, :], expected)
    np.testing.assert_array_equal(open_image(f"{path}:entry/instrument/eiger/pixel_mask")[:], mask)
