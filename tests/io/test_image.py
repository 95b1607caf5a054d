import tracemalloc

import dask.array
import numpy as np
import pytest
import xarray
import zarr

from hpcdeblur.errors import InputError
from hpcdeblur.io import load_observation, open_image, read_array

VALUES = np.random.default_rng(0).normal(size=(13, 18))


@pytest.mark.parametrize(
    "wrap",
    [
        np.array,
        np.ndarray.tolist,
        np.ma.array,
        dask.array.from_array,
        zarr.array,
        xarray.DataArray,
        open_image,
    ],
)
def test_arrays_of_every_kind(wrap):
    part = open_image(wrap(VALUES))[2:9, 3:]
    assert type(part) is np.ndarray
    np.testing.assert_array_equal(part, VALUES[2:9, 3:])


def test_any_basic_index_acts_as_in_numpy():
    random = np.random.default_rng(1)
    image = open_image(VALUES)
    for _ in range(200):
        key = tuple(
            slice(*random.integers(-20, 20, 2), random.choice([1, 1, 3, -2]))
            if random.random() < 0.8
            else random.integers(-13, 13)
            for _ in range(random.integers(3))
        )
        np.testing.assert_array_equal(image[key], VALUES[key], strict=True)
    np.testing.assert_array_equal(image[..., 4], VALUES[..., 4])


@pytest.mark.parametrize("wrap", [lambda array: array, dask.array.from_array])
def test_masked_values_become_nan(wrap):
    counts = np.ma.masked_equal(np.arange(12).reshape(3, 4), 5)
    np.testing.assert_array_equal(
        open_image(wrap(counts))[:, :], counts.astype(float).filled(np.nan)
    )


def test_only_the_sliced_part_of_a_dask_array_is_computed():
    computed = []

    def block(values, block_id):
        computed.append(block_id)
        return values

    lazy = dask.array.from_array(VALUES, chunks=5).map_blocks(block, meta=VALUES[:0, :0])
    load_observation(lazy).data[5:10, 10:15]
    assert computed == [(1, 2)]


def test_xarray_names_its_axes_and_units():
    cube = xarray.DataArray(np.dstack([VALUES] * 7), dims=("y", "x", "time"), attrs={"units": "K"})
    image = open_image(cube, frame=6)
    assert (image.shape, image.metadata["unit"]) == (VALUES.shape, "K")


def test_a_tile_of_a_large_file_needs_little_memory(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.float32, (6000, 6000))[9, 9] = 1
    tracemalloc.start()
    total = load_observation(tmp_path / "a.npy").data[:64, :64].sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 1
    assert peak < 4e6


def test_read_array_gives_a_column_one_axis(tmp_path):
    np.savetxt(tmp_path / "a.txt", VALUES[0])
    np.savez(tmp_path / "a.npz", weights=VALUES[0], count=18)
    for name in ("a.txt", "a.npz"):
        np.testing.assert_array_equal(read_array(tmp_path / name), VALUES[0], strict=True)


@pytest.mark.parametrize("source", [None, 3, {"a": 1}, [[1, 2], [3]], "", np.zeros(4)])
def test_what_is_no_image_is_refused(source):
    with pytest.raises(InputError):
        open_image(source)
