"""What a raw FITS frame declares: overscan, flags, saturation and a beam."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS

from hpcdeblur.api.inputs import read_background
from hpcdeblur.io import load_observation, open_image, write_image

SCENE = np.random.default_rng(0).uniform(1000, 2000, (20, 30))
GAPS = np.random.default_rng(1).random(SCENE.shape) < 0.1
HOLED = np.where(GAPS, np.nan, SCENE)
SECTIONS = {"DATASEC": "[5:34,3:22]", "BIASSEC": "[35:40,1:22]"}
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1 / 3600, "CDELT2": 1 / 3600}


def hdu(values, name=None, **cards):
    return fits.ImageHDU(values, fits.Header(cards), name)


def raw(values, bias=300):
    return np.pad(values * np.ones(SCENE.shape), [(2, 0), (4, 6)]) + bias


def loaded(image, **options):
    return load_observation(image, **options).data[:, :]


@pytest.mark.parametrize(
    ("cards", "bias"),
    [
        (SECTIONS, 0),
        ({"TRIMSEC": "[ 34:5, 22:3 ]", "BIASSEC": "[35:40,*]", "DATASEC": "N/A"}, 0),
        ({"DATASEC": "[1:34,3:22]", "TRIMSEC": "[5:40,1:22]"}, 300),
        (SECTIONS | {"BIASSEC": "[20:40,1:22]"}, 300),
    ],
)
def test_overscan_is_trimmed_and_its_level_subtracted(tmp_path, cards, bias):
    frames = np.stack([raw(0, 100), raw(SCENE)])
    frames[1, 7, 37] = 9000
    fits.writeto(tmp_path / "a.fits", frames, fits.Header(cards))
    objects = hdu(frames, **cards), CCDData(frames, unit="adu", meta=fits.Header(cards))
    for source in tmp_path / "a.fits", *objects:
        np.testing.assert_allclose(loaded(source, frame=1), SCENE + bias)


def test_a_strip_of_overscan_needs_no_datasec():
    frame = hdu(np.pad(SCENE, [(0, 0), (0, 6)]) + 300, BIASSEC="[31:36,1:20]")
    np.testing.assert_allclose(loaded(frame), SCENE)


@pytest.mark.parametrize("cards", [SECTIONS, {"DATASEC": "[1:30,1:20]", "BIASSEC": "[1:4,1:20]"}])
def test_the_cards_of_a_frame_that_is_trimmed_already_are_not_obeyed(cards):
    np.testing.assert_array_equal(loaded(hdu(SCENE, **cards)), SCENE)


@pytest.mark.parametrize(
    ("dark", "flat"),
    [
        (hdu(raw(20, 310), **SECTIONS), hdu(raw(520, 290), **SECTIONS)),
        (raw(20), raw(520)),
        (np.full(SCENE.shape, 320), raw(520)),
        (np.full(SCENE.shape, 20), np.full(SCENE.shape, 520)),
    ],
)
def test_the_bias_is_subtracted_once_whether_or_not_the_dark_is_trimmed(dark, flat):
    image = hdu(raw(SCENE + 20), **SECTIONS)
    found = loaded(image, dark=dark, flat=flat, mask=raw(GAPS, 0))
    np.testing.assert_allclose(found, HOLED / 500)


def test_a_trimmed_frame_stays_where_it_is_on_the_sky(tmp_path):
    image = hdu(raw(SCENE), CRPIX1=9.0, CRPIX2=7.0, CRVAL1=150.0, **SKY, **SECTIONS)
    write_image(tmp_path / "a.fits", SCENE, open_image(image).metadata)
    header = fits.getheader(tmp_path / "a.fits")
    found, given = WCS(header, fix=False), WCS(image.header, fix=False)
    np.testing.assert_allclose(found.pixel_to_world_values(0, 0), given.pixel_to_world_values(4, 2))
    assert (header["LTV1"], header["LTV2"]) == (-4, -2)
    np.testing.assert_array_equal(read_background(image, SCENE.shape), SCENE + 300)


def test_a_frame_with_a_bias_is_not_taken_for_photon_counts():
    image = hdu(raw(3).astype("i2"), **SECTIONS)
    assert not load_observation(image, is_counts=lambda _: True).is_counts


@pytest.mark.parametrize(
    ("name", "flags", "cards", "own"),
    [
        ("DQ", np.uint32(GAPS) << 31, {}, {}),
        ("QUALITY", np.int16(GAPS * 8), {}, {}),
        ("DQ", np.uint32(GAPS + 4), {"TELESCOP": "JWST"}, {}),
        ("DQ", np.int16(GAPS * 16 + 1024), {"SDQFLAGS": 31743}, {}),
        ("MASK", np.int32(GAPS * 2 + 32), {}, {"MP_SAT": 1, "HIERARCH MP_DETECTED": 5}),
    ],
)
def test_flagged_pixels_carry_no_data(tmp_path, name, flags, cards, own):
    parts = [fits.PrimaryHDU(header=fits.Header(cards)), hdu(SCENE, "SCI"), hdu(flags, name, **own)]
    fits.HDUList(parts).writeto(path := tmp_path / "a.fits")
    for source in path, f"{path}:SCI":
        np.testing.assert_array_equal(loaded(source), HOLED)
    np.testing.assert_array_equal(open_image(f"{path}:{name}")[:, :], flags)


@pytest.mark.parametrize("names", [("SCI,{}", "DQ,{}"), ("CHIP{}.DATA", "CHIP{}.DQ")])
def test_each_detector_and_each_frame_has_its_own_flags(tmp_path, names):
    parts, flags = fits.HDUList([fits.PrimaryHDU()]), {1: [GAPS, ~GAPS], 2: GAPS}
    for pattern in names:
        for chip in 1, 2:
            name, _, version = pattern.format(chip).partition(",")
            values = np.int16(flags[chip]) if "DQ" in name else np.stack([SCENE, SCENE])
            parts.append(hdu(values, name, EXTVER=int(version or 1)))
    parts.writeto(path := tmp_path / "a.fits")
    for chip, frame, gaps in (1, 0, GAPS), (1, 1, ~GAPS), (2, 1, GAPS):
        found = loaded(f"{path}:{names[0].format(chip)}", frame=frame)
        np.testing.assert_array_equal(np.isnan(found), gaps)


@pytest.mark.parametrize(
    "cards",
    [
        {"SATURATE": 4095},
        {"SATLEVEL": "4000"},
        {"SATURATA": 9000, "SATURATB": 4000},
        {"DATAMAX": 4095},
    ],
)
def test_declared_saturation_is_left_out_unless_the_user_gives_a_level(cards, caplog):
    image = hdu(np.where(GAPS, 4095, SCENE), **cards)
    np.testing.assert_array_equal(loaded(image), HOLED)
    assert f"{GAPS.sum()} pixels" in caplog.text
    np.testing.assert_array_equal(loaded(image, saturation=np.inf), image.data)


def test_saturation_may_be_declared_for_the_whole_file_and_in_a_flat():
    primary = fits.PrimaryHDU(header=fits.Header({"SATURATE": 4095}))
    clipped = fits.HDUList([primary, hdu(np.where(GAPS, 4095, SCENE), "SCI")])
    np.testing.assert_array_equal(loaded(clipped), HOLED)
    np.testing.assert_array_equal(loaded(SCENE, flat=clipped), HOLED / SCENE)


@pytest.mark.parametrize(
    ("values", "cards"),
    [
        (SCENE, {"DATAMAX": SCENE.max()}),
        (np.random.default_rng(0).binomial(3, 0.3, SCENE.shape), {"DATAMAX": 3}),
        (np.where(GAPS, 1500, SCENE), {"DATAMAX": 1500}),
        (SCENE, {"SATURATE": 0, "DATAMAX": 0.0}),
        (SCENE, {"SATURATE": True}),
        (SCENE, {"SATURATE": 255}),
    ],
)
def test_a_mere_maximum_or_a_stale_level_is_no_saturation(values, cards):
    np.testing.assert_array_equal(loaded(hdu(values, **cards)), values)


@pytest.mark.parametrize(
    ("unit", "beam", "expected"),
    [
        ("Jy/beam", {"BMAJ": 4 / 3600, "BMIN": 3 / 3600}, "Jy/pixel"),
        ("mJy beam-1", {"BMAJ": 4 / 3600, "BMIN": 3 / 3600}, "mJy/pixel"),
        ("JY/BEAM", {"HISTORY": "AIPS CLEAN BMAJ= 1.11111E-03 BMIN= 8.33333E-04"}, "Jy/pixel"),
    ],
)
def test_a_radio_source_sums_to_its_flux(unit, beam, expected):
    rows, columns = np.indices((41, 41)) - 20
    source = 0.5 ** ((rows / 2) ** 2 + (columns / 1.5) ** 2)
    found = load_observation(hdu(source, BUNIT=unit, **beam, **SKY), noise_map=source)
    assert found.metadata["unit"] == expected
    assert found.data[:, :].sum() == pytest.approx(1, rel=1e-4)
    np.testing.assert_allclose(found.noise_map[:, :], found.data[:, :])


def test_a_map_without_its_beam_is_not_said_to_be_per_beam(caplog):
    assert load_observation(hdu(SCENE, BUNIT="Jy/beam")).metadata["unit"] == "Jy/(input beam)"
    assert "lacks BMAJ" in caplog.text


@pytest.mark.filterwarnings("ignore:The WCS transformation has more axes")
def test_a_stack_with_sip_distortion_has_headers_that_astropy_reads(tmp_path):
    cards = SKY | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRVAL1": 150.0}
    image = hdu(SCENE, A_ORDER=2, B_ORDER=2, A_2_0=1e-3, CRPIX1=9.0, CRPIX2=7.0, **cards)
    write_image(path := tmp_path / "a.fits", np.stack([SCENE] * 2), open_image(image).metadata)
    assert WCS(fits.getheader(path), fix=False).naxis == 3
    found, given = WCS(fits.getheader(path, "WCS"), fix=False), WCS(image.header, fix=False)
    assert found.all_pix2world([[25, 3]], 0).tolist() == given.all_pix2world([[25, 3]], 0).tolist()
    np.testing.assert_array_equal(open_image(path, frame=1)[:, :], SCENE)
