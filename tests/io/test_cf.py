"""Gaps and packing under the CF conventions, against xarray and netCDF4."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

from hpcdeblur.errors import InputError
from hpcdeblur.io import load_observation, open_image

VALUES = np.random.default_rng(0).uniform(1, 1.7, (20, 30))
VALUES[:, :3] = np.nan
STORED = np.arange(-60, 60).reshape(10, 12)

ENCODINGS = [
    {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 1.0, "_FillValue": -32767},
    {"dtype": "i2", "scale_factor": np.float32(-0.01), "missing_value": 0, "_FillValue": None},
    {"dtype": "f4", "_FillValue": 1e20},
    {"dtype": "f8", "_FillValue": -9999.0, "add_offset": 273.15},
]
WRITERS = {
    "four.nc": lambda data, path: data.to_netcdf(path),
    "classic.nc": lambda data, path: data.to_netcdf(path, format="NETCDF3_64BIT"),
    "two.zarr": lambda data, path: data.to_zarr(path, zarr_format=2, consolidated=False),
    "three.zarr": lambda data, path: data.to_zarr(path, zarr_format=3, consolidated=False),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_values_and_gaps_are_xarrays(tmp_path, name, encoding):
    data = xr.Dataset({"v": (("y", "x"), VALUES, {"units": "K"})}, {"x": np.arange(30.0)})
    options = {"engine": "zarr", "consolidated": False} if name.endswith("zarr") else {}
    data.v.encoding = {k: float(v) if options and "scale" in k else v for k, v in encoding.items()}
    WRITERS[name](data, path := tmp_path / name)
    expected = xr.load_dataset(path, **options).v
    assert np.isnan(expected).sum() == 60
    undecoded = xr.load_dataset(path, mask_and_scale=False, **options).v
    for source in (path, expected, undecoded):
        image = open_image(source)
        np.testing.assert_allclose(image[:, :], expected, rtol=1e-6)
        assert image.metadata["unit"] == "K"


@pytest.mark.filterwarnings("ignore:.*multiple fill values")
@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("i2", {"valid_range": np.int16([-50, 40]), "scale_factor": 0.1, "add_offset": 3.0}),
        ("i2", {"valid_min": np.int16(-7), "scale_factor": -2.0}),
        ("f4", {"valid_max": np.float32(30)}),
        ("i4", {"missing_value": np.int32([3, 5])}),
        ("i1", {"_Unsigned": "true", "valid_range": np.int8([2, -6]), "scale_factor": 0.5}),
        ("f4", {}),
    ],
)
def test_ranges_and_unwritten_rows_are_netcdf4s(tmp_path, kind, dtype, attributes):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=kind) as file:
        variable = file.createVariable("v", dtype, dimensions(file))
        written = slice(None if attributes else 8)
        variable[written] = STORED[written]
        variable.setncatts(attributes)
    ours = [open_image(path)[:, :]]
    if attributes:
        ours.append(open_image(xr.load_dataset(path).v)[:, :])
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype("f8").filled(np.nan)
        ours.append(open_image(file["v"])[:, :])
    assert 0 < np.isnan(expected).sum() < 60
    for values in ours:
        np.testing.assert_allclose(values, expected, rtol=1e-6)


def dimensions(file):
    return [file.createDimension(name, n).name for name, n in zip("yx", STORED.shape, strict=True)]


def test_a_range_in_unpacked_units_and_open_arrays(tmp_path):
    attributes = {"scale_factor": 0.5, "valid_range": [-10.0, 10.0]}
    expected = np.where(abs(STORED) <= 20, STORED / 2, np.nan)
    array = zarr.create_array(tmp_path / "a.zarr", data=STORED, attributes=attributes)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", data=STORED).attrs.update(attributes)
        for source in (array, file["v"]):
            np.testing.assert_array_equal(open_image(source)[:, :], expected)


def test_a_packed_range_is_not_applied_once_xarray_has_forgotten_the_packing():
    array = xr.DataArray(STORED / 50, attrs={"valid_range": np.int16([1, 60])})
    np.testing.assert_array_equal(open_image(array)[:, :], STORED / 50)


def test_zarrs_own_fill_value_is_no_gap(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=STORED, fill_value=0, zarr_format=2)
    np.testing.assert_array_equal(open_image(tmp_path / "a.zarr")[:, :], STORED, strict=True)


def test_netcdfs_dimensions_tell_the_rows_and_columns(tmp_path):
    cube = np.arange(6 * 7 * 8.0).reshape(6, 7, 8)
    xr.Dataset({"v": (("lat", "lon", "time"), cube)}).to_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(open_image(tmp_path / "a.nc", frame=2)[:, :], cube[..., 2])


def test_packing_that_is_no_number_is_refused(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=STORED, attributes={"scale_factor": "tenth"})
    with pytest.raises(InputError, match=r"scale_factor .* 'tenth'"):
        open_image(tmp_path / "a.zarr")


def save_packed(path, kind, stored, **attributes):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createVariable("v", stored.dtype, dimensions(file))[:] = stored
        file["v"].setncatts(attributes)
    return path, xr.load_dataset(path).v, xr.load_dataset(path, mask_and_scale=False).v


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_unsigned_values_have_no_signed_fill_value_and_keep_an_unpacked_range(tmp_path, kind):
    counts = np.uint16(STORED + 32769)
    attributes = {"_Unsigned": "true", "scale_factor": 0.05, "valid_max": 1640.0}
    for source in save_packed(tmp_path / "a.nc", kind, counts.view("i2"), **attributes):
        expected = np.where(counts <= 32800, 0.05 * counts, np.nan)
        np.testing.assert_allclose(open_image(source)[:, :], expected)


@pytest.mark.parametrize(
    ("scale", "ends"),
    [
        (np.float64(0.25), np.float32([-50, 40])),
        (np.float32(0.25), np.float64([-50, 40])),
        (np.float32(0.25), np.float32([887.5, 910])),
        (np.float32(0.25), np.float64([887.5, 910])),
    ],
)
def test_a_range_of_floats_is_packed_unless_it_has_the_packings_type(tmp_path, scale, ends):
    attributes = {"scale_factor": scale, "add_offset": type(scale)(900), "valid_range": ends}
    expected = np.where((STORED >= -50) & (STORED <= 40), 900 + STORED / 4, np.nan)
    for source in save_packed(tmp_path / "a.nc", "NETCDF4", np.int16(STORED), **attributes):
        np.testing.assert_allclose(open_image(source)[:, :], expected)


def test_a_range_that_would_reject_most_packed_values_is_unpacked(tmp_path):
    attributes = {"add_offset": np.float32(900), "valid_range": np.float64([850, 999])}
    path, *_ = save_packed(tmp_path / "a.nc", "NETCDF4", np.int16(STORED), **attributes)
    expected = np.where(STORED >= -50, 900 + STORED, np.nan)
    np.testing.assert_array_equal(open_image(path)[:, :], expected)


@pytest.mark.parametrize(("top", "is_clipped"), [(40, True), (59, False)])
def test_values_that_pile_up_at_valid_max_are_saturated(tmp_path, top, is_clipped):
    stored = np.int16(np.minimum(STORED, top))
    attributes = {"valid_max": np.int16(top), "scale_factor": 0.1}
    for source in save_packed(tmp_path / "a.nc", "NETCDF4", stored, **attributes):
        found = load_observation(source).data[:, :]
        np.testing.assert_array_equal(np.isnan(found), (stored == top) & is_clipped)
