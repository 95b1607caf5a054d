import logging

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import special

from hpcdeblur.errors import InputError
from hpcdeblur.io import load_psf, load_psf_draws

SKY = {"pixel_size": [0.1, 0.1], "pixel_unit": "arcsec"}


def line(count, scale=1.0, sd=1.2, origin=None):
    """A Gaussian's light in each pixel. Its SD is in the image's pixels, ``scale`` times these."""
    borders = np.arange(count + 1) - 0.5 - (count // 2 if origin is None else origin)
    return np.diff(special.ndtr(borders / (scale * sd)))


def star(count, scale=1.0, sd=1.2, origin=None):
    return np.outer(*[line(count, scale, sd, origin)] * 2)


def error(psf, sd=1.2):
    truth = np.outer(*(line(count, sd=sd) for count in psf.shape))
    return np.linalg.norm(psf - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("scale", [1.1, 1.5, 2, 2.37, 3, 4, 10])
@pytest.mark.parametrize("layout", ["odd", "even, on a pixel", "even, between pixels"])
def test_a_finer_psf_becomes_what_the_images_pixels_would_hold(scale, layout, caplog):
    count = 2 * round(7 * scale) + (layout == "odd")
    psf = load_psf(
        star(count, scale, origin=(count - 1) / 2 if "between" in layout else None), scale=scale
    )
    assert error(psf) < 1e-3
    assert psf.min() >= 0
    assert not caplog.records


@pytest.mark.parametrize(("scale", "count"), [(0.5, 15), (0.5, 16), (0.8, 25), (0.4, 13)])
def test_a_coarser_psf_loses_its_own_pixels_width(scale, count):
    psf = load_psf(star(count, scale, 3, (count - 1) / 2), scale=scale)
    assert error(psf, 3) < 5e-3


def test_whole_ratios_are_plain_binning_whatever_the_shape():
    fine = np.random.default_rng(0).random((15, 21))
    binned = fine.reshape(5, 3, 7, 3).sum(axis=(1, 3))
    np.testing.assert_allclose(load_psf(fine, scale=3), binned / binned.sum())


def test_an_offset_is_kept_unless_the_peak_is_asked_for():
    fine = star(81, 4, origin=46)
    kept = load_psf(fine, scale=4)
    assert kept.sum(axis=0) @ (np.arange(21) - 10) == pytest.approx(1.5, abs=1e-4)
    assert error(load_psf(fine, scale=4, centre="peak")) < 1e-3


def test_a_noisy_bead_is_cleaned_before_and_trimmed_after():
    bead = 1e6 * star(300, 3) + np.random.default_rng(0).normal(100, 3, (300, 300))
    psf = load_psf(bead, scale=3)
    assert max(psf.shape) <= 15
    assert error(psf) < 0.003


@pytest.mark.parametrize(
    ("cards", "down", "across"),
    [
        ({"CDELT1": 25, "CDELT2": 0.025, "CUNIT1": "mas", "CUNIT2": "arcsec"}, 4, 4),
        ({"CTYPE1": "DEC--TAN", "CD1_1": 0.1 / 3600, "CD2_2": 0.05 / 3600}, 2, 1),
        ({"PIXELSCL": 0.04}, 2.5, 2.5),
        ({"PIXELSCL": 0.04, "OVERSAMP": 4}, 2.5, 2.5),
        ({"OVERSAMP": 3}, 3, 3),
        ({"OVERSAMP": 2, "DET_SAMP": 4}, 4, 4),
        ({"OVERSAMP": 1, "DET_SAMP": 4, "CALCSAMP": 4}, 1, 1),
        ({"OVERSAMP": "yes"}, 1, 1),
        ({"PIXELSCL": 0.1001}, 1, 1),
        ({"CDELT1": 1, "CDELT2": 1, "CUNIT1": "um"}, 1, 1),
        ({}, 1, 1),
    ],
)
def test_headers_give_the_scale(cards, down, across, caplog):
    fine = np.outer(line(61, down), line(61, across))
    hdu = fits.ImageHDU(fine, fits.Header(cards))
    with caplog.at_level(logging.INFO):
        assert error(load_psf(hdu, image_metadata=SKY)) < 1e-3
    assert ("integrated over" in caplog.text) == (down != 1)
    assert all(record.levelno == logging.INFO for record in caplog.records)
    np.testing.assert_allclose(load_psf(hdu, image_metadata=SKY, scale=1), fine, atol=1e-9)


def test_a_header_that_contradicts_itself_is_questioned(caplog):
    hdu = fits.ImageHDU(star(15), fits.Header({"PIXSCALE": 0.1, "OVERSAMP": 4}))
    assert error(load_psf(hdu, image_metadata=SKY)) < 1e-6
    assert "pass --psf-scale 4" in caplog.text


def test_an_effective_psf_is_not_integrated_again():
    offsets = 0.4 * np.arange(-20, 21)
    whole_pixels = special.ndtr((offsets + 0.5) / 1.2) - special.ndtr((offsets - 0.5) / 1.2)
    hdu = fits.ImageHDU(np.outer(whole_pixels, whole_pixels), fits.Header({"PSF_SAMP": 0.4}))
    assert error(load_psf(hdu)) < 1e-3


@pytest.mark.parametrize(
    ("per_unit", "unit", "image_size", "image_unit", "scale"),
    [
        (20, "um", 100, "nm", 2),
        (4, "um", 1, "um", 4),
        (1200, "inch", 1 / 600, "inch", 2),
        (72, "inch", 0.1, "mm", 1),
        (350, "inch", 1 / 180, "inch", 1),
        (1, "um", 0.2, "um", 1),
        (15, "um", 1, "um", 1),
        (20, "um", 0.1, "mm", 1),
    ],
)
def test_a_default_size_is_no_evidence(
    per_unit, unit, image_size, image_unit, scale, tmp_path, caplog
):
    options = {"imagej": True, "resolution": (per_unit, per_unit), "metadata": {"unit": unit}}
    tifffile.imwrite(tmp_path / "bead.tif", star(61, scale).astype("f4"), **options)
    image = {"pixel_size": [image_size] * 2, "pixel_unit": image_unit}
    assert error(load_psf(tmp_path / "bead.tif", image_metadata=image)) < 1e-3
    assert ("pass --psf-scale" in caplog.text) == (scale == 1)


def test_draws_are_resampled_as_the_psf_is():
    widths = 1.1, 1.2, 1.3
    fine = np.array([7 * star(64, 4, sd, 31.5) for sd in widths])
    for draw, sd in zip(load_psf_draws(fine, (99, 99), scale=4), widths, strict=True):
        assert error(draw, sd) < 1e-3
    with pytest.raises(InputError, match="two or more draws"):
        load_psf_draws(fine[0], (99, 99))


def test_an_absurd_scale_is_refused_or_questioned(caplog):
    with pytest.raises(InputError, match="correct --psf-scale"):
        load_psf(star(15), scale=1e-4)
    assert load_psf(star(15), scale=100).shape == (1, 1)
    assert "within one pixel" in caplog.text
