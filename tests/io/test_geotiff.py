"""GeoTIFF and ESRI grids, against what GDAL reads through rasterio."""

import logging

import numpy as np
import pytest
import rasterio
import tifffile
from rasterio.transform import Affine

from hpcdeblur.errors import InputError
from hpcdeblur.io import load_observation, load_psf, open_image, open_mask, write_image

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

BANDS = np.random.default_rng(0).integers(1, 200, (3, 40, 50))
GAPS = np.random.default_rng(1).random(BANDS.shape) < 0.1
GAPS[:, :16, :16] = True
PLACE = {"crs": "EPSG:32633", "transform": Affine(10, 0, 5e5, 0, -20, 4e6)}
TILES = {"tiled": True, "blockxsize": 16, "blockysize": 16}
LOWEST = float(np.finfo("f4").min)


def save(path, dtype, fill=0, *, bands=1, gaps=GAPS, mask=None, then=None, **options):
    shape = {"count": bands, "height": 40, "width": 50, "dtype": dtype}
    with rasterio.open(path, "w", **{"driver": "GTiff", **shape, **PLACE, **options}) as file:
        file.write(np.where(gaps, fill, BANDS)[:bands].astype(dtype))
        if mask is not None:
            file.write_mask(~mask)
        if then:
            then(file)


def save_with_mask(path, internal, **options):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
        save(path, "uint8", mask=GAPS[0], **options)


def pack(file):
    file.scales, file.offsets, file.units = (0.5, 2, -1), (100, 0, 7), ("K",) * 3


def save_with_alpha(path):
    save(path, "uint8", bands=2, alpha="yes", photometric="minisblack")


SAVERS = {
    "int16": lambda p: save(p, "int16", -9999, nodata=-9999),
    "zero": lambda p: save(p, "uint16", nodata=0, compress="deflate", **TILES),
    "uint32": lambda p: save(p, "uint32", 2**32 - 1, nodata=2**32 - 1),
    "lowest float": lambda p: save(p, "float32", LOWEST, nodata=LOWEST),
    "inexact float": lambda p: save(p, "float32", -99.9, nodata=-99.9),
    "sparse": lambda p: save(p, "float32", -1, nodata=-1, sparse_ok=True, **TILES),
    "pixel bands": lambda p: save(p, "int16", -1, bands=3, nodata=-1, interleave="pixel"),
    "packed": lambda p: save(p, "int16", -1, bands=3, nodata=-1, interleave="band", then=pack),
    "sidecar": lambda p: save(p, "int16", -1, bands=3, nodata=-1, then=pack, profile="GeoTIFF"),
    "colour": lambda p: save(
        p, "uint8", bands=3, then=lambda f: f.update_tags(NODATA_VALUES="0 0 0")
    ),
    "mask": lambda p: save_with_mask(p, True, bands=3),
    "mask and overview": lambda p: save_with_mask(p, True, then=lambda f: f.build_overviews([2])),
    "mask file": lambda p: save_with_mask(p, False),
    "alpha": save_with_alpha,
    "lerc strips": lambda p: save(p, "float32", np.nan, compress="lerc", blockysize=16),
    "lerc tiles": lambda p: save(p, "float64", np.nan, compress="lerc_zstd", **TILES),
    "lerc nodata": lambda p: save(p, "int16", -5, nodata=-5, compress="lerc_deflate"),
    "lerc planes": lambda p: save(
        p, "float32", np.nan, bands=3, compress="lerc", interleave="band"
    ),
    "lerc one mask": lambda p: save(p, "float32", np.nan, bands=3, gaps=GAPS[0], compress="lerc"),
    "lerc own masks": lambda p: save(p, "float32", np.nan, bands=3, compress="lerc", **TILES),
    "esri": lambda p: save(p, "int32", -9999, nodata=-9999, driver="AAIGrid"),
    "esri floats": lambda p: save(p, "float32", -1.5, nodata=-1.5, driver="AAIGrid"),
}


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("kind", SAVERS)
def test_values_and_gaps_are_gdals(tmp_path, kind, streamed, monkeypatch, caplog):
    if streamed:
        monkeypatch.setattr("hpcdeblur.io.formats.tiff.SMALL_BYTES", 0)
    SAVERS[kind](path := tmp_path / "a.img")
    with rasterio.open(path) as file:
        bands = file.read(masked=True).astype("f8").filled(np.nan)[: 1 if kind == "alpha" else 3]
        expected = [b * s + o for b, s, o in zip(bands, file.scales, file.offsets, strict=False)]
        unit = file.units[0]
    caplog.set_level(logging.INFO, "hpcdeblur")
    for channel, band in enumerate(expected):
        image = open_image(path, channel=channel)
        assert np.isnan(band).sum() >= 256
        np.testing.assert_array_equal(image[:, :], band)
        np.testing.assert_array_equal(image[13:35, 7:49], band[13:35, 7:49])
        assert image.metadata.get("unit") == unit
    assert caplog.text.count("declared empty") == len(expected)


def test_a_nodata_value_with_too_few_digits_still_marks_the_lowest_float(tmp_path):
    values = np.where(GAPS[0], LOWEST, BANDS[0]).astype("f4")
    tifffile.imwrite(tmp_path / "a.tif", values, extratags=[(42113, "s", 0, "-3.40282e+38", True)])
    np.testing.assert_array_equal(np.isnan(open_image(tmp_path / "a.tif")[:, :]), GAPS[0])


def test_zeros_keep_their_meaning_in_a_mask_or_psf_that_calls_them_nodata(tmp_path):
    save(path := tmp_path / "a.tif", "uint8", nodata=0)
    data = load_observation(np.ones(GAPS[0].shape), mask=path).data[:, :]
    np.testing.assert_array_equal(np.isnan(data), ~GAPS[0])
    np.testing.assert_array_equal(open_mask(path)[:, :] == 0, GAPS[0])
    np.testing.assert_array_equal(load_psf(path, trim=False), load_psf(open_mask(path), trim=False))


@pytest.mark.parametrize(
    ("place", "size", "unit"),
    [
        (PLACE, [20, 10], "m"),
        ({"crs": "EPSG:2263"}, [20 * 1200 / 3937, 10 * 1200 / 3937], "m"),
        ({"crs": "EPSG:4326", "transform": Affine(0.1, 0, 5, 0, -0.2, 50)}, [0.2, 0.1], "deg"),
        ({"crs": "+proj=laea +lat_0=7", "transform": Affine(3, 8, 1, 4, -6, 2)}, [10, 5], "m"),
    ],
)
def test_map_coordinates_survive_other_formats(tmp_path, place, size, unit):
    save(path := tmp_path / "in.tif", "int16", -1, nodata=-1, **place)
    assert open_image(path).metadata["pixel_size"] == pytest.approx(size)
    for name in ("a.h5", "a.zarr", "out.tif"):
        image = open_image(path)
        write_image(path := tmp_path / name, image, image.metadata)
    assert open_image(path).metadata["pixel_unit"] == unit
    with rasterio.open(tmp_path / "in.tif") as given, rasterio.open(path) as written:
        assert (written.crs, written.transform) == (given.crs, given.transform)
        np.testing.assert_array_equal(written.read_masks(), given.read_masks())


def test_tags_that_were_saved_as_text_are_read(tmp_path):
    tags = [(33550, "s", 0, "2 3 0", True), (34735, "s", 0, "1 1 0 1 1024 0 1 2", True)]
    tifffile.imwrite(tmp_path / "a.tif", BANDS[0], extratags=[*tags, (33922, "s", 0, "?", True)])
    assert open_image(tmp_path / "a.tif").metadata["pixel_size"] == [3, 2]


GRID = "NCOLS 3\nNROWS 2\nXLLCENTER 10\nYLLCENTER 20\nCELLSIZE 2\nNODATA_VALUE 0\n1 2\n3 4 0\n6\n"


def test_an_esri_grid_may_wrap_its_rows_and_keeps_its_place(tmp_path):
    (path := tmp_path / "a.asc").write_text(GRID)
    image = open_image(path)
    np.testing.assert_array_equal(image[:, :], [[1, 2, 3], [4, np.nan, 6]])
    write_image(tmp_path / "a.tif", image, image.metadata)
    with rasterio.open(path) as given, rasterio.open(tmp_path / "a.tif") as written:
        assert written.transform == given.transform


@pytest.mark.parametrize(
    ("text", "cause"), [(GRID[:-2], "5 values.* 2×3"), (GRID.replace("4", "x"), "Line 8")]
)
def test_a_faulty_esri_grid_is_refused(tmp_path, text, cause):
    (tmp_path / "a.asc").write_text(text)
    with pytest.raises(InputError, match=cause):
        open_image(tmp_path / "a.asc")
