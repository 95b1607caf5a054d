import re

import pytest
import typer
from typer.testing import CliRunner

import hpcdeblur
from hpcdeblur.cli import app
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.restoration.methods import METHODS

COMMANDS = typer.main.get_command(app).commands


def run(*arguments):
    result = CliRunner().invoke(app, arguments, catch_exceptions=False, terminal_width=78)
    assert result.exit_code == 0
    return result.stdout


def test_version_is_the_package_s():
    assert run("--version") == f"hpcdeblur {hpcdeblur.__version__}\n"


def test_every_summary_fits_an_ordinary_terminal():
    listed = run("-h").partition("Commands:\n")[2].splitlines()
    assert [line.split()[0] for line in listed] == list(COMMANDS)
    assert [line for line in listed if line.endswith("...")] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_says_more_than_its_default(name):
    assert run(name, "-h") == run(name, "--help")
    assert [each.name for each in COMMANDS[name].params if (each.help or "[")[0] == "["] == []


def test_only_commands_that_take_all_channels_offer_it():
    offered = {
        name
        for name, command in COMMANDS.items()
        if any(each.name == "channel" and "or all" in each.help for each in command.params)
    }
    assert offered == {"run", "submit", "restore"}


def test_everyday_options_come_first_and_the_rest_in_groups():
    text = run("run", "-h")
    headings = [line for line in text.splitlines() if line.endswith(":") and line[0] != " "]
    assert headings == ["Arguments:", "Options:", "Model:", "Input:", "Chain:", "Where to run:"]
    first = text.partition("Options:\n")[2].partition("Model:")[0]
    flags = re.findall(r"^  (?:-\w, )?(--[\w-]+)", first, re.MULTILINE)
    assert flags == ["--psf", "--output", "--samples", "--prior", "--workers", "--help"]


@pytest.mark.parametrize(("option", "registry"), [("method", METHODS), ("boundary", BOUNDARIES)])
def test_help_names_every_choice(option, registry):
    [text] = (each.help for each in COMMANDS["restore"].params if each.name == option)
    assert set(registry) <= set(re.findall(r"\w+", text))
