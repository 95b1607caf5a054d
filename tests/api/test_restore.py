import json
import sys
from functools import cache

import numpy as np
import pytest
import tifffile
from dense import DensePosterior, lopsided_psf
from evaluation.phantoms import shapes
from evaluation.quality import psnr
from scipy import signal

import hpcdeblur
from hpcdeblur import InputError, cli
from hpcdeblur.model.shapes import gaussian

METHODS = ["tikhonov", "tv", "poisson", "rhea", "cowpath", "depa"]
PSF = gaussian(1.2) / gaussian(1.2).sum()
MARGIN = len(PSF) // 2
SCENE = shapes(48 + 2 * MARGIN, 1)[:, :-7] + 0.5
TRUTH = SCENE[MARGIN:-MARGIN, MARGIN:-MARGIN]
DATA = signal.convolve2d(SCENE, PSF, "valid") + np.random.default_rng(0).normal(
    0, 0.01, TRUTH.shape
)


@cache
def plain(method):
    reports = []
    return hpcdeblur.restore(DATA, PSF, method=method, progress=reports.append), reports


@pytest.mark.parametrize("method", METHODS)
def test_every_method_sharpens_and_reports(method):
    result, reports = plain(method)
    assert psnr(np.asarray(result), TRUTH) > psnr(DATA, TRUTH) + 1
    assert result.edges.shape == DATA.shape
    assert 0 <= result.edges.min() < result.edges.max() <= 1
    assert np.diff([0, *reports]).min() > -1e-9
    assert reports[-1] == pytest.approx(1)
    assert json.loads(json.dumps(result.parameters)) == result.parameters


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 60000)])
def test_units_change_nothing(method, scale, offset):
    options = {"background": offset} if method == "poisson" else {}
    result = hpcdeblur.restore(DATA * scale + offset, PSF, method=method, **options)
    expected = plain(method)[0].image
    if method == "poisson" and offset:
        # A background is left out of the result. It changes the noise model, and so the details.
        assert psnr(result.image, TRUTH) > psnr(expected, TRUTH) - 1
    else:
        assert np.abs((result.image - offset) / scale - expected).mean() < 0.002


@pytest.mark.parametrize("method", METHODS)
def test_what_lies_under_the_mask_does_no_harm(method):
    mask = np.zeros(DATA.shape, bool)
    mask[::7, ::5] = mask[2:8, 2:8] = True
    result = hpcdeblur.restore(np.where(mask, 1e4, DATA), PSF, method=method, mask=mask)
    assert psnr(result.image, TRUTH) > psnr(DATA, TRUTH)


def test_tikhonov_is_the_posterior_mean_on_the_inputs_pixels():
    psf, data = lopsided_psf(), DATA[:14, :15]
    result = hpcdeblur.restore(data, psf, method="tikhonov", noise_sd=0.01, prior_precision=50)
    exact = DensePosterior(data, psf, 0.01, 50)
    assert np.abs((result.image - exact.mean) / exact.sd).max() < 0.01


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("tikhonov", {"rule": "gcv"}),
        ("tv", {"rule": "gcv-once"}),
        ("tv", {"iterations": 2}),
        ("tv", {"strength": 100}),
        ("poisson", {"iterations": 1}),
        ("rhea", {"rule": "gaussian"}),
        ("depa", {"neighbours": 8}),
    ],
)
def test_each_option_reaches_its_method(method, options):
    result = hpcdeblur.restore(DATA, PSF, method=method, **options)
    assert np.abs(result.image - plain(method)[0].image).max() > 1e-3
    assert psnr(result.image, TRUTH) > psnr(DATA, TRUTH)


def test_an_uneven_background_is_left_out():
    glow = np.linspace(0, 1, DATA.size).reshape(DATA.shape)
    result = hpcdeblur.restore(DATA + glow, PSF, method="poisson", background=glow)
    assert psnr(result.image, TRUTH) > psnr(plain("poisson")[0].image, TRUTH) - 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "wiener"}, "method must be local or"),
        ({"boundary": "wrap"}, "boundary must be"),
        ({"noise_sd": 0}, "--noise-sd must be a positive"),
        ({"noise_sd": np.nan}, "--noise-sd must be a positive"),
        ({"noise_sd": 0.01, "noise_map": np.full(DATA.shape, 0.02)}, "Use one of them"),
        ({"iterations": 0}, "--iterations must be a whole"),
        ({"background": 3}, "--background is for poisson, not for local"),
        ({"rule": "ml"}, "rule for tv must be gcv or gcv-once"),
        ({"method": "depa", "neighbours": 6}, "must be 4 or 8"),
        ({"method": "poisson", "background": np.ones((3, 3))}, "Give one number"),
        ({"edge_map": "out.npy"}, "files of their own"),
        ({"edge_map": "missing/edges.npy"}, "no folder"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        hpcdeblur.restore(DATA, PSF, output="out.npy", **options)
    assert not list(tmp_path.iterdir())


def test_the_command_restores_every_channel_and_saves_the_edges(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("colour.npy", np.dstack([DATA, 2 * DATA, 3 * DATA]))
    command = "restore colour.npy --psf gaussian:1.2 -o out.tif --edge-map edges.npy "
    command += "--method tikhonov --channel all --json"
    monkeypatch.setattr(sys, "argv", ["hpcdeblur", *command.split()])
    with pytest.raises(SystemExit) as finished:
        cli.app()
    assert finished.value.code == 0
    printed, expected = capsys.readouterr(), plain("tikhonov")[0]
    levels = np.array([1, 2, 3])
    noise = json.loads(printed.out)["noise_sd"]
    np.testing.assert_allclose(noise, levels * expected.parameters["noise_sd"], rtol=1e-3)
    assert "100%" in printed.err
    stack = tifffile.imread("out.tif")
    np.testing.assert_allclose(stack, levels[:, None, None] * expected.image, rtol=1e-3)
    assert np.load("edges.npy").shape == stack.shape
    with pytest.raises(InputError, match="exists already"):
        cli.app()
