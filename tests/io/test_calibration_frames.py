"""Darks, flats and masks are checked against the image that they correct."""

import h5py
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from scipy import ndimage

from hpcdeblur.errors import InputError
from hpcdeblur.io import load_observation, load_psf, open_image, write_image
from hpcdeblur.io.image import open_planes

SCENE = np.random.default_rng(0).uniform(1000, 2000, (24, 24))
GAIN = np.random.default_rng(1).uniform(0.8, 1.2, SCENE.shape)


def hdu(values, **cards):
    return fits.ImageHDU(values * np.ones(SCENE.shape), fits.Header(cards))


def loaded(image, **options):
    return load_observation(image, **options).data[:, :]


@pytest.mark.parametrize("card", ["EXPTIME", "EXPOSURE"])
def test_a_longer_dark_that_may_hold_a_bias_is_refused(card):
    with pytest.raises(InputError, match="exposure is 300 s, but the image's is 60 s"):
        load_observation(hdu(SCENE, EXPTIME=60), dark=hdu(600, **{card: 300.0}))


@pytest.mark.parametrize(("time", "is_said"), [(0, True), (10, True), (63, True), (60.1, False)])
def test_any_other_dark_is_subtracted_as_it_is(time, is_said, caplog):
    found = loaded(hdu(SCENE + 50, EXPTIME=60), dark=hdu(50, EXPTIME=time))
    np.testing.assert_allclose(found, SCENE)
    assert ("exposure" in caplog.text) == is_said


@pytest.mark.parametrize("card", [{"SUBBIAS": "ccd=<CCDData>"}, {"BIASCORR": "COMPLETE"}])
def test_a_dark_without_a_bias_is_scaled_to_the_image_and_to_the_flat(card):
    image, flat = hdu(SCENE * GAIN + 120, EXPTIME=60), hdu(5000 * GAIN + 10, EXPTIME=5)
    found = loaded(image, flat=flat, dark=hdu(600, EXPTIME=300, **card))
    np.testing.assert_allclose(found, SCENE / 5000)


def test_files_with_the_other_row_order_are_reversed(tmp_path):
    image, mask = hdu(SCENE * GAIN + 9 * GAIN, ROWORDER="TOP-DOWN"), np.tri(24)
    given = {"flat": GAIN, "dark": 9 * GAIN, "mask": mask, "noise_map": GAIN}
    found = load_observation(
        image, **{name: hdu(values[::-1], ROWORDER="BOTTOM-UP") for name, values in given.items()}
    )
    np.testing.assert_allclose(found.data[3:9, 5:], np.where(mask, np.nan, SCENE)[3:9, 5:])
    np.testing.assert_allclose(found.noise_map[:, :], 1)
    write_image(tmp_path / "a.fits", SCENE, found.metadata)
    assert fits.getheader(tmp_path / "a.fits")["ROWORDER"] == "TOP-DOWN"


@pytest.mark.parametrize("rows", [5, 6])
def test_a_psf_with_the_other_row_order_is_reversed_about_its_centre(rows):
    psf = np.zeros((rows, 5))
    psf[rows // 2 : rows // 2 + 2, 2] = 0.8, 0.2
    source = fits.ImageHDU(psf, fits.Header({"ROWORDER": "BOTTOM-UP"}))
    found = load_psf(source, image_metadata={"row_order": "TOP-DOWN"})
    middle = len(found) // 2
    np.testing.assert_allclose(found[middle - 1 : middle + 1, 2], [0.2, 0.8])


@pytest.mark.parametrize("names", [("y", "x"), ("lat", "lon"), ("slow", "fast")])
def test_a_flat_with_its_dimensions_in_another_order_is_transposed(names):
    image, flat = xr.DataArray(SCENE * GAIN, dims=names), xr.DataArray(GAIN, dims=names)
    np.testing.assert_allclose(loaded(image, flat=flat.T), SCENE)


def test_a_flat_whose_coordinates_fall_is_reversed():
    places = {"y": np.arange(24.0), "x": np.arange(24.0)}
    image, flat = xr.DataArray(SCENE * GAIN, places), xr.DataArray(GAIN, places)
    for turned in flat[::-1], flat[:, ::-1].T:
        np.testing.assert_allclose(loaded(image, flat=turned), SCENE)


@pytest.mark.parametrize(("count", "flux", "bias"), [(7, 2e5, 0), (5, 1.5e4, 3000), (2, 2e5, 0)])
def test_sky_flats_that_fade_leave_no_stars(count, flux, bias, monkeypatch):
    random, gain = np.random.default_rng(2), np.tile(GAIN, (3, 3))
    levels, stars = np.geomspace(30000, 10000, count), np.zeros((count, *gain.shape))
    for index, frame in enumerate(stars):
        frame[8 + 9 * index, 10 + 25 * (index % 3)] = flux
    light = levels[:, None, None] + ndimage.gaussian_filter(stars, (0, 1.5, 1.5))
    options = {"flat": random.poisson(light * gain) + bias, "dark": np.full(gain.shape, bias)}
    found = loaded(levels.mean() * gain + bias, **options)
    # The SD of photon noise, smoothed alike, where the brightest frame is left out.
    sd = (0.8 * levels[1:].sum()) ** -0.5 / (2 * np.sqrt(np.pi) * 1.5)
    assert np.abs(ndimage.gaussian_filter(found - 1, 1.5, mode="constant")).max() < 4.5 * sd
    monkeypatch.setattr("hpcdeblur.io.lazy._BAND_PIXELS", 9 * count * len(gain))
    data = load_observation(levels.mean() * gain + bias, **options).data
    np.testing.assert_array_equal(data[5:40, 12:37], found[5:40, 12:37])


def test_steady_flats_give_their_mean_without_those_that_had_no_beam():
    flats = np.random.default_rng(3).poisson(4000 * GAIN, (6, *GAIN.shape))
    flats[0] = 0
    np.testing.assert_allclose(loaded(SCENE, flat=flats), SCENE / flats[1:].mean(axis=0))


def save_nexus(path, data, **fields):
    with h5py.File(path, "w") as file:
        detector = file.create_group("entry/instrument/detector")
        for name in "entry/instrument", "entry/instrument/detector", "entry/data":
            file.require_group(name).attrs["NX_class"] = "NX" + name.rpartition("/")[2]
        for name, values in (fields | {"data": data}).items():
            detector[name] = values
        file["entry/data/data"] = detector["data"]
    return path


def test_nxtomos_frames_are_its_projections_corrected_by_its_darks_and_flats(tmp_path):
    light = {2: 0 * GAIN, 1: 4000 * GAIN, 0: SCENE * GAIN, 3: -GAIN}
    keys = [2, 2, 1, 3, 0, 0, 1, 0]
    frames = 100 + np.array([light[key] for key in keys])
    frames[7] += 400 * GAIN
    path = save_nexus(tmp_path / "a.nxs", frames, image_key=keys)
    assert open_planes(path).frames == 3
    np.testing.assert_allclose(loaded(path, frame=0), SCENE / 4000)
    np.testing.assert_allclose(loaded(path, frame=2), (SCENE + 400) / 4000)
    np.testing.assert_allclose(loaded(path, frame=0, flat=GAIN), SCENE)
    alone = save_nexus(tmp_path / "b.nxs", frames[:3], image_key=keys[:3])
    np.testing.assert_allclose(loaded(frames[4], flat=alone, dark=alone), SCENE / 4000)
    with pytest.raises(InputError, match="no projections"):
        loaded(alone, frame=0)
    with pytest.raises(InputError, match="image_key has 8 values"):
        open_image(save_nexus(tmp_path / "c.nxs", frames[:3], image_key=keys))


@pytest.mark.parametrize("name", ["pixel_mask", "pixel_mask_2"])
@pytest.mark.parametrize("frames", [slice(None), slice(1, 2), 1])
def test_nexus_has_a_mask_for_each_frame_or_one_for_all(tmp_path, name, frames):
    masks = np.int32([GAIN < 0.9, GAIN > 1.1]) << 4
    path = save_nexus(tmp_path / "a.nxs", [SCENE, SCENE], **{name: masks[frames]})
    np.testing.assert_array_equal(loaded(path, frame=1), np.where(masks[1], np.nan, SCENE))


def test_nexus_declares_saturation_and_exposure(tmp_path):
    path = save_nexus(tmp_path / "a.nxs", SCENE, saturation_value=1900, count_time=2.0)
    np.testing.assert_array_equal(np.isnan(loaded(path)), SCENE >= 1900)
    with pytest.raises(InputError, match="the image's is 2 s"):
        load_observation(path, dark=hdu(1, EXPTIME=9))
