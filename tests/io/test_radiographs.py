"""What DICOM says of a radiograph: its magnification, its response and its compression."""

import base64

import numpy as np
import pydicom
import pytest
from astropy.io import fits

from hpcdeblur.io import load_psf, open_image, write_image
from hpcdeblur.model.shapes import gaussian

VALUES = np.arange(24, dtype="u2").reshape(4, 6) * 2700
# VALUES from imagecodecs.htj2k_encode, which its older releases lack.
HTJ2K = base64.b64decode(
    "/0//UQApQAAAAAAGAAAABAAAAAAAAAAAAAAABgAAAAQAAAAAAAAAAAABDwEB/1AACAACAAAACv9SAAwAAgABAAUE"
    "BEAB/1wAEyCIkJCQkJCQkJCQkJCQiIiI/2QAFwABT3BlbkpQSCBWZXIgMC4yNi4zLv+QAAoAAAAAAFMAAf+TwAAm"
    "GcYEh3QAAADAABMApNkEh3QAwAATQAAVIKH+Agd0AMIchTn+AWI0AMAAKiAAFWAW1aL+g4t0AI5+R9/RADnAd1YA"
    "/9k="
)


def save(path, values=VALUES, syntax=pydicom.uid.ExplicitVRLittleEndian, **tags):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = pydicom.uid.DigitalXRayImageStorageForProcessing
    dataset.set_pixel_data(values, "MONOCHROME2", 16)
    dataset.update(tags)
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(path, enforce_file_format=True)
    return path


@pytest.mark.parametrize("syntax", [pydicom.uid.HTJ2KLossless, pydicom.uid.HTJ2K])
def test_high_throughput_jpeg_2000(tmp_path, syntax):
    path = save(tmp_path / "a.dcm", syntax=syntax, PixelData=pydicom.encaps.encapsulate([HTJ2K]))
    np.testing.assert_array_equal(open_image(path)[:, :], VALUES, strict=True)


@pytest.mark.parametrize(
    "tags", [{"PixelSpacing": [0.1, 0.1]}, {"EstimatedRadiographicMagnificationFactor": 1.5}]
)
def test_magnification_changes_the_pixel_size_but_not_the_psf(tmp_path, tags, caplog):
    image = open_image(save(tmp_path / "a.dcm", ImagerPixelSpacing=[0.15, 0.15], **tags))
    assert image.metadata["pixel_size"] == pytest.approx([0.1, 0.1])
    write_image(tmp_path / "a.tif", VALUES, image.metadata)
    psf = gaussian(1.5) / gaussian(1.5).sum()
    for size, source in (0.15, "a.dcm"), (0.15, "a.tif"), (0.1, "a.dcm"):
        assert not caplog.messages
        given = fits.ImageHDU(psf, fits.Header({"CDELT1": size, "CDELT2": size, "CUNIT1": "mm"}))
        found = load_psf(given, image_metadata=open_image(tmp_path / source).metadata)
        np.testing.assert_allclose(found, psf)
    assert "--psf-scale 1.5" in caplog.text


@pytest.mark.parametrize(("kind", "is_said"), [("LOG", True), ("DISP", True), ("LIN", False)])
def test_values_that_are_not_linear_get_a_warning(tmp_path, kind, is_said, caplog):
    open_image(save(tmp_path / "a.dcm", PixelIntensityRelationship=kind))
    assert ("linear only in intensity" in caplog.text) == is_said


def test_logarithmic_values_are_made_linear_by_their_table(tmp_path, caplog):
    table, linear = pydicom.Dataset(), np.rint(np.exp(np.arange(24) / 3)).astype("u2")
    table.add_new("LUTDescriptor", "US", [24, 0, 16])
    table.add_new("LUTData", "OW", linear.tobytes())
    table.LUTFunction = "TO_LINEAR"
    tags = {"PixelIntensityRelationship": "LOG", "PixelIntensityRelationshipLUTSequence": [table]}
    image = open_image(save(tmp_path / "a.dcm", VALUES // 2700, **tags))
    np.testing.assert_array_equal(image[:, :].ravel(), linear)
    assert not caplog.messages
