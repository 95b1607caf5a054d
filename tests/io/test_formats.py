"""Each format, saved by its own library in the ways that people save it."""

import gzip
import json
import logging
import pickle
import struct
import sys

import h5py
import imagecodecs
import numpy as np
import PIL.Image
import pydicom
import pytest
import scipy.io
import tifffile
import zarr
from astropy.io import fits

from hpcdeblur.errors import InputError
from hpcdeblur.io import channel_names, open_image

RANDOM = np.random.default_rng(0)
GREY = RANDOM.integers(0, 65536, (37, 50), dtype=np.uint16)
COLOUR = RANDOM.integers(0, 65536, (37, 50, 3), dtype=np.uint16)
STACK = RANDOM.integers(0, 65536, (5, 37, 50), dtype=np.uint16)


def save_npy(path, values):
    with path.open("wb") as file:
        np.save(file, values)


def save_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **options)


def save_matlab73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["x"] = values.T
        file["title"] = np.ones((2, 9), np.uint16)
        file["title"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_dicom(path, values, syntax=pydicom.uid.ExplicitVRLittleEndian, encoded=None, **tags):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = "1.2.840.10008.5.1.4.1.1.7", "1.2.3"
    dataset.set_pixel_data(values, "MONOCHROME2", 16)
    dataset.file_meta.TransferSyntaxUID = syntax
    if encoded:
        dataset.PixelData = pydicom.encaps.encapsulate([encoded])
    dataset.update(tags)
    dataset.save_as(path, enforce_file_format=True)


def save_fits(path, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)


SAVERS = {
    "plain.TIF": lambda p: tifffile.imwrite(p, GREY),
    "big_endian.tif": lambda p: tifffile.imwrite(p, GREY, byteorder=">", imagej=True),
    "strips.tiff": lambda p: tifffile.imwrite(p, GREY, compression="lzw", rowsperstrip=8),
    "tiled.tif": lambda p: tifffile.imwrite(
        p, GREY, tile=(16, 16), compression="zlib", bigtiff=True
    ),
    "image.ome.tif": lambda p: tifffile.imwrite(p, GREY),
    "singletons.tif": lambda p: tifffile.imwrite(p, GREY[None, :, :, None]),
    "alpha.tif": lambda p: tifffile.imwrite(
        p, np.dstack([GREY, ~GREY]), photometric="minisblack", extrasamples=["unassalpha"]
    ),
    "deep.png": lambda p: p.write_bytes(imagecodecs.png_encode(GREY)),
    "alpha.png": lambda p: p.write_bytes(imagecodecs.png_encode(np.dstack([GREY, ~GREY]))),
    "grey_as_colour.png": lambda p: p.write_bytes(imagecodecs.png_encode(np.dstack([GREY] * 3))),
    "really_a_png.tif": lambda p: p.write_bytes(imagecodecs.png_encode(GREY)),
    "unsigned.FITS": lambda p: fits.writeto(p, GREY),
    "packed.fits.gz": lambda p: fits.writeto(p, GREY),
    "extension.fit": lambda p: save_fits(p, fits.BinTableHDU(), fits.ImageHDU(GREY[None, None])),
    "rice.fits.fz": lambda p: save_fits(p, fits.CompImageHDU(GREY)),
    "IM0001": lambda p: save_dicom(p, GREY),
    "lossless.dcm": lambda p: save_dicom(
        p,
        GREY,
        pydicom.uid.JPEGLosslessSV1,
        imagecodecs.jpeg8_encode(GREY, lossless=True, bitspersample=16),
    ),
    "scan.nxs": lambda p: save_hdf5(
        p, {"a/b": GREY.astype(">u2"), "angles": np.arange(9)}, compression="gzip"
    ),
    "five.mat": lambda p: scipy.io.savemat(p, {"shot": {"x": GREY, "note": "hello"}, "t": 1.5}),
    "four.mat": lambda p: scipy.io.savemat(p, {"x": GREY}, format="4"),
    "seven.mat": lambda p: save_matlab73(p, GREY),
    "c_order.NPY": lambda p: save_npy(p, GREY.astype(">u2")),
    "fortran.npy": lambda p: save_npy(p, np.asfortranarray(GREY)),
    "with:colon.npy": lambda p: save_npy(p, GREY[:, None, :]),
    "archive.npz": lambda p: np.savez_compressed(p, x=GREY, notes=np.array([{}])),
    "two.zarr": lambda p: zarr.create_array(p, data=GREY, chunks=(16, 16), zarr_format=2),
    "three.zarr": lambda p: zarr.open_group(p).create_array("a/b", data=GREY, chunks=(16, 16)),
}


@pytest.fixture(params=["whole", "streamed"])
def either_way(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr("hpcdeblur.io.formats.tiff.SMALL_BYTES", 0)
        monkeypatch.setattr("hpcdeblur.io.formats.fits.SMALL_BYTES", 0)
        monkeypatch.setattr("hpcdeblur.io.lazy._MAPPED_BYTES", 700)


@pytest.mark.parametrize("name", SAVERS)
def test_values_are_read_exactly(tmp_path, name, either_way):
    SAVERS[name](tmp_path / name)
    image = open_image(str(tmp_path / name))
    assert image.dtype == np.uint16
    np.testing.assert_array_equal(image[:, :], GREY, strict=True)
    np.testing.assert_array_equal(image[5:30, 17:49], GREY[5:30, 17:49], strict=True)
    assert channel_names(tmp_path / name) == []
    assert json.loads(json.dumps(image.metadata)) == image.metadata


@pytest.mark.parametrize("name", [name for name in SAVERS if not name.endswith(".zarr")])
@pytest.mark.parametrize("share", [0, 0.01, 0.55])
def test_a_cut_off_file_gets_a_short_message(tmp_path, name, share):
    path = tmp_path / name
    SAVERS[name](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError) as refusal:
        open_image(path)[:, :]
    assert name in str(refusal.value)
    assert str(refusal.value).count("\n") <= 1


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.png", lambda p: p.write_bytes(imagecodecs.png_encode(np.dstack([COLOUR, GREY])))),
        ("a.tif", lambda p: tifffile.imwrite(p, COLOUR, photometric="rgb")),
        (
            "a.tif",
            lambda p: tifffile.imwrite(
                p,
                np.moveaxis(COLOUR, 2, 0),
                photometric="rgb",
                planarconfig="separate",
                metadata=None,
            ),
        ),
        ("a.npy", lambda p: np.save(p, COLOUR)),
        ("a.npy", lambda p: np.save(p, np.dstack([COLOUR, GREY | 65535]))),
        ("a.mat", lambda p: scipy.io.savemat(p, {"x": COLOUR})),
        ("a.mat", lambda p: save_matlab73(p, COLOUR)),
    ],
)
def test_colour_needs_a_channel_and_keeps_its_depth(tmp_path, name, save):
    save(path := tmp_path / name)
    assert channel_names(path) == ["r", "g", "b"]
    with pytest.raises(InputError, match="--channel"):
        open_image(path)
    for channel in ("G", "1", 1):
        np.testing.assert_array_equal(open_image(path, channel=channel)[:, :], COLOUR[..., 1])


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.tif", lambda p: tifffile.imwrite(p, STACK, compression="zlib")),
        ("a.tif", lambda p: tifffile.imwrite(p, STACK, imagej=True, metadata={"axes": "TYX"})),
        (
            "a.tif",
            lambda p: tifffile.imwrite(p, STACK[:3], photometric="rgb", planarconfig="separate"),
        ),
        ("a.tif", lambda p: [tifffile.imwrite(p, frame, append=True) for frame in STACK]),
        ("a.fits", lambda p: fits.writeto(p, STACK)),
        ("a.dcm", lambda p: save_dicom(p, STACK)),
        ("a.mat", lambda p: scipy.io.savemat(p, {"x": np.moveaxis(STACK, 0, 2)})),
    ],
)
def test_a_stack_needs_a_frame(tmp_path, name, save, either_way):
    save(path := tmp_path / name)
    for frame in (None, -1, 5):
        with pytest.raises(InputError, match="--frame"):
            open_image(path, frame=frame)
    np.testing.assert_array_equal(open_image(path, frame=2)[:, :], STACK[2])


@pytest.mark.parametrize(
    ("name", "save", "keys"),
    [
        ("a.npz", lambda p: np.savez(p, x=~GREY, y=GREY), ["y"]),
        ("a.h5", lambda p: save_hdf5(p, {"x": ~GREY, "g/y": GREY}), ["/g/y", "g/y"]),
        ("a.mat", lambda p: scipy.io.savemat(p, {"x": ~GREY, "s": {"y": GREY}}), ["s.y"]),
        (
            "a.fits",
            lambda p: save_fits(
                p, fits.ImageHDU(~GREY, name="ERR"), fits.ImageHDU(GREY, name="SCI")
            ),
            ["SCI", "sci", "2", "SCI,1"],
        ),
    ],
)
def test_a_container_lists_its_images(tmp_path, name, save, keys):
    save(path := tmp_path / name)
    for source in (path, f"{path}:absent"):
        with pytest.raises(InputError, match=f"(?s){keys[0]} .37×50.*FILE:NAME"):
            open_image(source)
    for key in keys:
        np.testing.assert_array_equal(open_image(f"{path}:{key}")[:, :], GREY)


def test_palettes_are_applied(tmp_path):
    indices = (GREY % 256).astype(np.uint8)
    table = np.random.default_rng(1).integers(0, 256, (256, 3), dtype=np.uint8)
    picture = PIL.Image.fromarray(indices)
    picture.putpalette(table.tobytes())
    picture.save(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "a.tif", indices, colormap=table.T.astype(np.uint16) * 257)
    blue = table[indices, 2].astype(int)
    np.testing.assert_array_equal(open_image(tmp_path / "a.png", channel="b")[:, :], blue)
    np.testing.assert_array_equal(open_image(tmp_path / "a.tif", channel="b")[:, :], blue * 257)


def test_jpeg_equals_pillow(tmp_path):
    PIL.Image.fromarray((GREY >> 8).astype(np.uint8)).save(path := tmp_path / "a.JPG")
    with PIL.Image.open(path) as picture:
        np.testing.assert_array_equal(open_image(path)[:, :], picture)


def test_inverted_grey_keeps_its_values_with_a_note(tmp_path, caplog):
    tifffile.imwrite(tmp_path / "a.tif", GREY, photometric="miniswhite")
    save_dicom(tmp_path / "a.dcm", GREY, PhotometricInterpretation="MONOCHROME1")
    with caplog.at_level(logging.INFO):
        for name in ("a.tif", "a.dcm"):
            np.testing.assert_array_equal(open_image(tmp_path / name)[:, :], GREY)
    assert caplog.text.count("white at zero") == 2


def test_dicom_is_rescaled(tmp_path):
    tags = {"RescaleSlope": 2, "RescaleIntercept": -1024, "PixelSpacing": [0.2, 0.3]}
    save_dicom(tmp_path / "a.dcm", GREY, RescaleType="HU", **tags)
    image = open_image(tmp_path / "a.dcm")
    np.testing.assert_array_equal(image[:, :], 2.0 * GREY - 1024)
    assert (image.metadata["pixel_size"], image.metadata["unit"]) == ([0.2, 0.3], "HU")


def test_scaled_fits_with_an_untidy_header(tmp_path, either_way):
    stored = (GREY >> 2).astype(np.int16)
    hdu = fits.PrimaryHDU(stored)
    hdu.header.update(BSCALE=0.5, BZERO=100, BLANK=int(stored[0, 0]), CRVAL1=7.0, CRVAL2=8.0)
    hdu.writeto(path := tmp_path / "a.fits")
    path.write_bytes(path.read_bytes().replace(b" 7.0", b"7,0?"))
    image = open_image(path)
    expected = np.where(stored == stored[0, 0], np.nan, 0.5 * stored + 100)
    np.testing.assert_array_equal(image[:, :], expected)
    assert image.metadata["fits_cards"] == {"CRVAL2": 8.0}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"imagej": True, "resolution": (4, 2), "metadata": {"unit": "micron"}}, [0.5, 0.25]),
        ({"ome": True, "metadata": {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5}}, [0.5, 0.25]),
        ({"resolution": (72, 72), "resolutionunit": "inch"}, None),
    ],
)
def test_tiff_pixel_size(tmp_path, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", GREY, **options)
    metadata = open_image(tmp_path / "a.tif").metadata
    assert metadata.get("pixel_size") == expected
    assert metadata.get("pixel_unit") == (expected and "um")


def test_ome_zarr_opens_at_full_resolution(tmp_path):
    scale = [{"type": "scale", "scale": [1, 0.5, 0.25]}]
    pyramid = {
        "axes": [{"name": "c"}, *({"name": name, "unit": "micrometer"} for name in "yx")],
        "datasets": [{"path": "0", "coordinateTransformations": scale}, {"path": "1"}],
    }
    group = zarr.create_group(tmp_path / "a.zarr", attributes={"ome": {"multiscales": [pyramid]}})
    group.create_array("0", data=STACK[:2])
    group.create_array("1", data=STACK[:2, ::2, ::2])
    image = open_image(tmp_path / "a.zarr", channel=1)
    np.testing.assert_array_equal(image[:, :], STACK[1])
    assert image.metadata["pixel_size"] == [0.5, 0.25]


def huge_png(path):
    data = bytearray(imagecodecs.png_encode(GREY))
    data[16:24] = struct.pack(">II", 10**6, 10**6)
    data[29:33] = struct.pack(">I", gzip.zlib.crc32(data[12:29]))
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("name", "save", "cause"),
    [
        ("a.npy", lambda p: np.save(p, np.array([{}, []], object)), "pickled"),
        ("a.npz", lambda p: np.savez(p, x=np.array([{}, []], object)), "pickled"),
        ("a.npy", lambda p: p.write_bytes(pickle.dumps(GREY)), "pickle"),
        ("a.npy", lambda p: np.save(p, GREY * 1j), "complex"),
        ("a.mat", lambda p: scipy.io.savemat(p, {"x": GREY * 1j}), "complex"),
        ("a.npy", lambda p: np.save(p, np.arange(5)), "2-D"),
        ("a.npy", lambda p: np.save(p, np.zeros((0, 5))), "no values"),
        ("a.npy", lambda p: np.save(p, np.array([["a"]])), "numbers"),
        ("a.tif", lambda p: p.write_text("<html>Not found</html>"), "misnamed"),
        ("a.raw", lambda p: p.write_bytes(GREY.tobytes()), "unknown"),
        ("a.raw", lambda p: p.write_bytes((GREY >> 4).tobytes()), "unknown"),
        ("a.tif.gz", lambda p: p.write_bytes(gzip.compress(b"II*\0")), "Unpack"),
        ("folder", lambda p: p.mkdir(), "folder"),
        ("absent.tif", lambda p: None, "no file"),
        ("a.png", huge_png, "limit"),
        ("a.zarr", lambda p: zarr.create_array(p, shape=(10**6, 10**6), dtype="f4"), "limit"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, name, save, cause):
    save(tmp_path / name)
    with pytest.raises(InputError) as refusal:
        open_image(tmp_path / name)
    assert cause in str(refusal.value).replace(str(tmp_path), "")


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    save_hdf5(tmp_path / "a.h5", {"x": GREY})
    monkeypatch.delitem(sys.modules, "hpcdeblur.io.formats.hdf5", raising=False)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"pip install '\.\[formats\]'"):
        open_image(tmp_path / "a.h5")
