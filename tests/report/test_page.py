import base64
import json
import re
import shutil
from html.parser import HTMLParser
from io import BytesIO

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from typer.testing import CliRunner

import hpcdeblur
from hpcdeblur.api.demo import demo
from hpcdeblur.cli import app
from hpcdeblur.report import survey
from hpcdeblur.report.digits import number
from hpcdeblur.store.layout import Store
from hpcdeblur.store.records import write_record

NAME = '<b onclick="x">a & {{b}} $c$.npy'
EDGE = 22.3
PSF = np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags = "", []
        self.feed(path.read_text(encoding="utf-8"))
        self.sections = [found["id"] for tag, found in self.tags if tag == "section"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def step_image(rows=40, columns=48):
    scene = np.tile(np.clip(np.arange(columns) + 0.5 - EDGE, 0, 1), (rows, 1))
    noise = np.random.default_rng(0).normal(0, 0.01, scene.shape)
    return 60000 + ndimage.convolve(scene, PSF) + noise


@pytest.fixture(scope="module")
def run(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("step")
    np.save(folder / NAME, step_image())
    options = {"samples": 24, "infer_precisions": True, "boundary": "reflect", "client": client}
    return hpcdeblur.sample(folder / NAME, PSF, store=folder / "run.zarr", **options)


def test_the_page_is_whole_and_self_contained(run, tmp_path):
    command("report", run.path, "-o", tmp_path / "a.html", "--region", "5:15,30:40")
    page = Page(tmp_path / "a.html")
    expected = "result crops uncertainty measurements psf noise residual precisions chain settings"
    assert page.sections == expected.split()
    assert NAME in page.text
    assert not any("onclick" in found for _, found in page.tags)
    assert not re.search(r"https?:|url\(|href=", (tmp_path / "a.html").read_text(encoding="utf-8"))
    addresses = [found["src"] for _, found in page.tags if "src" in found]
    pictures = [Image.open(BytesIO(base64.b64decode(a.split("base64,")[1]))) for a in addresses]
    assert [picture.n_frames for picture in pictures if picture.format == "GIF"] == [20]
    region = run.region_mean("5:15,30:40")
    for words in "too short", "Wolff's window", number(region.upper, region.sd):
        assert words in page.text
    column = float(re.search(r"along the line, at \(.*, (.*)\)", page.text)[1])
    assert column == pytest.approx(EDGE, abs=0.1)
    with pytest.raises(hpcdeblur.InputError, match="--overwrite"):
        run.report(tmp_path / "a.html")


def test_an_oblique_line_finds_the_edge_in_python_and_on_the_command_line(run, caplog):
    found = run.edge_position((8, 38), (26, 14), width=5)
    assert found.mean == pytest.approx((38 - EDGE) * 30 / 24, abs=4 * found.sd)
    assert found.lower < found.mean < found.upper < found.lower + 0.5
    options = "measure", run.path, "--edge", "8,38:26,14", "--width", 5
    assert json.loads(command(*options, "--json"))["column"] == pytest.approx(38 - 0.8 * found.mean)
    assert number(found.upper, found.sd) in command(*options)
    assert not caplog.text
    run.edge_position((0, 5), (39, 5))
    assert "crosses" in caplog.text


def test_a_run_has_a_report_at_every_stage(client, tmp_path):
    options = {"samples": 3, "keep_every": 0, "noise_sd": 0.002, "prior_precision": 50}
    run = hpcdeblur.sample(step_image(), PSF, client=client, **options)

    def report():
        run.report(tmp_path / "a.html", edges=[((5, 5), (5, 40))], regions=[":,:"], overwrite=True)
        return Page(tmp_path / "a.html")

    text = report().text
    for words in "no movie", "needs kept draws", "larger than the assumed noise":
        assert words in text
    shutil.rmtree(run.path / "checkpoints")
    write_record(run.path / "control", {"state": "stopped"})
    assert report().sections == [
        "result",
        "crops",
        "measurements",
        "psf",
        "noise",
        "residual",
        "settings",
    ]
    write_record(run.path / "reference", {"solved": False})
    page = report()
    assert page.sections == ["result", "psf", "settings"]
    assert "No draws" in page.text


def test_overviews_average_across_the_borders_of_blocks(run, monkeypatch):
    monkeypatch.setattr(survey, "_OVERVIEW_SIDE", 12)
    monkeypatch.setattr(survey, "_LARGEST_PART", 17)
    found = survey.survey(Store(run.path), ["mean", "residual"])
    expected = run.mean.reshape(10, 4, 12, 4).mean(axis=(1, 3))
    np.testing.assert_allclose(found.images["mean"], expected, rtol=1e-13)
    assert found.residual.count == 40 * 48


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (60000.123456, 0.012, "60000.123"),
        (1234.5, 250, "1230"),
        (-1e-5, 0.3, "0"),
        (1.23456e-7, 2e-9, "1.235e-07"),
        (1.23456e12, 2e10, "1.235e+12"),
        (0.5, 0, "0.5"),
    ],
)
def test_numbers_keep_the_digits_that_are_known(value, error, text):
    assert number(value, error) == text


def test_the_demo_fills_a_new_folder_and_replaces_nothing(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo").mkdir()
    (tmp_path / "demo" / "report.html").write_text("mine")
    with pytest.raises(hpcdeblur.InputError, match="exists already"):
        command("demo", "-o", "demo")
    report, picture = demo(size=128, samples=2, client=client)
    assert [path.read_text() for path in (tmp_path / "demo").iterdir()] == ["mine"]
    assert report.parent.name == "demo-2"
    assert "Where blocks meet" in Page(report).text
    assert Image.open(picture).width > 1000
