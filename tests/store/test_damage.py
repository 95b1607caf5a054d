"""Whatever happens to one file of a store, nobody gets a wrong result or a traceback."""

import errno
import json
import shutil

import numpy as np
import pytest
import zarr
from chains import NOISE_SD, PRIOR_PRECISION, small_problem
from runs import FIELDS, assert_same_bits, fields

import hpcdeblur
from hpcdeblur.errors import StoreError
from hpcdeblur.store.arrays import StoredArray
from hpcdeblur.store.status import read_status

DATA, PSF = small_problem((16, 7))
OPTIONS = {
    "noise_map": np.full(DATA.shape, NOISE_SD),
    "prior_precision": PRIOR_PRECISION,
    "block_size": 8,
    "keep_every": 2,
    "checkpoint_every": 1,
}


def flip(path, where):
    content = bytearray(path.read_bytes())
    content[int(where * len(content))] ^= 1
    path.write_bytes(content)


def cut(path, where):
    path.write_bytes(path.read_bytes()[: int(where * path.stat().st_size)])


HARMS = flip, cut, lambda path, _: path.unlink()


@pytest.fixture(scope="module")
def stores(client, tmp_path_factory):
    """A run of two draws, and the same run extended to three."""
    folder = tmp_path_factory.mktemp("stores")
    for samples in 2, 3:
        store = folder / f"{samples}.zarr"
        hpcdeblur.sample(DATA, PSF, store=store, samples=samples, client=client, **OPTIONS)
    return folder / "2.zarr", folder / "3.zarr"


@pytest.fixture
def copy(stores, tmp_path):
    return shutil.copytree(stores[0], tmp_path / "copy.zarr")


def files(store):
    return sorted(
        p.relative_to(store) for p in store.rglob("*") if p.is_file() and p.stat().st_size
    )


def test_reading_gives_the_right_values_or_names_the_file(copy):
    names = ("input", *FIELDS)
    expected = {name: np.asarray(hpcdeblur.open_run(copy).field(name)) for name in names}
    rng, refusals = np.random.default_rng(0), 0
    for file in files(copy):
        sound = (copy / file).read_bytes()
        for harm in HARMS:
            harm(copy / file, rng.random())
            try:
                assert read_status(copy)["samples_done"] <= 2
                run = hpcdeblur.open_run(copy)
                for name in names:
                    np.testing.assert_array_equal(
                        run.field(name), expected[name], err_msg=str(file)
                    )
            except StoreError as error:
                assert str(file) in str(error)
                refusals += 1
            (copy / file).write_bytes(sound)
    assert refusals > 40


def test_no_flipped_bit_changes_a_record_unnoticed(copy):
    for folder, read in (
        (copy, lambda: hpcdeblur.open_run(copy).settings),
        (copy / "psf", lambda: StoredArray(copy / "psf")[:].tolist()),
    ):
        file, expected = folder / "zarr.json", read()
        sound = file.read_bytes()
        for place in range(min(len(sound), 1200)):
            file.write_bytes(
                sound[:place] + bytes([sound[place] ^ 1 << place % 8]) + sound[place + 1 :]
            )
            try:
                assert read() == expected
            except StoreError as error:
                assert str(file) in str(error)
        file.write_bytes(sound)


@pytest.mark.parametrize("part", range(3))
def test_resuming_gives_the_right_bits_or_names_the_file(client, stores, tmp_path, part):
    """Every file but the chunks that have a twin, each with one of the three harms."""
    chosen = {
        file.parts[: file.parts.index("c") + 1] if "c" in file.parts else file: file
        for file in files(stores[0])
    }
    # Nothing reads the older checkpoint while the newer one is sound.
    chosen = [file for file in chosen.values() if "000000001" not in file.parts][part::3]
    expected, rng = fields(stores[1]), np.random.default_rng(part)
    for number, file in enumerate(chosen):
        copy = shutil.copytree(stores[0], tmp_path / f"{number}.zarr")
        HARMS[part](copy / file, rng.random())
        try:
            hpcdeblur.resume(copy, samples=3, client=client)
            np.testing.assert_equal(fields(copy), expected)
        except StoreError as error:
            assert str(file) in str(error)
            assert file.parts[0] not in ("checkpoints", "control", "mean", "sd", "best")


def test_a_damaged_checkpoint_gives_way_to_the_one_before(client, stores, copy, caplog):
    flip(copy / "checkpoints/000000002/squares/c/0/1/0", 0.5)
    with pytest.raises(StoreError, match="resume"):
        _ = hpcdeblur.open_run(copy).sd
    hpcdeblur.resume(copy, client=client)
    assert "squares/c/0/1/0 is missing or damaged" in caplog.text
    assert_same_bits(copy, stores[0])


@pytest.mark.parametrize("failing", ["squares", "traces"])
def test_a_full_disk_leaves_the_last_checkpoint_whole(client, stores, copy, monkeypatch, failing):
    write = StoredArray.write

    def write_to_full_disk(array, key, values):
        if array.path.name == failing:
            monkeypatch.setattr(type(array._array), "__setitem__", no_space)
        return write(array, key, values)

    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(StoredArray, "write", write_to_full_disk)
    with pytest.raises(StoreError, match="No space left"):
        hpcdeblur.resume(copy, samples=3, client=client)
    monkeypatch.undo()
    assert read_status(copy)["state"] == "failed"
    assert_same_bits(copy, stores[0])
    hpcdeblur.resume(copy, client=client)
    assert_same_bits(copy, stores[1])


def test_a_passing_read_error_costs_no_checkpoint(client, stores, copy, monkeypatch):
    read = zarr.Array.__getitem__

    def stale(array, key):
        if "state" in str(array.store):
            raise OSError(errno.ESTALE, "Stale file handle")
        return read(array, key)

    monkeypatch.setattr(zarr.Array, "__getitem__", stale)
    with pytest.raises(StoreError, match="Stale file handle"):
        hpcdeblur.resume(copy, samples=3, client=client)
    assert files(copy / "checkpoints") == files(stores[0] / "checkpoints")


def test_a_newer_format_is_refused(copy):
    metadata = json.loads((copy / "zarr.json").read_text())
    metadata["attributes"]["format_version"] = 3
    (copy / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(StoreError, match=r"version 3.*Upgrade"):
        hpcdeblur.open_run(copy)


def test_other_folders_are_not_taken_for_runs(tmp_path):
    with pytest.raises(StoreError, match="not a run"):
        hpcdeblur.open_run(tmp_path)
    with pytest.raises(StoreError, match="no run at"):
        hpcdeblur.open_run(tmp_path / "absent.zarr")
