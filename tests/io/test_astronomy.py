"""FITS headers and Astropy's objects, against Astropy itself."""

import logging

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.utils.masked import Masked
from astropy.wcs import WCS

from hpcdeblur.errors import InputError
from hpcdeblur.io import load_observation, open_image, write_image

VALUES = np.random.default_rng(0).integers(1, 120, (20, 30))
GAPS = np.random.default_rng(1).random(VALUES.shape) < 0.1
HOLED = np.where(GAPS, np.nan, VALUES)
SDS = np.random.default_rng(2).uniform(1, 2, VALUES.shape)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(
    ("dtype", "fill", "blank"), [("i2", 0, 0), ("i4", -7, -7), ("u1", 255, 255), ("u2", 0, -32768)]
)
def test_blank_pixels_are_astropys_in_files_and_hdus(tmp_path, kind, dtype, fill, blank, caplog):
    hdu = kind(np.where(GAPS, fill, VALUES).astype(dtype))
    hdu.header.update(BLANK=blank, BUNIT="adu")
    np.testing.assert_array_equal(open_image(hdu)[:, :], HOLED)
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path := tmp_path / "a.fits")
    np.testing.assert_array_equal(fits.getdata(path), HOLED)
    caplog.set_level(logging.INFO)
    with fits.open(path, memmap=False) as hdus:
        for source in (path, hdus, hdus[1]):
            image = open_image(source)
            np.testing.assert_array_equal(image[:, :], HOLED)
            assert image.metadata["unit"] == "adu"
        with pytest.raises(InputError, match="PRIMARY holds no image"):
            open_image(hdus[0])
    assert "declared empty by its BLANK" in caplog.text


@pytest.mark.parametrize(
    "image",
    [
        CCDData(VALUES, unit="Jy", mask=GAPS),
        NDData(VALUES, mask=GAPS),
        NDData(np.ma.array(VALUES, mask=GAPS)),
        Masked(VALUES, mask=GAPS),
        Masked(VALUES * u.Jy, mask=GAPS),
        HOLED * u.Jy,
    ],
    ids=lambda image: type(image).__name__,
)
def test_masks_and_units_are_kept(image):
    observation = load_observation(image)
    np.testing.assert_array_equal(observation.data[:, :], HOLED)
    assert observation.metadata.get("unit") == getattr(image, "unit", None)


@pytest.mark.parametrize(
    "uncertainty",
    [
        StdDevUncertainty(SDS),
        StdDevUncertainty(1000 * SDS, unit="mJy"),
        VarianceUncertainty(1e6 * SDS**2, unit="mJy2"),
        InverseVariance(SDS**-2),
    ],
    ids=lambda uncertainty: type(uncertainty).__name__,
)
def test_an_uncertainty_is_the_noise_map_in_memory_and_on_disk(tmp_path, uncertainty, monkeypatch):
    # The image is read whole, and only its uncertainty is large enough to be streamed.
    monkeypatch.setattr("hpcdeblur.io.formats.fits.SMALL_BYTES", 2 * VALUES.size)
    image = CCDData(VALUES.astype("i2"), unit="Jy", mask=GAPS, uncertainty=uncertainty)
    sources = [image]
    if "mJy" not in str(uncertainty.unit):  # Astropy saves it only in the image's unit.
        image.write(tmp_path / "a.fits")
        sources.append(tmp_path / "a.fits")
    for source in sources:
        observation = load_observation(source)
        np.testing.assert_array_equal(observation.data[:, :], HOLED)
        np.testing.assert_allclose(observation.noise_map[:, :], SDS)
    np.testing.assert_allclose(load_observation(image, noise_map=3 * SDS).noise_map[:, :], 3 * SDS)


def labelled(values, unit):
    return fits.ImageHDU(values * np.ones(VALUES.shape), fits.Header({"BUNIT": unit}))


@pytest.mark.parametrize(
    ("unit", "other", "factor"),
    [
        ("Jy", "mJy", 1e-3),
        ("MJy/sr", "mJy / sr", 1e-9),
        ("ELECTRONS/S", "electron / s", 1),
        ("JY/BEAM", "Jy/beam", 1),
        ("adu", "Counts", 1),
        ("K", "", 1),
    ],
)
def test_maps_darks_and_flats_are_converted_to_the_images_unit(unit, other, factor):
    given = {"noise_map": 4, "dark": 10, "flat": 50}
    options = {name: labelled(level / factor, other) for name, level in given.items()}
    observation = load_observation(labelled(VALUES, unit), **options)
    np.testing.assert_allclose(observation.data[:, :], (VALUES - 10) / 40, atol=1e-12)
    np.testing.assert_allclose(observation.noise_map[:, :], 0.1)


@pytest.mark.parametrize("option", ["noise_map", "dark", "flat"])
@pytest.mark.parametrize(("unit", "other"), [("Jy", "Jy2"), ("adu", "electron"), ("K", "deg_C")])
def test_units_that_do_not_convert_are_refused(option, unit, other):
    with pytest.raises(InputError, match=f"is in {other}, .* image's {unit}"):
        load_observation(labelled(VALUES, unit), **{option: labelled(50, other)})


def test_a_normalised_flat_may_keep_any_unit():
    observation = load_observation(labelled(VALUES, "electron"), flat=labelled(0.8, "adu"))
    np.testing.assert_allclose(observation.data[:, :], VALUES / 0.8)


def test_irafs_distortions_stay_with_their_projection(tmp_path):
    text = 'wtype=tnx axtype=ra lngcor = "3. 4. 4. 2. -0.31718569656430 -0.0150 0.25 1. 2."'
    assert text[67] == " "
    cards = {"CTYPE1": "RA---TNX", "WAT0_001": "system=image", "WAT1_001": text[:68]}
    cards["WAT1_002"] = text[68:]
    fits.writeto(tmp_path / "in.fits", HOLED, fits.Header(cards))
    write_image(tmp_path / "out.fits", HOLED, open_image(tmp_path / "in.fits").metadata)
    header = fits.getheader(tmp_path / "out.fits")
    assert [header[key] for key in cards] == [value.rstrip() for value in cards.values()]
    assert f"'{text[:68]}'".encode() in (tmp_path / "out.fits").read_bytes()


def test_the_coordinates_of_ccd_data_carry_over(tmp_path):
    sky = WCS(naxis=2)
    sky.wcs.ctype, sky.wcs.crval, sky.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [10, 41], [-1e-3, 2e-3]
    metadata = open_image(CCDData(VALUES, unit="adu", wcs=sky)).metadata
    assert metadata["pixel_size"] == pytest.approx([7.2, 3.6])
    write_image(tmp_path / "a.fits", HOLED, metadata)
    found = WCS(fits.getheader(tmp_path / "a.fits"), fix=False).pixel_to_world_values(9, 2)
    np.testing.assert_allclose(found, sky.pixel_to_world_values(9, 2))
