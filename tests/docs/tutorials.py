"""Following a tutorial as its reader would: commands in a shell, and Python in a Jupyter kernel."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "docs" / "tutorials"
#: A block of code, the block of output that may follow it at once, and then perhaps a picture.
STEP = re.compile(
    r"^```(?P<language>sh|python|yaml)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)


@dataclass
class Outcome:
    printed: str
    #: Standard error, where notes and progress go.
    notes: str = ""
    #: What a notebook displayed, each by MIME type.
    displays: list = field(default_factory=list)


def steps(name):
    return list(STEP.finditer((FOLDER / f"{name}.md").read_text()))


def shell(code, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-e", "-c", code],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=900,
        check=False,
    )
    assert done.returncode == 0, f"{code}\n{done.stderr}"
    return Outcome(done.stdout, done.stderr)


@contextmanager
def notebook(folder):
    """Yields a function that runs one more cell. An error in it is raised."""
    from nbclient import NotebookClient
    from nbformat.v4 import new_code_cell, new_notebook

    client = NotebookClient(new_notebook(), timeout=900, resources={"metadata": {"path": folder}})

    def run(code):
        client.nb.cells.append(cell := new_code_cell(code))
        client.execute_cell(cell, len(client.nb.cells) - 1)
        printed, notes = (
            "".join(each.text for each in cell.outputs if each.get("name") == stream)
            for stream in ("stdout", "stderr")
        )
        return Outcome(printed, notes, [each.data for each in cell.outputs if "data" in each])

    with client.setup_kernel():
        yield run


def follow(name, folder, run_cell):
    """Each step with its outcome."""
    return [
        (step, shell(step["code"], folder) if step["language"] == "sh" else run_cell(step["code"]))
        for step in steps(name)
    ]


def assert_as_shown(step, outcome):
    """The results have the words that the page shows. Their numbers may differ by machine."""
    if step["shown"] is not None:
        assert outcome.printed or outcome.notes, step["code"]
        assert _words(outcome.printed) <= _words(step["shown"]), (outcome.printed, step["shown"])


def _words(text):
    own = re.compile(r"\S*[/@]\S*")  # Paths and addresses.
    return set(re.findall(r"[A-Za-z]{2,}", own.sub("", text)))
