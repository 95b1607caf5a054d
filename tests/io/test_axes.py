"""The named dimensions and coordinates of netCDF, Zarr and xarray."""

import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from astropy.io import fits
from astropy.wcs import WCS

from hpcdeblur.api.dataset import dataset
from hpcdeblur.errors import InputError
from hpcdeblur.io import open_image, write_image

VALUES = np.random.default_rng(0).uniform(1, 2, (10, 12))
Y, X = 900 - 20.0 * np.arange(10), 500 + 30.0 * np.arange(12)
MAP = xr.DataArray(VALUES, {"y": ("y", Y, {"units": "m"}), "x": ("x", X, {"units": "m"})}, name="v")


def save_cdf5(data, path):
    data.to_netcdf(path, format="NETCDF3_64BIT_DATA", engine="netcdf4")


def save_zipped(data, path):
    data.to_zarr(path.with_name("folder.zarr"), consolidated=False)
    shutil.make_archive(path.with_suffix(""), "zip", path.parent, "folder.zarr")


WRITERS = {
    "four.nc": lambda data, path: data.to_netcdf(path),
    "classic.nc": lambda data, path: data.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "five.nc": save_cdf5,
    "two.zarr": lambda data, path: data.to_zarr(path, zarr_format=2, consolidated=False),
    "three.zip": save_zipped,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("order", [("x", "y", "band"), ("y", "band", "x")])
def test_rows_are_y_in_any_order_of_dimensions(tmp_path, name, order):
    data = xr.concat([MAP * band for band in range(6)], "band").transpose(*order)
    WRITERS[name](data, tmp_path / name)
    for source in tmp_path / name, data:
        image = open_image(source, channel=2)
        np.testing.assert_array_equal(image[2:7, 1:], 2 * VALUES[2:7, 1:])
        assert (image.metadata["pixel_size"], image.metadata["pixel_unit"]) == ([20, 30], "m")


def test_a_coordinates_attributes_tell_its_axis(tmp_path):
    data = MAP.rename(y="j", x="i").T.copy()
    data.j.attrs["axis"], data.i.attrs["standard_name"] = "Y", "projection_x_coordinate"
    data.to_netcdf(path := tmp_path / "a.nc")
    with netCDF4.Dataset(path) as file:
        np.testing.assert_array_equal(open_image(file["v"])[:, :], VALUES)
    np.testing.assert_array_equal(open_image(path)[:, :], VALUES)


def test_results_keep_the_coordinates(tmp_path):
    metadata = open_image(MAP.T).metadata
    for ending in "h5", "fits", "tif", "zarr":
        write_image(tmp_path / f"a.{ending}", VALUES, metadata)
    for ending in "h5", "tif", "zarr":
        again = open_image(tmp_path / f"a.{ending}").metadata
        assert again["pixel_positions"] == metadata["pixel_positions"]
    results = dataset(lambda name, level: VALUES, metadata, [8, 8], 0.9, False)
    for found in results["mean"], xr.load_dataset(tmp_path / "a.h5", engine="netcdf4").data:
        xr.testing.assert_equal(found, MAP)
    placed = WCS(fits.getheader(tmp_path / "a.fits"), fix=False)
    np.testing.assert_allclose(placed.pixel_to_world_values(3, 7), (X[3], Y[7]))


def test_uneven_coordinates_give_no_pixel_size(caplog):
    assert "pixel_size" not in open_image(MAP.assign_coords(x=X**2)).metadata
    assert "unevenly spaced along x" in caplog.text


@pytest.mark.parametrize("missing", [8, 500])
def test_a_cut_off_cdf5_file_is_refused(tmp_path, missing):
    save_cdf5(xr.Dataset({"v": (("y", "x"), VALUES)}), path := tmp_path / "a.nc")
    path.write_bytes(path.read_bytes()[:-missing])
    with pytest.raises(InputError, match="cut off"):
        open_image(path)


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_in_a_zip_store(tmp_path, version):
    with zarr.storage.ZipStore(tmp_path / "a.zarr.zip", mode="w") as store:
        zarr.create_array(store, data=VALUES, chunks=(4, 4), zarr_format=version)
    np.testing.assert_array_equal(open_image(tmp_path / "a.zarr.zip")[:, :], VALUES)


@pytest.mark.parametrize("group", ["", "well/0"])
def test_a_nested_level_of_ome_zarr_has_its_pixel_size(tmp_path, group):
    axes = [{"name": name, "unit": "micrometer"} for name in "yx"]
    levels = [
        {"path": f"s{i}/image", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
        for i, scale in enumerate([[0.2, 0.3], [0.4, 0.6]])
    ]
    ome = {"multiscales": [{"axes": axes, "datasets": levels}]}
    node = zarr.create_group(path := tmp_path / "a.zarr", path=group, attributes={"ome": ome})
    node.create_array("s0/image", data=VALUES)
    node.create_array("s1/image", data=VALUES[::2, ::2])
    assert open_image(path).metadata["pixel_size"] == [0.2, 0.3]
    for source in f"{path}:{group}/s1/image", path / group / "s1/image":
        assert open_image(source).metadata["pixel_size"] == [0.4, 0.6]
