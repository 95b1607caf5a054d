"""What files declare reaches results, and no method spoils the flux in silence."""

import numpy as np
import pytest
import tifffile
from astropy.nddata import CCDData, StdDevUncertainty
from scipy import ndimage

import hpcdeblur

PSF, NARROW_PSF = "gaussian:1.5", "gaussian:0.5"
ROWS, COLUMNS = np.indices((48, 48))
SCENE = 1000 + 3.0 * COLUMNS + 600 * (np.hypot(ROWS - 22, COLUMNS - 26) < 10)
DATA = ndimage.gaussian_filter(SCENE, 1.5) + np.random.default_rng(0).normal(0, 5, SCENE.shape)
GAPS = COLUMNS < 5


def star(flux, seed=1):
    scene = np.zeros(SCENE.shape)
    scene[20, 20] = flux
    return 1.0 * np.random.default_rng(seed).poisson(ndimage.gaussian_filter(scene, 1.5) + 100)


def test_a_run_fills_in_nodata_and_exports_its_place_on_the_map(tmp_path, client):
    place = {33550: (10.0, 10.0, 0.0), 33922: (0.0, 0.0, 0.0, 5e5, 4e6, 0.0)}
    tags = [(code, "d", len(value), value, True) for code, value in place.items()]
    stored = np.where(GAPS, -9999, DATA)
    tifffile.imwrite(tmp_path / "a.tif", stored, extratags=[*tags, (42113, "s", 0, "-9999", True)])
    run = hpcdeblur.sample(tmp_path / "a.tif", NARROW_PSF, samples=2, prior="smooth", client=client)
    reference = hpcdeblur.restore(np.where(GAPS, np.nan, DATA), NARROW_PSF, method="tikhonov")
    run.export("mean", tmp_path / "mean.tif")
    with tifffile.TiffFile(tmp_path / "mean.tif") as tiff:
        np.testing.assert_allclose(tiff.asarray()[:, 5:], reference.image[:, 5:], atol=2)
        assert {code: tiff.pages.first.tags[code].value for code in place} == place


def test_an_uncertainty_is_the_noise_map_unless_the_noise_is_given(client):
    sds = 5.0 + COLUMNS
    image = CCDData(DATA, unit="adu", uncertainty=StdDevUncertainty(sds))
    run = hpcdeblur.sample(image, NARROW_PSF, samples=2, prior="smooth", client=client)
    reference = hpcdeblur.restore(DATA, NARROW_PSF, method="tikhonov", noise_map=sds)
    np.testing.assert_allclose(run.mean, reference.image, atol=2)
    given, plain = (
        hpcdeblur.restore(i, NARROW_PSF, method="tikhonov", noise_sd=5) for i in (image, DATA)
    )
    np.testing.assert_array_equal(given.image, plain.image)


def test_poisson_keeps_the_flux_of_a_very_bright_star_and_finds_the_gain(caplog):
    counts = star(1e9)
    result = hpcdeblur.restore(counts, PSF, method="poisson", iterations=3)
    assert result.image.sum() == pytest.approx(counts.sum(), rel=1e-3)
    assert result.image.max() > 0.8e9
    assert result.parameters["gain"] == pytest.approx(1, abs=0.25)
    assert not caplog.records


def test_a_loss_of_flux_is_told_with_its_size(caplog):
    hpcdeblur.restore(np.where(GAPS, np.nan, DATA), PSF, method="tikhonov")
    assert not caplog.records
    counts = star(1e9)
    lost = counts.sum() - hpcdeblur.restore(counts, PSF, method="tikhonov").image.sum()
    assert lost > 0.02 * counts.sum()
    told = caplog.text.partition("loses a flux of ")[2].partition(",")[0]
    assert float(told) == pytest.approx(lost, rel=0.01)


def test_a_result_too_large_for_its_type_is_not_written(tmp_path):
    image = (DATA * (3.39e38 / DATA.max())).astype("f4")
    with pytest.raises(hpcdeblur.InputError, match="would be infinite"):
        hpcdeblur.restore(image, PSF, method="tikhonov", output=tmp_path / "a.tif")
    assert not list(tmp_path.iterdir())
