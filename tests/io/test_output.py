import h5py
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS

from hpcdeblur.errors import InputError
from hpcdeblur.io import atomic_output, check_output, open_image, read_array, write_image
from hpcdeblur.io.lazy import LazyArray


def read_hdf5(path):
    with h5py.File(path) as file:
        return file["data"][...]


READERS = {
    ".TIF": tifffile.imread,
    ".fits": fits.getdata,
    ".NPY": np.load,
    ".h5": read_hdf5,
    ".zarr": lambda path: zarr.open_array(path, mode="r")[...],
}
IMAGE = np.random.default_rng(0).normal(0, 1e6, (11, 14)).astype(np.float32)


@pytest.mark.parametrize("ending", READERS)
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((7,), "f8"),
        ((5, 3), ">f4"),
        ((5, 4), "u2"),
        ((5, 4), "i1"),
        ((2, 3), "?"),
        ((3, 5, 4), "f4"),
    ],
)
def test_the_formats_own_library_reads_the_same_values(tmp_path, ending, shape, dtype):
    values = np.random.default_rng(1).integers(-99999, 99999, shape).astype(dtype)
    if values.dtype.kind == "f":
        values.flat[:2] = np.nan, 1e-30
    write_image(path := tmp_path / f"a{ending}", values)
    np.testing.assert_array_equal(READERS[ending](path).reshape(shape), values)
    np.testing.assert_array_equal(read_array(path), values)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("ending", READERS)
def test_a_lazy_stack_is_written_a_band_at_a_time(tmp_path, ending, monkeypatch):
    monkeypatch.setattr("hpcdeblur.io.lazy._BAND_PIXELS", 60)
    draws = np.stack([IMAGE, -IMAGE])
    sizes = []
    lazy = LazyArray(
        draws.shape, draws.dtype, lambda box: sizes.append(draws[box].size) or draws[box]
    )
    write_image(tmp_path / f"a{ending}", lazy)
    assert max(sizes) <= 60
    np.testing.assert_array_equal(open_image(tmp_path / f"a{ending}", frame=1)[:, :], -IMAGE)


@pytest.mark.parametrize("ending", [".csv", ".txt"])
def test_text_keeps_every_digit(tmp_path, ending):
    for values in (IMAGE[0] / np.float64(3), IMAGE):
        write_image(tmp_path / f"a{ending}", values, overwrite=True)
        np.testing.assert_array_equal(read_array(tmp_path / f"a{ending}"), values)


@pytest.mark.parametrize("ending", [".tif", ".fits", ".h5", ".zarr"])
def test_pixel_size_and_units_carry_over(tmp_path, ending):
    metadata = {"pixel_size": [0.5, 0.25], "pixel_unit": "um", "unit": "counts"}
    write_image(tmp_path / f"a{ending}", IMAGE, metadata)
    assert metadata.items() <= open_image(tmp_path / f"a{ending}").metadata.items()


def test_tiff_resolution_tags_hold_the_pixel_size(tmp_path):
    write_image(tmp_path / "a.tif", IMAGE, {"pixel_size": [0.5, 0.25], "pixel_unit": "mm"})
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.pages.first.get_resolution("millimeter") == pytest.approx((4, 2))


def test_sky_coordinates_survive_other_formats(tmp_path):
    sky = WCS(naxis=2)
    sky.wcs.ctype, sky.wcs.crval, sky.wcs.crpix = ["RA---TAN", "DEC--TAN"], [10, 41], [3, 4]
    sky.wcs.cd = np.array([[-3, 4], [4, 3]]) / 36000
    fits.writeto(path := tmp_path / "in.fits", IMAGE, sky.to_header())
    for name in ("a.h5", "a.tif", "a.zarr", "out.fits"):
        image = open_image(path)
        write_image(path := tmp_path / name, image, image.metadata)
    assert image.metadata["pixel_size"] == pytest.approx([0.5, 0.5])
    found = WCS(fits.getheader(path), fix=False).pixel_to_world_values(9, 2)
    np.testing.assert_allclose(found, sky.pixel_to_world_values(9, 2), atol=1e-10)


def test_the_preview_is_binned_and_clear_where_there_are_no_data(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcdeblur.io.formats.picture._PREVIEW_SIDE", 8)
    ramp = np.tile(np.arange(15.0), (10, 1))
    ramp[:2, :2] = np.nan
    write_image(tmp_path / "a.png", ramp)
    with PIL.Image.open(tmp_path / "a.png") as picture:
        grey, alpha = np.moveaxis(np.asarray(picture), 2, 0)
    assert grey.shape == (5, 8)
    assert (grey[1, 0], grey[1, -1], alpha[0, 0], alpha[0, 1]) == (0, 255, 0, 255)


@pytest.mark.parametrize("ending", [".npy", ".zarr"])
def test_an_output_is_replaced_only_on_request_and_only_whole(tmp_path, ending):
    write_image(path := tmp_path / f"a{ending}", IMAGE)
    with pytest.raises(InputError, match="--overwrite"):
        write_image(path, -IMAGE)
    with pytest.raises(ZeroDivisionError):
        write_image(path, LazyArray((4, 4), float, lambda box: 1 / 0), overwrite=True)
    np.testing.assert_array_equal(read_array(path), IMAGE)
    write_image(path, -IMAGE, overwrite=True)
    np.testing.assert_array_equal(read_array(path), -IMAGE)
    assert list(tmp_path.iterdir()) == [path]


def test_a_run_is_never_replaced(tmp_path):
    zarr.create_group(tmp_path / "run.zarr")
    with pytest.raises(InputError, match="never replaced"):
        write_image(tmp_path / "run.zarr", IMAGE, overwrite=True)


def test_bad_outputs_are_refused_early(tmp_path):
    with pytest.raises(InputError, match=r"\.tif.* or \.txt"):
        check_output(tmp_path / "a.jpg")
    with pytest.raises(InputError, match=r"end in \.html\.$"):
        check_output(tmp_path / "a.tif", endings=[".html"])
    with pytest.raises(InputError, match="no folder"):
        check_output(tmp_path / "absent" / "a.tif")
    with pytest.raises(InputError, match="3-D"):
        write_image(tmp_path / "a.png", np.ones((2, 3, 4)))


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "a.html"
    with pytest.raises(InputError, match="--overwrite"), atomic_output(path) as temporary:
        temporary.write_text("new")
        path.write_text("old")
    assert path.read_text() == "old"
