"""What scanners, microscopes, cameras and X-ray detectors declare in their files."""

import gzip
import logging
import struct

import fabio
import mrcfile
import numpy as np
import PIL.Image
import pydicom
import pytest
import tifffile
import zarr

from hpcdeblur.errors import InputError
from hpcdeblur.io import load_observation, open_image, write_image

VALUES = np.random.default_rng(0).integers(1, 4000, (20, 30), dtype="u2")
GAPS = np.random.default_rng(1).random(VALUES.shape) < 0.1


def save_dicom(path, stored, bits=16, **padding):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    dataset.set_pixel_data(stored, "MONOCHROME2", bits)
    dataset.RescaleSlope, dataset.RescaleIntercept = 2, -1024
    for name, value in padding.items():
        dataset.add_new(f"PixelPadding{name}", "SS" if value < 0 else "US", value)
    dataset.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize(
    ("dtype", "fill", "padding"),
    [
        ("i2", -2000, {"Value": -2000}),
        ("i2", -2000, {"Value": 63536}),
        ("u2", 0, {"Value": 0}),
        ("i2", -VALUES.astype(int), {"Value": -4000, "RangeLimit": -1}),
        ("u2", VALUES + 5000, {"Value": 9000, "RangeLimit": 5000}),
    ],
)
def test_dicom_padding_is_empty_and_the_rest_is_pydicoms(tmp_path, dtype, fill, padding):
    save_dicom(path := tmp_path / "a.dcm", np.where(GAPS, fill, VALUES).astype(dtype), **padding)
    dataset = pydicom.dcmread(path)
    expected = pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset)
    np.testing.assert_array_equal(open_image(path)[:, :], np.where(GAPS, np.nan, expected))


def test_the_limit_of_twelve_bits_is_given_in_calibrated_units(tmp_path, caplog):
    save_dicom(path := tmp_path / "a.dcm", np.where(GAPS, 4095, VALUES).astype("u2"), 12)
    load_observation(path).data[:, :]
    assert "--saturation 7166." in caplog.text
    np.testing.assert_array_equal(np.isnan(load_observation(path, saturation=7166).data), GAPS)


@pytest.mark.parametrize(
    ("lines", "dtype", "expected", "unit"),
    [
        ("cf=0 c0=5.0 c1=0.1 vunit=HU", "u2", 5 + 0.1 * VALUES, "HU"),
        ("cf=0 c0=-32768.0 c1=1.0 vunit=Gray_Value", "u2", VALUES - 32768.0, None),
        ("cf=1 c0=1 c1=2 c2=0.5 vunit=Gy", "u2", 1 + 2.0 * VALUES + 0.5 * VALUES**2.0, "Gy"),
        ("cf=4 c0=2 c1=-1E-3 vunit=OD", "u2", 2 * np.exp(-1e-3 * VALUES), "OD"),
        ("cf=0 c0=-99 c1=1 vunit=e zeroclip=true", "u2", np.maximum(VALUES - 99.0, 0), "e"),
        ("cf=0 c0=5.0 c1=0.1 vunit=HU", "f4", VALUES, "HU"),
        ("cf=22 vunit=HU", "u2", VALUES, None),
    ],
)
def test_imagejs_calibration_comes_before_its_unit(tmp_path, lines, dtype, expected, unit, caplog):
    text = f"ImageJ=1.54f {lines} ".replace(" ", "\n").replace("_", " ")
    tifffile.imwrite(tmp_path / "a.tif", VALUES.astype(dtype), description=text, metadata=None)
    image = open_image(tmp_path / "a.tif")
    np.testing.assert_allclose(image[:, :], expected)
    assert image.metadata.get("unit") == unit
    assert ("not applied" in caplog.text) == ("cf=22" in lines)


def save_ome_plane(folder, channel, size_c=2):
    planes = "".join(
        f'<TiffData FirstC="{i}" IFD="0" PlaneCount="1"><UUID FileName="c{i}.ome.tif">u{i}</UUID>'
        "</TiffData>"
        for i in (0, 1)
    )
    xml = (
        f'<?xml version="1.0"?><OME UUID="u{channel}"><Image><Pixels DimensionOrder="XYCZT" '
        f'SizeX="30" SizeY="20" SizeZ="1" SizeC="{size_c}" SizeT="1">{planes}'
        "</Pixels></Image></OME>"
    )
    path = folder / f"c{channel}.ome.tif"
    tifffile.imwrite(path, VALUES + channel, description=xml, metadata=None)
    return path


@pytest.mark.parametrize("small", [0, 1 << 20])
def test_a_missing_file_of_an_ome_set_is_named(tmp_path, small, monkeypatch):
    monkeypatch.setattr("hpcdeblur.io.formats.tiff.SMALL_BYTES", small)
    path = save_ome_plane(tmp_path, 1, size_c=3)
    np.testing.assert_array_equal(open_image(path, channel=1)[:, :], VALUES + 1)
    with pytest.raises(InputError, match=r"beside it: c0\.ome\.tif"):
        open_image(path, channel=0)[:, :]
    save_ome_plane(tmp_path, 0, size_c=3)
    np.testing.assert_array_equal(open_image(path, channel=0)[:, :], VALUES)
    with pytest.raises(InputError, match="does not hold it"):
        open_image(path, channel=2)[:, :]


def test_each_axis_has_its_own_unit(tmp_path):
    sizes = {"PhysicalSizeX": 200, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.1}
    tifffile.imwrite(tmp_path / "ome.tif", VALUES, ome=True, metadata=sizes)
    options = {"resolution": (1 / 200, 10), "metadata": {"unit": "nm", "yunit": "micron"}}
    tifffile.imwrite(tmp_path / "imagej.tif", VALUES, imagej=True, **options)
    pyramid = {
        "axes": [{"name": "y", "unit": "micrometer"}, {"name": "x", "unit": "nanometer"}],
        "datasets": [
            {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 2]}]}
        ],
        "coordinateTransformations": [{"type": "scale", "scale": [0.1, 100]}],
    }
    group = zarr.create_group(tmp_path / "a.zarr", attributes={"multiscales": [pyramid]})
    with pytest.raises(InputError, match="lacks its full resolution"):
        open_image(tmp_path / "a.zarr")
    group.create_array("0", data=VALUES)
    for name in ("ome.tif", "imagej.tif", "a.zarr"):
        metadata = open_image(tmp_path / name).metadata
        assert (metadata["pixel_size"], metadata["pixel_unit"]) == (pytest.approx([100, 200]), "nm")


@pytest.mark.parametrize("ending", ["tif", "png"])
@pytest.mark.parametrize("orientation", [4, 6])
def test_a_result_is_shown_the_same_way_up_as_its_input(tmp_path, orientation, ending, caplog):
    values = 255 * GAPS.astype("u1")
    tifffile.imwrite(tmp_path / "in.tif", values, extratags=[(274, "H", 1, orientation, True)])
    caplog.set_level(logging.INFO)
    image = open_image(tmp_path / "in.tif")
    assert "shown turned" in caplog.text
    write_image(path := tmp_path / f"out.{ending}", image, image.metadata)
    with PIL.Image.open(path) as picture:
        assert picture.getexif()[274] == orientation
    assert open_image(path).metadata["orientation"] == orientation
    np.testing.assert_array_equal(open_image(path)[:, :], values)


def test_transparent_pixels_of_a_png_are_empty(tmp_path):
    grey = VALUES.astype("u1")
    PIL.Image.fromarray(np.dstack([grey] * 3 + [~GAPS]).astype("u1")).save(tmp_path / "a.png")
    np.testing.assert_array_equal(
        open_image(tmp_path / "a.png")[:, :], np.where(GAPS, np.nan, grey)
    )


def test_a_dng_gives_its_linearised_mosaic_and_not_its_thumbnail(tmp_path, caplog):
    table = 3 * np.arange(4000)
    tags = [(33422, "B", 4, (0, 1, 1, 2), True), (50712, "H", 4000, table.tolist(), True)]
    with tifffile.TiffWriter(tmp_path / "a.dng") as tiff:
        tiff.write(np.zeros((5, 8, 3), "u1"), subfiletype=1, subifds=1, metadata=None)
        tiff.write(VALUES, photometric="cfa", extratags=tags, metadata=None)
    np.testing.assert_array_equal(load_observation(tmp_path / "a.dng").data[:, :], 3 * VALUES)
    assert "mosaic (RGGB)" in caplog.text


def save_edf(path):
    header = {"Dummy": "-10", "DDummy": "0.5", "PSize_1": "2e-5", "PSize_2": "1e-5"}
    fabio.edfimage.EdfImage(np.where(GAPS, -10.2, VALUES).astype("f4"), header).write(str(path))


def save_cbf(path):
    contents = "# Detector: PILATUS 100K\r\n# Pixel_size 20e-6 m x 10e-6 m"
    header = {"_array_data.header_convention": "SLS_1.0", "_array_data.header_contents": contents}
    fabio.cbfimage.CbfImage(np.where(GAPS, -1, VALUES.astype("i4")), header).write(str(path))


@pytest.mark.parametrize("save", [save_edf, save_cbf])
def test_detector_frames_are_fabios_less_their_gaps(tmp_path, save):
    save(path := tmp_path / "frame_0001")
    image = open_image(path)
    np.testing.assert_array_equal(image[:, :], np.where(GAPS, np.nan, fabio.open(str(path)).data))
    assert (image.metadata["pixel_size"], image.metadata["pixel_unit"]) == ([1e-5, 2e-5], "m")


def test_an_edf_may_be_gzipped_and_hold_frames(tmp_path):
    file = fabio.edfimage.EdfImage(VALUES)
    file.append_frame(data=VALUES[::-1].copy())
    file.write(str(tmp_path / "a.edf"))
    (tmp_path / "a.edf.gz").write_bytes(gzip.compress((tmp_path / "a.edf").read_bytes()))
    image = open_image(tmp_path / "a.edf.gz", frame=1)
    np.testing.assert_array_equal(image[:, :], VALUES[::-1], strict=True)


def test_a_cbf_with_a_wrong_checksum_is_refused(tmp_path):
    save_cbf(path := tmp_path / "a.cbf")
    data = bytearray(path.read_bytes())
    data[data.index(b"\x0c\x1a\x04\xd5") + 5] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match="Checksum"):
        open_image(path)


@pytest.mark.parametrize("dtype", ["i1", "u2", ">i2", "f2", "f4"])
def test_mrc_is_mrcfiles(tmp_path, dtype):
    with mrcfile.new(
        path := tmp_path / "a.st", np.stack([VALUES, VALUES[::-1]]).astype(dtype)
    ) as f:
        f.voxel_size = 2, 1.5, 9
        f.set_extended_header(np.zeros(100, "u1"))
    image = open_image(path, frame=1)
    np.testing.assert_array_equal(image[:, :], mrcfile.read(path)[1])
    assert (image.metadata["pixel_size"], image.metadata["pixel_unit"]) == ([1.5, 2], "Angstrom")


def test_imods_bytes_are_unsigned(tmp_path):
    mrcfile.write(path := tmp_path / "a.mrc", VALUES.astype("i1"))
    with path.open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD")
    np.testing.assert_array_equal(open_image(path)[:, :], VALUES.astype("u1"))


@pytest.mark.parametrize("share", [0.05, 0.3, 0.9])
@pytest.mark.parametrize("save", [save_edf, save_cbf, lambda path: mrcfile.write(path, VALUES)])
def test_a_cut_off_detector_file_is_refused(tmp_path, save, share):
    save(path := tmp_path / "frame")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="frame"):
        open_image(path)[:, :]


def test_a_pilatus_declares_its_cutoff_and_exposure(tmp_path):
    contents = "# Detector: PILATUS 100K\r\n# Exposure_time 0.5 s\r\n# Count_cutoff 4095 counts"
    header = {"_array_data.header_convention": "SLS_1.0", "_array_data.header_contents": contents}
    values = np.where(GAPS, 4095, VALUES).astype("i4")
    fabio.cbfimage.CbfImage(values, header).write(str(tmp_path / "a.cbf"))
    tifffile.imwrite(tmp_path / "a.tif", values, description=contents, metadata=None)
    for name in "a.cbf", "a.tif":
        observation = load_observation(tmp_path / name)
        np.testing.assert_array_equal(np.isnan(observation.data), GAPS)
        assert observation.metadata["exposure"] == 0.5


@pytest.mark.parametrize(("factor", "gaps"), [(1, GAPS), (16, False)])
def test_omes_significant_bits_give_saturation_unless_values_exceed_them(tmp_path, factor, gaps):
    values = np.where(GAPS, 4095, VALUES) * factor
    plane = {"ExposureTime": [20], "ExposureTimeUnit": ["ms"]}
    metadata = {"axes": "YX", "SignificantBits": 12, "Plane": plane}
    tifffile.imwrite(tmp_path / "a.ome.tif", values, metadata=metadata)
    observation = load_observation(tmp_path / "a.ome.tif")
    np.testing.assert_array_equal(observation.data, np.where(gaps, np.nan, values))
    assert observation.metadata["exposure"] == 0.02


@pytest.mark.parametrize("columns", [29, 30])
def test_mrc_with_four_bits_a_pixel(tmp_path, columns):
    values = (np.stack([VALUES, VALUES[::-1]]) % 16).astype("u1")
    with mrcfile.new(path := tmp_path / "a.mrc", values[..., :columns].astype("i1")) as file:
        header = file.header.copy()
    header.mode = 101
    path.write_bytes(header.tobytes() + (values[..., ::2] | values[..., 1::2] << 4).tobytes())
    np.testing.assert_array_equal(open_image(path, frame=1)[2:, 3:], values[1, 2:, 3:columns])


@pytest.mark.parametrize(("order", "sequence", "axes"), [("<", 0, (0, 1)), (">", 1, (1, 0))])
def test_deltavision_has_wavelengths_as_channels(tmp_path, order, sequence, axes):
    # A width of 640 makes the file start as a pickle does.
    values = np.random.default_rng(0).integers(0, 60000, (2, 3, 4, 640)).astype(f"{order}u2")
    header = bytearray(1024)
    struct.pack_into(f"{order}10i2f", header, 0, 640, 4, 6, 6, 0, 0, 0, 1, 1, 1, 0.25, 0.5)
    for at, number in (96, -16224), (180, 1), (182, sequence), (196, 2):
        struct.pack_into(f"{order}h", header, at, number)
    (tmp_path / "a.dv").write_bytes(header + values.transpose(*axes, 2, 3).tobytes())
    image = open_image(tmp_path / "a.dv", frame=1, channel=1)
    np.testing.assert_array_equal(image[:, :], values[1, 1])
    assert (image.metadata["pixel_size"], image.metadata["pixel_unit"]) == ([0.5, 0.25], "um")
