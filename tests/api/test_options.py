"""The commands, the functions and the declarations agree on options, and the names are typed."""

import inspect
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import typer

import hpcdeblur
from hpcdeblur.cli import app
from hpcdeblur.options import ChainOptions, ExecutorOptions, InputOptions, ModelOptions

COMMANDS = typer.main.get_command(app).commands
GROUPS = InputOptions, ModelOptions, ChainOptions, ExecutorOptions
DECLARED = {option.name: option.default for group in GROUPS for option in fields(group)}


def defaults(function):
    return {name: each.default for name, each in inspect.signature(function).parameters.items()}


@pytest.mark.parametrize(
    ("command", "function", "only_command", "only_function"),
    [
        ("run", "sample", "", "client"),
        ("submit", "sample", "dry_run", "client workers scheduler"),
        ("resume", "resume", "", "client"),
        ("restore", "restore", "as_json", "progress"),
        ("calibrate", "calibrate", "as_json", ""),
        ("psf", "estimate_psf", "as_json", ""),
    ],
)
def test_a_command_and_its_function_agree(command, function, only_command, only_function):
    flags = {each.name: each for each in COMMANDS[command].params}
    keywords = defaults(getattr(hpcdeblur, function))
    assert flags.keys() - keywords.keys() == set(only_command.split())
    assert keywords.keys() - flags.keys() == set(only_function.split())
    for name in flags.keys() & keywords.keys():
        if not flags[name].required and keywords[name] is not inspect.Parameter.empty:
            assert flags[name].default == keywords[name] == DECLARED.get(name, keywords[name]), name
        if name in DECLARED:
            assert flags[name].opts == ["--" + name.replace("_", "-")]


def test_sample_takes_every_declared_option():
    assert defaults(hpcdeblur.sample).keys() - {"image", "psf", "store"} == DECLARED.keys()


@pytest.mark.parametrize("name", ["sample", "restore", "calibrate"])
def test_each_keyword_reaches_the_option_of_its_name(name, monkeypatch):
    function, received = getattr(hpcdeblur, name), {}
    given = {key: key for key in defaults(function) if key in DECLARED}

    def record(options, *arguments, **keywords):
        bound = signatures[type(options)].bind(*arguments, **keywords).arguments
        received.update({key: value for key, value in bound.items() if value is not None})
        if received.keys() == given.keys():
            raise StopIteration

    signatures = {group: inspect.signature(group) for group in GROUPS}
    for group in GROUPS:
        monkeypatch.setattr(group, "__init__", record)
    with pytest.raises(StopIteration):
        function("image", "psf", **given)
    assert received == given


@pytest.mark.parametrize("name", ["sample", "restore", "calibrate"])
@pytest.mark.parametrize("option", ["noise_model", "boundary"])
def test_an_unknown_name_is_refused(name, option):
    with pytest.raises(hpcdeblur.InputError, match=f"{option.replace('_', ' ')} must be .*'wrong'"):
        getattr(hpcdeblur, name)(np.eye(16), "gaussian:1", **{option: "wrong"})


SCRIPT = """\
import numpy as np
import hpcdeblur

psf = hpcdeblur.estimate_psf("edge.tif")
run: hpcdeblur.Run = hpcdeblur.sample(np.zeros((9, 9)), psf, samples=5)
area: hpcdeblur.Estimate = run.region_mean(np.s_[1:2, 3:4])
hpcdeblur.restore(run.field("input"), "gaussian:2").image.sum()
hpcdeblur.sampel("image.tif", "psf.tif")  # attr-defined
hpcdeblur.sample("image.tif", "psf.tif", smaples=5)  # call-arg
hpcdeblur.sample("image.tif", "psf.tif", samples="x")  # arg-type
run.maen  # attr-defined
"""


def test_mypy_rejects_a_user_s_slips_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(SCRIPT)
    # In the repository, mypy finds its settings and the cache that `make lint` leaves.
    result = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "script.py"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=False,
    )
    lines = enumerate(SCRIPT.splitlines(), 1)
    expected = [(str(number), line.partition("# ")[2]) for number, line in lines if "#" in line]
    assert re.findall(r":(\d+): error: .*\[([\w-]+)\]", result.stdout) == expected, result.stdout
