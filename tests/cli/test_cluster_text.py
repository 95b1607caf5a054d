"""Cluster files as editors save them, through the scripts that `submit` would send."""

from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from hpcdeblur import InputError
from hpcdeblur.cli import app

TEXT = "# Für große Bilder\ncores: 2\nmemory: 4GB  # à peu près\ndriver:\n  queue: long\n"


@pytest.fixture
def scripts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.random.default_rng(0).random((20, 20)))

    def dry_run(data):
        Path("site.yaml").write_bytes(data)
        line = "submit a.npy --psf gaussian:1 -o a.zarr --cluster site.yaml --dry-run"
        return CliRunner().invoke(app, line.split(), catch_exceptions=False).stdout

    return dry_run


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(name) for name in ("cp1252", "cp850", "utf-8-sig", "utf-16-be", "utf-32")),
        *(TEXT.replace(" ", "\u00a0").encode(name) for name in ("utf-8", "cp1252")),
        TEXT.replace("\n", "\t\r\n").encode("utf-16"),
        f"```yaml\n{TEXT}```".encode(),
    ],
    ids=range(9),
)
def test_encodings_and_odd_spaces_change_nothing(scripts, data):
    expected = scripts(TEXT.encode())
    assert "long" in expected
    assert scripts(data) == expected


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (f"{TEXT}log-directory: büro".encode("cp1252"), "Line 6 .* legacy code page.* UTF-8"),
        (f"{TEXT}cores: 4".encode(), "line 6: the key 'cores' is given twice"),
        (TEXT.replace("  queue", "\tqueue").encode(), "line 5: it has a tab"),
        (f"{TEXT}python: “python3”".encode(), "Line 6 .* curly quotes"),
        (f"{TEXT}\a".encode(), "line 6: .* control character"),
    ],
    ids=range(5),
)
def test_a_fault_is_named_with_its_line(scripts, data, cause):
    with pytest.raises(InputError, match=cause):
        scripts(data)
