import json

import numpy as np
import pytest
from scipy import ndimage, special
from typer.testing import CliRunner

import hpcdeblur
from hpcdeblur.cli import app


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture
def image(tmp_path):
    """Blurred blocks with noise of SD 2, and nothing but noise in the top 24 rows."""
    rng = np.random.default_rng(0)
    scene = np.kron(rng.uniform(0, 100, (12, 12)), np.ones((8, 8)))
    scene[:32] = 50
    np.save(tmp_path / "image.npy", ndimage.gaussian_filter(scene, 1) + rng.normal(0, 2, (96, 96)))
    return tmp_path / "image.npy"


def test_calibrate_compares_the_methods_and_draws_them(image, tmp_path):
    options = "--psf", "gaussian:1", "--figure", tmp_path / "curves.png", "--json"
    found = json.loads(run("calibrate", image, *options))
    assert found["noise_sd"] == pytest.approx(2, rel=0.05)
    assert found["regions"] == ["0:48,0:48", "0:48,48:96", "48:96,0:48", "48:96,48:96"]
    ml, gcv, upre, dp = (each["prior_precision"] for each in found["estimates"].values())
    assert found["prior_precision"] == ml
    assert gcv == pytest.approx(upre, rel=0.2)
    assert ml / 3 < upre < dp
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_calibrate_prints_a_table_with_noise_from_a_region(image):
    text = run(
        "calibrate", image, "--psf", "gaussian:1", "--method", "ml", "--noise-region", ":24,:"
    )
    assert "marginal likelihood" in text
    assert "gcv" not in text
    noise_sd = float(text.split("--noise-sd ")[1].split()[0])
    assert noise_sd == pytest.approx(np.load(image)[:24].std(), rel=0.005)


def test_the_discrepancy_principle_leaves_the_noise_as_residual(image):
    data = np.load(image)
    psf = np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256
    found = hpcdeblur.calibrate(data, psf, method="dp", noise_sd=2, boundary="periodic")
    power = np.abs(np.fft.fft2(psf, data.shape)) ** 2
    line = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(96))
    penalty = 4 * found.prior_precision * (line[:, None] + line)
    residual = np.fft.ifft2(np.fft.fft2(data) * penalty / (power + penalty)).real
    assert residual.std() == pytest.approx(2, rel=0.005)


def test_calibrate_takes_a_mask_and_a_noise_map(image):
    data = np.load(image)[30:80, :60]
    plain = hpcdeblur.calibrate(data, "gaussian:1", method="upre", noise_sd=2)
    mask = np.zeros(data.shape, bool)
    mask[::9, ::7] = True
    found = hpcdeblur.calibrate(
        data + 1e4 * mask, "gaussian:1", method="upre", mask=mask, noise_map=np.full(data.shape, 2)
    )
    assert found.prior_precision == pytest.approx(plain.prior_precision, rel=0.15)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise_sd": -1}, "positive"),
        ({"noise_sd": 1, "noise_region": ":9,:9"}, "only one of"),
        ({"noise_region": ":2,:2"}, "larger"),
        ({"method": "lcurve"}, "ml or gcv"),
        ({"figure": "curves.doc"}, "must end in"),
    ],
)
def test_calibrate_names_bad_options(image, options, words):
    with pytest.raises(hpcdeblur.InputError, match=words):
        hpcdeblur.calibrate(image, "gaussian:1", **options)


def test_psf_corrects_writes_draws_and_never_overwrites(tmp_path):
    rng = np.random.default_rng(0)
    rows, columns = np.indices((60, 80))
    dark, gain = rng.uniform(90, 110, rows.shape), rng.uniform(700, 1300, rows.shape)
    raw = (
        dark + gain * special.ndtr((columns - 40 + 0.05 * rows) / 2) + rng.normal(0, 5, rows.shape)
    )
    for name, values in {"edge": raw, "flat": dark + gain, "dark": dark}.items():
        np.save(tmp_path / f"{name}.npy", values)
    command = ["psf", tmp_path / "edge.npy", "-o", tmp_path / "psf.npy", "--region", "5:55,:"]
    command += ["--flat", tmp_path / "flat.npy", "--dark", tmp_path / "dark.npy"]
    assert "15 × 15" in run(*command)
    assert np.load(tmp_path / "psf.npy")[7, 7] == pytest.approx(1 / (8 * np.pi), rel=0.03)
    assert (tmp_path / "psf.npy.fit.png").stat().st_size > 10_000
    with pytest.raises(hpcdeblur.InputError, match="exists already"):
        run(*command)
    found = json.loads(run(*command, "--overwrite", "--json"))
    assert found["fwhm"] == pytest.approx(2 * 2.355, rel=0.03)
