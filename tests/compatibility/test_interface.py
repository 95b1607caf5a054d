"""All that release 6b89c34 offers must stay. Additions and new defaults are allowed."""

import inspect
import json
import operator

import numpy as np
import pytest
import typer
from scipy import special
from typer.testing import CliRunner

import hpcdeblur
from hpcdeblur.cli import app

_INPUT_FLAGS = (
    "--frame= --channel= --mask= --noise-map= --flat= --dark= --saturation= --mask-hot "
    "--psf-centre="
)
_RUN_FLAGS = (
    "--psf= --output= -o= --samples= --seed= --keep-every= --checkpoint-every= --noise-sd= "
    "--prior-precision= --infer-precisions --prior= --edges= --boundary= --chains= --burn-in= "
    f"--until-rhat= --block-size= --overlap= --cluster= {_INPUT_FLAGS}"
)
#: Each command's arguments in order, and its flags. Those that take a value end in "=".
COMMANDS = {
    "demo": ("", "--output= -o="),
    "simulate": ("", "--output= -o= --size= --seed= --overwrite"),
    "run": ("IMAGE", f"{_RUN_FLAGS} --workers= --scheduler="),
    "resume": ("RUN", "--samples= --workers= --cluster= --scheduler="),
    "submit": ("IMAGE|RUN", f"{_RUN_FLAGS} --dry-run"),
    "status": ("RUN", "--json"),
    "stop": ("RUN", ""),
    "template": ("[NAME]", ""),
    "export": ("RUN FIELD OUT", "--level= --overwrite"),
    "measure": ("RUN", "--region= --line= --edge= --width= --level= --json"),
    "report": ("RUN", "--output= -o= --region= --line= --edge= --width= --level= --overwrite"),
    "psf": (
        "EDGE",
        "--output= -o= --region= --crop= --figure= --flat= --dark= --mask= --frame= --channel= "
        "--overwrite --json",
    ),
    "calibrate": (
        "IMAGE",
        "--psf= --method= --noise-sd= --noise-region= --figure= --boundary= --overwrite --json "
        f"{_INPUT_FLAGS}",
    ),
    "restore": (
        "IMAGE",
        "--psf= --output= -o= --method= --edge-map= --noise-sd= --prior-precision= --boundary= "
        "--rule= --iterations= --strength= --background= --neighbours= --overwrite --json "
        f"{_INPUT_FLAGS}",
    ),
}
REQUIRED_FLAGS = {
    "simulate": "--output",
    "run": "--psf --output",
    "submit": "--cluster",
    "psf": "--output",
    "calibrate": "--psf",
    "restore": "--psf --output",
}

NAMES = (
    "__version__ HpcdeblurError InputError sample resume Run open_run Estimate Calibration "
    "calibrate PsfEstimate estimate_psf Restored restore reconstruct emission_projector"
)
ESTIMATE = "mean sd lower upper level draws"
CALIBRATION = "noise_sd prior_precision method estimates regions sub_image_noise_sd"
PSF_ESTIMATE = (
    "psf radii profile lower upper fwhm fwhm_interval enclosed edge_width edge_tilt edge_centre "
    "outliers distances response fitted"
)
RESTORED = "image edges parameters"
RUN = "path status settings mean sd best samples traces"

_INPUT_KEYWORDS = "frame channel mask noise_map flat dark saturation mask_hot psf_centre"
#: The required arguments, given by position or name, and the optional keywords.
SIGNATURES = {
    "sample": (
        "image psf",
        "store samples seed keep_every checkpoint_every noise_sd prior_precision infer_precisions "
        "prior edges boundary chains burn_in until_rhat block_size overlap workers cluster "
        f"scheduler client {_INPUT_KEYWORDS}",
    ),
    "resume": ("store", "samples workers cluster scheduler client"),
    "open_run": ("store", ""),
    "Run": ("store", ""),
    "Run.field": ("self name", "level"),
    "Run.export": ("self field output", "level overwrite"),
    "Run.region_mean": ("self region", "level"),
    "Run.line_out": ("self start end", "width level"),
    "Run.edge_position": ("self start end", "width level"),
    "Run.report": ("self output", "regions lines edges width level overwrite"),
    "calibrate": (
        "image psf",
        f"method noise_sd noise_region boundary figure overwrite {_INPUT_KEYWORDS}",
    ),
    "estimate_psf": ("edge", "region crop output figure overwrite frame channel mask flat dark"),
    "restore": (
        "image psf",
        "method output edge_map overwrite noise_sd prior_precision boundary rule iterations "
        f"strength background neighbours progress {_INPUT_KEYWORDS}",
    ),
    "reconstruct": ("counts operator shape", "background iterations progress"),
    "emission_projector": ("shape angles", "modality attenuation detectors"),
    "Estimate": (ESTIMATE, ""),
    "Calibration": (CALIBRATION, ""),
    "PsfEstimate": (PSF_ESTIMATE, ""),
    "Restored": (RESTORED, ""),
}

STATUS = (
    "state error samples_done samples_drawn samples_target chains noise_sd prior_precision "
    "intervals seconds_per_sweep seconds_left dashboard tunnel job log waiting_for diagnostics"
)
INTERVALS = "noise_sd noise_precision prior_precision ratio"
DIAGNOSTICS = "rhat ess worst_rhat least_ess sd_error warnings"
SETTINGS = (
    "shape samples seed keep_every checkpoint_every noise_sd prior_precision estimated "
    "infer_precisions prior boundary chains burn_in until_rhat block_size overlap observed_pixels "
    "has_noise_map edges components edge_pixels"
)
TRACES = "iterations misfit noise_sd prior_precision"
FIELDS = (
    "input psf mean sd lower upper median best residual samples noise_sd prior_precision "
    "iact_sokal iact_wolff"
)
#: The keys of ``restore --json``, beside ``method``.
PARAMETERS = {
    "tikhonov --rule ml": "noise_sd prior_precision",
    "tikhonov --rule gcv": "noise_sd prior_precision",
    "tv --rule gcv --iterations 2": "noise_sd strength rounding",
    "tv --rule gcv-once --iterations 2": "noise_sd strength rounding",
    "poisson --iterations 2": "gain prior_precision",
    "rhea --rule mcmcml": "noise_sd rule strength threshold",
    "rhea --rule gaussian": "noise_sd rule strength threshold",
    "cowpath": "noise_sd subbands levels",
    "depa --neighbours 8": "noise_sd neighbours threshold prior_precision",
}


def missing(names, present):
    return set(names.split()) - set(present)


def command(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def as_json(*arguments):
    return json.loads(command(*arguments, "--json"))


@pytest.fixture
def counts(released, tmp_path):
    """The arguments that give a command a small image of counts, and its PSF."""
    with np.load(released / "inputs.npz") as inputs:
        np.save(tmp_path / "counts.npy", np.round(20 * inputs["image"] + 20))
        np.save(tmp_path / "psf.npy", inputs["psf"])
    return tmp_path / "counts.npy", "--psf", tmp_path / "psf.npy"


@pytest.mark.parametrize("name", COMMANDS)
def test_commands_and_flags(name):
    arguments, flags = COMMANDS[name]
    parameters = typer.main.get_command(app).commands[name].params
    options = [each for each in parameters if each.param_type_name == "option"]
    positional = [each for each in parameters if each not in options]
    count = len(arguments.split())
    assert [each.metavar for each in positional[:count]] == arguments.split()
    assert not any(each.required for each in positional[count:])
    offered = [flag + ("" if each.is_flag else "=") for each in options for flag in each.opts]
    assert not missing(flags, offered)
    required = {each.opts[0] for each in options if each.required}
    assert required <= set(REQUIRED_FLAGS.get(name, "").split())


def test_global_flags():
    assert command("--version") == f"hpcdeblur {hpcdeblur.__version__}\n"
    assert command("-h") == command("--help")


def test_public_names():
    assert not missing(NAMES, hpcdeblur.__all__)
    assert not missing(NAMES, dir(hpcdeblur))
    assert [name for name in NAMES.split() if not hasattr(hpcdeblur, name)] == []
    assert issubclass(hpcdeblur.InputError, hpcdeblur.HpcdeblurError)
    assert issubclass(hpcdeblur.InputError, ValueError)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments(name):
    required, keywords = SIGNATURES[name]
    parameters = list(inspect.signature(operator.attrgetter(name)(hpcdeblur)).parameters.values())
    first, rest = parameters[: len(required.split())], parameters[len(required.split()) :]
    assert [each.name for each in first] == required.split()
    assert {each.kind for each in first} == {inspect.Parameter.POSITIONAL_OR_KEYWORD}
    assert not missing(keywords, [each.name for each in rest if each.kind == each.KEYWORD_ONLY])
    assert [each.name for each in rest if each.default is each.empty] == []


def test_status_and_attributes_of_a_run(released):
    store = released / "inferred-finished.zarr"
    run = hpcdeblur.open_run(store)
    assert isinstance(run, hpcdeblur.Run)
    assert not missing(RUN, dir(run))
    assert not missing(SETTINGS, run.settings)
    assert not missing(TRACES, run.traces)
    for status in as_json("status", store), run.status:
        assert not missing(STATUS, status)
        assert not missing(INTERVALS, status["intervals"])
        assert not missing(DIAGNOSTICS, status["diagnostics"])


def test_a_new_run_has_every_key_and_field(released, client, tmp_path):
    with np.load(released / "inputs.npz") as inputs:
        run = hpcdeblur.sample(inputs["image"], inputs["psf"], samples=20, client=client)
    assert not missing(SETTINGS, run.settings)
    assert not missing(STATUS, run.status)
    assert not missing(TRACES, run.traces)
    for field in FIELDS.split():
        command("export", run.path, field, tmp_path / f"{field}.npy")
        assert np.isfinite(np.load(tmp_path / f"{field}.npy")).all(), field


def test_measurements(released):
    store = released / "inferred-finished.zarr"
    summary = "mean sd lower upper level draws"
    assert not missing(summary, as_json("measure", store, "--region", "2:6,2:6"))
    for option in "--line", "--edge":
        found = as_json("measure", store, option, "8,0:8,6")
        assert not missing(f"{summary} distance row column", found)
    estimate = hpcdeblur.open_run(store).region_mean(np.s_[2:6, 2:6])
    assert isinstance(estimate, hpcdeblur.Estimate)
    assert not missing(ESTIMATE, dir(estimate))


def test_calibration(counts):
    found = as_json("calibrate", *counts)
    assert not missing(CALIBRATION, found)
    result = hpcdeblur.calibrate(counts[0], counts[2])
    assert isinstance(result, hpcdeblur.Calibration)
    assert not missing(CALIBRATION, dir(result))
    for method in "ml", "gcv", "upre", "dp":
        assert not missing("prior_precision found sub_images", found["estimates"][method])
        assert not missing("prior_precision found sub_images curve", dir(result.estimates[method]))


def test_psf_estimate(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.002, 41)
    np.save(tmp_path / "edge.npy", special.ndtr(np.arange(-20, 21) / 2) + noise)
    found = as_json("psf", tmp_path / "edge.npy", "-o", tmp_path / "psf.npy")
    keys = "size fwhm fwhm_interval enclosed edge_width edge_tilt edge_centre outliers"
    assert not missing(keys, found)
    result = hpcdeblur.estimate_psf(tmp_path / "edge.npy")
    assert isinstance(result, hpcdeblur.PsfEstimate)
    assert not missing(PSF_ESTIMATE, dir(result))
    np.testing.assert_array_equal(result, result.psf)


@pytest.mark.parametrize("method", PARAMETERS)
def test_parameters_of_a_restoration(counts, tmp_path, method):
    found = as_json("restore", *counts, "-o", tmp_path / "out.npy", "--method", *method.split())
    assert not missing(f"method {PARAMETERS[method]}", found)


@pytest.mark.parametrize("boundary", ["extended", "reflect", "periodic", "zero"])
def test_a_restoration_under_each_boundary(counts, boundary):
    result = hpcdeblur.restore(counts[0], counts[2], method="tikhonov", boundary=boundary)
    assert isinstance(result, hpcdeblur.Restored)
    assert not missing(RESTORED, dir(result))
    np.testing.assert_array_equal(result, result.image)
