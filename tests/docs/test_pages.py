"""What building the site cannot check: that the pages hold together, and agree with the code."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import typer
import yaml

import hpcdeblur
from hpcdeblur.cli import app
from hpcdeblur.report.fields import FIELDS

pytestmark = pytest.mark.docs

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_code_names_only_pages_that_exist():
    named = {
        name
        for folder in ("hpcdeblur", "tests", "benchmarks")
        for source in (ROOT / folder).rglob("*.py")
        for name in re.findall(r"docs/[\w/-]+\.md", source.read_text())
    }
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_reference_has_today_s_commands():
    writer = runpy.run_path(ROOT / "docs/write_commands.py")
    is_current = writer["PAGE"].read_text() == writer["page"]()
    assert is_current, "Run `python docs/write_commands.py`."


def test_the_reference_has_every_public_name():
    listed = re.findall(r":: hpcdeblur\.(\w+)", (ROOT / "docs/reference/python.md").read_text())
    assert {*listed, "__version__"} == set(hpcdeblur.__all__)


def test_every_command_in_an_example_takes_its_flags():
    commands, wrong = typer.main.get_command(app).commands, []
    for page in PAGES:
        text = page.read_text().replace("\\\n", "")
        for name, rest in re.findall(r"^(?:\$ )?hpcdeblur ([a-z]+) ([^#|\n]*)", text, re.MULTILINE):
            if flags := set(re.findall(r"(?<= )--?[a-z][a-z-]*", f" {rest}")):
                known = {flag for each in commands[name].params for flag in each.opts}
                wrong += [f"{page.name}: {name} {flag}" for flag in flags - known]
    assert wrong == []


def test_the_reference_has_every_field_and_status_key(client):
    image = np.random.default_rng(0).normal(size=(16, 16))
    options = {"noise_sd": 1, "prior_precision": 1, "samples": 2, "client": client}
    status = hpcdeblur.sample(image, "gaussian:1", **options).status
    for page, names in ("status.md", [*status, *status["diagnostics"]]), ("outputs.md", FIELDS):
        text = (ROOT / "docs/reference" / page).read_text()
        assert [name for name in names if f"`{name}`" not in text] == []


def test_citations_name_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == hpcdeblur.__version__
    assert f"Version {hpcdeblur.__version__}." in (ROOT / "docs/bibliography.md").read_text()
